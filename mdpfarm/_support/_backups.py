"""Writing to an output folder without losing a user's work.

The folder holds a record of the SHA-256 of each file that we wrote there. A file that doesn't match
it is the user's, and is renamed before its name is used again. So a record that is missing, damaged
or out of date costs only needless backups.
"""

import hashlib
import itertools
import json
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

from mdpfarm._support._errors import InputError
from mdpfarm._support._files import is_input, require_no_input, write_atomically

_RECORD = ".mdpfarm-hashes.json"
_HEADER = {"format": "mdpfarm-hashes", "version": 1}


class BackupWarning(UserWarning):
    """A user's file was in the way, and now has another name."""


def recorded_hashes(folder: Path) -> dict[str, str]:
    """The hash that each file had when we wrote it, for those still in the folder."""
    with suppress(OSError, ValueError, RecursionError):
        record = json.loads((folder / _RECORD).read_bytes()) if (folder / _RECORD).is_file() else {}
        match record:
            case {"sha256": dict(hashes)} if _HEADER.items() <= record.items():
                return {name: hashes[name] for name in hashes if os.path.isfile(folder / name)}
    return {}


def write_files(
    folder: Path,
    files: Mapping[str, str | bytes],
    warn: Callable[[str], None],
    *,
    backups: bool = True,
) -> None:
    """Write and record the files, and call `warn` for each file of the user's that is renamed."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder} can't be made ({error.strerror}). Choose another.") from None
    # An input is refused, so it comes last, and the other files are still written.
    for name in sorted(files, key=lambda name: is_input(folder / name)):
        path, content = folder / name, files[name]
        require_no_input(path)
        data = content.encode() if isinstance(content, str) else content
        hashes, new = recorded_hashes(folder), hashlib.sha256(data).hexdigest()
        if backups and _would_be_lost(path, (new, hashes.get(name))):
            warn(f"{path} held something that may be your work. That is kept as {_renamed(path)}.")
        write_atomically(path, data)
        record = _HEADER | {"sha256": hashes | {name: new}}
        with suppress(InputError):
            write_atomically(folder / _RECORD, json.dumps(record, indent=2) + "\n")


def _would_be_lost(path: Path, replaceable: tuple[str | None, ...]) -> bool:
    if not os.path.isfile(path) or not path.stat().st_size:
        return False
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest() not in replaceable
    except OSError:
        return True


def _renamed(path: Path) -> Path:
    names = (path.with_name(f"{path.name}.bak{k if k > 1 else ''}") for k in itertools.count(1))
    backup = next(name for name in names if not os.path.lexists(name))
    try:
        return path.rename(backup)
    except OSError as error:
        raise InputError(
            f"{path} may be your work, and can't be kept as {backup.name} ({error.strerror}). "
            "Move it, or choose another --out."
        ) from None
