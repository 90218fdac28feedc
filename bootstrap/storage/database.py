"""One SQLite file that may be missing, damaged, from a later release, or on a full disk."""

import contextlib
import hashlib
import logging
import os
import sqlite3
from collections.abc import Generator
from pathlib import Path

from ..state import newer_format

APPLICATION_ID = 0x504D0000
"""The header holds this plus the version, so that damage cannot pass for a later release."""
BUSY_SECONDS = 0.25  # only a tool that someone has pointed at the file can hold its lock
ASIDE_SUFFIX = ".damaged"

_NOT_THE_FILES_FAULT = (
    sqlite3.SQLITE_BUSY,
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_PERM,
)

logger = logging.getLogger(__name__)


class DamageError(Exception):
    """The file does not hold what was written to it."""


class DiskError(Exception):
    """The file cannot be used just now."""


def checksum(data: bytes) -> int:
    """SQLite checks the structure of its pages, but not what the rows hold."""
    return int.from_bytes(hashlib.blake2b(data, digest_size=8).digest(), "little", signed=True)


class Outage:
    """Warns once of a disk that takes no writes, however many writers meet it."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._failing: set[str] = set()

    @property
    def is_on(self) -> bool:
        return bool(self._failing)

    def begin(self, file: str, cause: object) -> None:
        if not self._failing:
            logger.warning(
                "Nothing more can be saved in %s (%s); the peer serves on, "
                "and saves again once the disk allows.",
                self._folder,
                cause,
            )
        self._failing.add(file)

    def end(self, file: str) -> None:
        self._failing.discard(file)


class Database:
    """Every method blocks. No connection outlives a transaction, so any thread may call them."""

    def __init__(self, path: Path, version: int, tables: tuple[str, ...]) -> None:
        self.path = path
        self._version = version
        self._tables = tables

    @contextlib.contextmanager
    def transaction(self) -> Generator[sqlite3.Connection]:
        """Raises `DamageError`, `DiskError`, or a `StateError` for a later release's file."""
        try:
            if not self.path.exists():
                self.path.touch(mode=0o600)
            connection = sqlite3.connect(self.path, BUSY_SECONDS, isolation_level=None)
            with contextlib.closing(connection):
                if self.path.stat().st_size == 0:
                    connection.execute("PRAGMA auto_vacuum = FULL")
                connection.execute("BEGIN")
                self._prepare(connection)
                yield connection
                connection.execute("COMMIT")
        except OSError as error:
            raise DiskError(error.strerror) from error
        except sqlite3.Error as error:
            raise (DiskError if self._is_passing(error) else DamageError)(error) from error
        except (UnicodeDecodeError, MemoryError) as error:  # garbage read as a name or a length
            raise DamageError from error

    def is_blank(self) -> bool:
        """A transaction would then make the tables, for which the disk may have no room."""
        return not (self.path.exists() and self.path.stat().st_size)

    def set_aside(self) -> None:
        aside = self.path.with_name(self.path.name + ASIDE_SUFFIX)
        with contextlib.suppress(OSError):
            self.path.replace(aside)
        logger.warning(
            "%s is damaged; it is now %s, which you may delete, "
            "and the peer goes on with what could be verified.",
            self.path,
            aside.name,
        )
        self.delete()

    def delete(self) -> None:
        for path in (self.path, self.path.with_name(self.path.name + "-journal")):
            with contextlib.suppress(OSError):
                path.unlink()

    def _prepare(self, connection: sqlite3.Connection) -> None:
        (version,) = connection.execute("PRAGMA user_version").fetchone()
        (application,) = connection.execute("PRAGMA application_id").fetchone()
        if version == application == 0:
            for statement in self._tables:
                connection.execute(statement)
            connection.execute(f"PRAGMA user_version = {self._version}")
            connection.execute(f"PRAGMA application_id = {APPLICATION_ID + self._version}")
        elif application != APPLICATION_ID + version:
            raise DamageError
        elif version > self._version:
            raise newer_format(self.path, version, self._version)

    def _is_passing(self, error: sqlite3.Error) -> bool:
        code = getattr(error, "sqlite_errorcode", 0)
        if code & 0xFF == sqlite3.SQLITE_READONLY:  # A damaged header can say so too.
            return code != sqlite3.SQLITE_READONLY or not os.access(self.path, os.W_OK)
        return code & 0xFF in _NOT_THE_FILES_FAULT
