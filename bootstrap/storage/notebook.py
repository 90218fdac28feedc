"""Small records that outlive a run: settings, addresses, invalidations, pins.

To keep something, declare a note, and use the peer's notebook (see `Wiring.run`):

    class Pins(Note, frozen=True):
        key = "pins"
        version = 1
        areas: tuple[Area, ...]

    pins = notebook.read(Pins)    # `None` if there is none, or it was damaged
    notebook.put(Pins(areas))     # returns at once; on disk within a second
    await notebook.save()         # only to wait for that; `False` if the disk is full

Notes are stored as JSON, so a new field needs a default; any other change needs a higher `version`
and a way to read the old one. They belong to one overlay, and are kept with `--no-persist` too.
"""

import sqlite3
import threading
from pathlib import Path
from typing import ClassVar, TypeVar

import msgspec
import trio

from ...cache.timing.beats import sleep_to_beat
from ..state import StateError, newer_format
from .database import DamageError, Database, DiskError, Outage, checksum

FILE = "peer.sqlite"
FORMAT_VERSION = 1
SAVE_EVERY_SECONDS = 0.5

_TABLES = ("CREATE TABLE notes (key TEXT PRIMARY KEY, body BLOB, checksum INTEGER)",)


class Note(msgspec.Struct, frozen=True):
    key: ClassVar[str]
    version: ClassVar[int] = 1


class _Page(msgspec.Struct, frozen=True):
    overlay: str
    key: str
    version: int
    note: msgspec.Raw


_Note = TypeVar("_Note", bound=Note)


class Notebook:
    def __init__(self, folder: Path, overlay: str) -> None:
        """Reads the notes of the overlay with that fingerprint. Any others go at the first save."""
        self.outage = Outage(folder)
        self._overlay = overlay
        self._database = Database(folder / FILE, FORMAT_VERSION, _TABLES)
        self._pages: dict[str, _Page] = {}
        """Replaced and never changed, so that a thread can save it."""
        self._saving = threading.Lock()
        self._saved: dict[str, _Page] | None = self._pages
        try:
            self._load()
        except DamageError:
            self._database.set_aside()
            self._saved = None
            self.save_now()
        except DiskError as error:
            raise StateError(
                f"{self._database.path} cannot be read ({error}); "
                "check its permissions, or give --state another folder."
            ) from error

    def read(self, kind: type[_Note]) -> _Note | None:
        if (page := self._pages.get(kind.key)) is None:
            return None
        if page.version > kind.version:
            raise newer_format(self._database.path, page.version, kind.version)
        try:
            return msgspec.json.decode(page.note, type=kind)
        except msgspec.ValidationError:
            return None

    def put(self, note: Note) -> None:
        page = _Page(self._overlay, note.key, note.version, msgspec.Raw(msgspec.json.encode(note)))
        if page != self._pages.get(note.key):
            self._pages = self._pages | {note.key: page}

    async def save(self) -> bool:
        return self._pages is self._saved or await trio.to_thread.run_sync(self.save_now)

    def save_now(self) -> bool:
        """Blocks until the notes are on the disk, or it has refused them."""
        with self._saving:
            pages = self._pages
            try:
                if pages is not self._saved:
                    self._write(pages)
            except (DamageError, DiskError) as error:
                self.outage.begin(FILE, error)
                return False
            self._saved = pages
            self.outage.end(FILE)
            return True

    async def keep_saved(self) -> None:
        try:
            while True:
                await self.save()
                await sleep_to_beat(SAVE_EVERY_SECONDS)
        finally:
            with trio.CancelScope(shield=True):
                await self.save()

    def _load(self) -> None:
        if self._database.is_blank():
            return
        with self._database.transaction() as connection:
            rows = connection.execute("SELECT body, checksum FROM notes").fetchall()
        sound = [body for body, check in rows if type(body) is bytes and checksum(body) == check]
        pages = (msgspec.json.decode(body, type=_Page) for body in sound)
        self._pages = self._saved = {p.key: p for p in pages if p.overlay == self._overlay}
        if len(sound) < len(rows):
            raise DamageError

    def _write(self, pages: dict[str, _Page]) -> None:
        try:
            with self._database.transaction() as connection:
                _replace_all(connection, pages)
        except DamageError:
            self._database.set_aside()
            with self._database.transaction() as connection:
                _replace_all(connection, pages)


def _replace_all(connection: sqlite3.Connection, pages: dict[str, _Page]) -> None:
    connection.execute("DELETE FROM notes")
    for key, page in pages.items():
        body = msgspec.json.encode(page)
        connection.execute("INSERT INTO notes VALUES (?, ?, ?)", (key, body, checksum(body)))
