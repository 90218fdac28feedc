"""The cache's SQLite file. Every method blocks, and is one transaction.

A feature is filed under a digest of its bytes, and a parcel lists digests. So a feature is stored
once, and yet no later write can change what a stored parcel says: any subset of the parcels is a
correct cache, which is what makes it safe to stop writing at any moment.
"""

import sqlite3
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from ...cache.layers import Layer
from ...cache.schema import Schema
from . import forms
from .database import DamageError, Database, checksum
from .forms import Kept

FILE = "cache.sqlite"
FORMAT_VERSION = 1
BATCH_BYTES = 500_000  # a transaction ends with the parcel that takes it past this
BATCH_PARCELS = 256
ROWS_PER_STATEMENT = 300  # a thread waits for the interpreter's lock after each statement
MAX_BUDGETS_ON_DISK = 2  # pages are not full, and an edited feature may be there in two states
MIN_LIMIT_BYTES = 1_000_000

_TABLES = (
    "CREATE TABLE about (body BLOB, checksum INTEGER)",
    "CREATE TABLE parcels (id INTEGER PRIMARY KEY, body BLOB, checksum INTEGER)",
    "CREATE TABLE features (digest INTEGER UNIQUE, uses INTEGER, body BLOB)",
)

_Item = TypeVar("_Item")


class About(msgspec.Struct, frozen=True):
    owner: str
    """Names the chronicle, and the state of the source."""
    layers: list[Layer] = []
    schemas: dict[str, tuple[Schema, float]] = {}
    """Each with the stored time at which it was learnt."""


class CacheFile:
    def __init__(self, folder: Path, budget_bytes: int, offset: float) -> None:
        """`offset` is stored time, less this run's clock."""
        self.database = Database(folder / FILE, FORMAT_VERSION, _TABLES)
        self.offset = offset
        self._limit_bytes = MAX_BUDGETS_ON_DISK * budget_bytes + MIN_LIMIT_BYTES

    def read_about(self) -> tuple[About | None, int]:
        """And the highest id of a parcel."""
        if self.database.is_blank():
            return None, 0
        with self.database.transaction() as connection:
            row = connection.execute("SELECT body, checksum FROM about").fetchone()
            (last_id,) = connection.execute("SELECT max(id) FROM parcels").fetchone()
        return row and msgspec.json.decode(_verified(*row), type=About), last_id or 0

    def begin_afresh(self, about: About) -> None:
        self.database.delete()
        body = msgspec.json.encode(about)
        with self.database.transaction() as connection:
            connection.execute("INSERT INTO about VALUES (?, ?)", (body, checksum(body)))

    def revise_about(self, about: About) -> None:
        """A file that was deleted meanwhile stays without an owner."""
        body = msgspec.json.encode(about)
        with self.database.transaction() as connection:
            connection.execute("UPDATE about SET body = ?, checksum = ?", (body, checksum(body)))

    def read_after(self, last_id: int) -> dict[int, Kept | None]:
        """The next few parcels by id; `None` for one whose checksums do not hold."""
        batch: dict[int, Kept | None] = {}
        size = 0
        with self.database.transaction() as connection:
            for parcel_id, body, check in connection.execute(
                "SELECT id, body, checksum FROM parcels WHERE id > ? ORDER BY id LIMIT ?",
                (last_id, BATCH_PARCELS),
            ):
                if parcel_id <= last_id:
                    raise DamageError
                last_id = parcel_id
                try:
                    features = _read_features(connection, forms.digests_in(_verified(body, check)))
                except DamageError:
                    batch[parcel_id] = None
                    continue
                batch[parcel_id] = forms.decode(body, features, self.offset)
                if (size := size + sum(map(len, features.values()))) > BATCH_BYTES:
                    break
        return batch

    def add(self, parcels: Mapping[int, Kept]) -> None:
        uses, bodies = Counter[int](), dict[int, bytes]()
        rows: list[tuple[int, bytes, int]] = []
        for parcel_id, kept in parcels.items():
            body, features = forms.encode(kept, self.offset)
            rows.append((parcel_id, body, checksum(body)))
            uses.update(features.keys())
            bodies |= features
        with self.database.transaction() as connection:
            (page_bytes,) = connection.execute("PRAGMA page_size").fetchone()
            connection.execute(f"PRAGMA max_page_count = {self._limit_bytes // page_bytes}")
            _insert(connection, "INSERT INTO parcels VALUES {}", rows)
            _insert(
                connection,
                "INSERT INTO features VALUES {} "
                "ON CONFLICT (digest) DO UPDATE SET uses = uses + excluded.uses",
                # In order, so that a large index is gone through once and not at random.
                [(digest, uses[digest], bodies[digest]) for digest in sorted(bodies)],
            )

    def remove(self, parcel_ids: Sequence[int]) -> None:
        with self.database.transaction() as connection:
            for parcel_id in parcel_ids:
                found = "SELECT body, checksum FROM parcels WHERE id = ?"
                if (row := connection.execute(found, (parcel_id,)).fetchone()) is None:
                    continue
                connection.execute("DELETE FROM parcels WHERE id = ?", (parcel_id,))
                for some in _slices(forms.digests_in(_verified(*row))):
                    among = _digest_among(some)
                    connection.execute(f"DELETE FROM features WHERE uses = 1 AND {among}", some)
                    connection.execute(f"UPDATE features SET uses = uses - 1 WHERE {among}", some)


def _verified(body: object, check: object) -> bytes:
    if not isinstance(body, bytes) or checksum(body) != check:
        raise DamageError
    return body


def _read_features(connection: sqlite3.Connection, digests: Sequence[int]) -> dict[int, bytes]:
    found: dict[int, bytes] = {}
    for some in _slices(digests):
        select = f"SELECT digest, body FROM features WHERE {_digest_among(some)}"
        found |= {key: _verified(body, key) for key, body in connection.execute(select, some)}
    if found.keys() != set(digests):
        raise DamageError
    return found


def _insert(connection: sqlite3.Connection, statement: str, rows: Sequence[Sequence[Any]]) -> None:
    for some in _slices(rows):
        marks = ",".join(["(?, ?, ?)"] * len(some))
        connection.execute(statement.format(marks), [value for row in some for value in row])


def _digest_among(digests: Sequence[int]) -> str:
    return f"digest IN ({','.join('?' * len(digests))})"


def _slices(items: Sequence[_Item]) -> Iterator[Sequence[_Item]]:
    return (items[at : at + ROWS_PER_STATEMENT] for at in range(0, len(items), ROWS_PER_STATEMENT))
