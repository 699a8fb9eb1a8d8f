"""Writes the reference from the source: a page for each public module and for each command."""

import dataclasses
import inspect
import os
import subprocess
import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from typer.main import get_command

import mdpfarm
from mdpfarm.cli._app import app as command_line

_FOLDER = "reference/generated"


def modules(module: ModuleType = mdpfarm) -> Iterator[ModuleType]:
    yield module
    for name in module.__all__:
        if inspect.ismodule(inner := getattr(module, name)):
            yield from modules(inner)


def _commands() -> list[str]:
    return list(get_command(command_line).commands)


def _heading(text: str, rule: str) -> str:
    return f"{text}\n{rule * len(text)}\n"


def module_page(module: ModuleType, homes: dict[Any, str]) -> str:
    """`homes` has the first public name of each thing, so that none is described twice."""
    entries: dict[str, list[str]] = {"Functions": [], "Classes": [], "Exceptions and warnings": []}
    functions, classes, exceptions = entries.values()
    for name in module.__all__:
        thing, path = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(thing):
            continue
        if (home := homes.setdefault(thing, path)) != path:
            entry = f"``{path}`` is another name for :py:obj:`{home}`.\n"
            (classes if inspect.isclass(thing) else functions).append(entry)
        elif not callable(thing):
            functions.append(f".. data:: {name}\n\n   {inspect.getdoc(thing)}\n")
        elif not inspect.isclass(thing):
            functions.append(f".. autofunction:: {name}\n")
        elif issubclass(thing, BaseException):
            exceptions.append(f".. autoexception:: {name}\n   :show-inheritance:\n")
        else:
            classes.append(f".. autoclass:: {name}\n   :members: {', '.join(_members(thing))}\n")
    parts = [_heading(module.__name__, "="), f".. automodule:: {module.__name__}\n"]
    for heading, listed in entries.items():
        parts += [_heading(heading, "-"), *listed] if listed else []
    return "\n".join(parts)


def _members(kind: type) -> list[str]:
    """Its methods and properties, inherited ones too. The signature already shows the fields."""
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    shown = {*(field.name for field in fields), *getattr(kind, "_fields", ())}
    ours = (base for base in kind.__mro__ if base.__module__.startswith("mdpfarm"))
    names = dict.fromkeys(name for base in ours for name in vars(base))
    return [name for name in names if not name.startswith("_") and name not in shown]


def _help(*command: str) -> str:
    """What a user sees, in a terminal of 80 columns with no colour."""
    colour = {"FORCE_COLOR", "PY_COLORS", "GITHUB_ACTIONS", "TTY_COMPATIBLE"}
    environment = {name: value for name, value in os.environ.items() if name not in colour}
    return subprocess.check_output(
        [sys.executable, "-m", "mdpfarm", *command, "--help"],
        env=environment | {"COLUMNS": "80", "PYTHONUTF8": "1"},
        encoding="utf-8",
    )


def _command_page(name: str) -> str:
    text = textwrap.indent(_help(name), "   ")
    return f"{_heading(f'mdpfarm {name}', '=')}\n.. code-block:: text\n\n{text}"


def _write_pages(app: Any) -> None:
    homes: dict[Any, str] = {}
    pages = {module.__name__: module_page(module, homes) for module in modules()}
    pages |= {name: _command_page(name) for name in _commands()}
    folder = Path(app.srcdir, _FOLDER)
    folder.mkdir(exist_ok=True)
    for old in folder.glob("*.rst"):
        old.unlink()
    for name, page in pages.items():
        (folder / f"{name}.rst").write_text(page, encoding="utf-8")


def _list_pages(app: Any, name: str, source: list[str]) -> None:
    """Ends the two written pages of the reference with links to the generated ones."""
    if name == "reference/commands":
        source[0] += f"\n```text\n{_help()}```\n"
        pages = _commands()
    elif name == "reference/python":
        pages = [module.__name__ for module in modules()]
    else:
        return
    entries = "".join(f"/{_FOLDER}/{page}\n" for page in pages)
    source[0] += f"\n```{{toctree}}\n:maxdepth: 1\n\n{entries}```\n"


def setup(app: Any) -> None:
    app.connect("builder-inited", _write_pages)
    app.connect("source-read", _list_pages)
