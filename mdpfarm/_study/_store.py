"""The durable record of finished points: one SQLite file, keyed by each point's inputs."""

import contextlib
import json
import sqlite3
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from mdpfarm._support import InputError

FILE_NAME = "results.sqlite"
# Version 2 adds studies of a user's code, whose points hold a finished "row". A store becomes
# version 2 with its first such study, so that earlier releases can open all the others.
_VERSION = 2
_APPLICATION = int.from_bytes(b"mdpf")
_SCHEMA = (
    "CREATE TABLE points (key TEXT PRIMARY KEY, result TEXT, error TEXT, version TEXT NOT NULL)",
    "CREATE TABLE study (only INTEGER PRIMARY KEY CHECK (only = 1), layout TEXT NOT NULL)",
    f"PRAGMA application_id = {_APPLICATION}",
    "PRAGMA user_version = 1",
)


class StorageError(OSError):
    """A study's results can't be stored, as on a full disk. Those already stored are safe."""


class Outcome(NamedTuple):
    """A finished point: its result as JSON text, or the reason that it has none."""

    key: str
    result: str | None
    error: str | None
    version: str


class Store:
    """Each write is one transaction, so a crash or a second run can't leave half of it."""

    def __init__(self, folder: Path | None) -> None:
        self._name = ":memory:" if folder is None else str(folder / FILE_NAME)
        with self._errors():
            self._db = sqlite3.connect(self._name, timeout=600, isolation_level=None)
        try:
            if self._format() == (0, 0):
                with self._transaction():
                    if not self._db.execute("SELECT 1 FROM sqlite_master").fetchone():
                        for statement in _SCHEMA:
                            self._db.execute(statement)
            application, version = self._format()
            if application != _APPLICATION:
                raise InputError(f"{self._name} isn't a study's results. Use another --out.")
            if version > _VERSION:
                raise InputError(
                    f"{self._name} has version {version}, newer than this mdpfarm reads "
                    f"({_VERSION}). Upgrade mdpfarm."
                )
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Release the file."""
        self._db.close()

    def solved(self) -> set[str]:
        """The keys that have a result. Points that failed are tried again."""
        with self._errors():
            return {
                key for (key,) in self._db.execute("SELECT key FROM points WHERE error IS NULL")
            }

    def add(self, outcomes: Iterable[Outcome]) -> None:
        """Store these for good. A failure never replaces a result."""
        with self._transaction():
            self._db.executemany(
                "INSERT INTO points VALUES (?, ?, ?, ?) ON CONFLICT (key) DO UPDATE SET "
                "result = excluded.result, error = excluded.error, version = excluded.version "
                "WHERE excluded.error IS NULL OR points.error IS NOT NULL",
                outcomes,
            )

    def get(self, key: str) -> Outcome | None:
        """The stored outcome of a point."""
        with self._errors():
            row = self._db.execute("SELECT * FROM points WHERE key = ?", (key,)).fetchone()
        return None if row is None else Outcome(*row)

    def set_layout(self, layout: dict[str, Any]) -> None:
        """Record which points the latest study has, so that its results open without its file."""
        with self._transaction():
            self._db.execute("REPLACE INTO study VALUES (1, ?)", (json.dumps(layout, default=str),))
            if "code" in layout:
                self._db.execute(f"PRAGMA user_version = {_VERSION}")

    def layout(self) -> dict[str, Any] | None:
        """What `set_layout` stored, if anything."""
        with self._errors():
            row = self._db.execute("SELECT layout FROM study").fetchone()
        return None if row is None else dict(json.loads(row[0]))

    def _format(self) -> tuple[int, int]:
        with self._errors():
            query = "SELECT * FROM pragma_application_id, pragma_user_version"
            application, version = self._db.execute(query).fetchone()
        return application, version

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[None]:
        with self._errors(), self._db:
            self._db.execute("BEGIN IMMEDIATE")
            yield

    @contextlib.contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            raise StorageError(
                f"{self._name} can't be written ({error}). The points already stored are safe: "
                "make room, and run the same command again."
            ) from None
        except sqlite3.DatabaseError as error:
            raise InputError(
                f"{self._name} isn't a study's results ({error}). Move it, or use another --out."
            ) from None
