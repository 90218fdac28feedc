"""Writing to a GeoPackage, with each write and its version counters in one transaction."""

import sqlite3
import time
from collections.abc import Generator, Iterable
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import cast

from ...errors import ParcelmeshError, RequestError, UnavailableError
from ...geometry import cells
from ...strict.counters import LATEST
from ..coordinates import is_wgs84
from .gpkg_rows import Row, Table, envelope_of
from .ogr_file import COUNTERS_TABLE

LOCK_SECONDS = 5.0

_EVENTS = ("INSERT", "UPDATE", "DELETE")
_TABLES = """
SELECT table_name, column_name, upper(geometry_type_name), z, m, srs_id,
       upper(organization) || ':' || organization_coordsys_id, definition
FROM gpkg_geometry_columns JOIN gpkg_spatial_ref_sys USING (srs_id)
JOIN sqlite_master ON name = table_name COLLATE NOCASE AND type = 'table'
"""
_GROW_EXTENT = """
UPDATE gpkg_contents SET min_x = min(min_x, ?), min_y = min(min_y, ?),
                         max_x = max(max_x, ?), max_y = max(max_y, ?) WHERE table_name = ?
"""


class Database:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._run = connection.execute

    def tables(self) -> list[Table]:
        tables: list[Table] = []
        for name, geometry, kind, z, m, srs_id, code, definition in self._run(_TABLES).fetchall():
            described = self._run("SELECT name, upper(type), pk FROM pragma_table_info(?)", [name])
            columns: list[tuple[str, str, int]] = described.fetchall()
            keys = [(column, declared) for column, declared, in_key in columns if in_key]
            if [declared for _, declared in keys] != ["INTEGER"]:
                raise RequestError(
                    f"The table {name!r} has no integer key; copy the file with ogr2ogr."
                )
            key = keys[0][0]
            others = (key.lower(), geometry.lower())
            properties = {each: of for each, of, _ in columns if each.lower() not in others}
            is_degrees = is_wgs84(code) or "undefined" in definition[:30].lower()
            crs = None if is_degrees else code if code.startswith("EPSG:") else definition
            tables.append(Table(name, key, properties, geometry, kind, z, m, srs_id, crs))
        return tables

    def start_counting(self, table: Table) -> None:
        """Triggers make any other program's write count as one to the whole world."""
        self._run(
            f"CREATE TABLE IF NOT EXISTS {COUNTERS_TABLE} (layer TEXT NOT NULL, cell INTEGER NOT "
            "NULL, version INTEGER NOT NULL, PRIMARY KEY (layer, cell))"
        )
        if self.latest(table) is not None:
            return
        layer = "'" + table.name.replace("'", "''") + "'"
        for event in _EVENTS:
            self._run(
                f"CREATE TRIGGER IF NOT EXISTS {_quoted(_trigger(table, event))} AFTER {event} ON "
                f"{_quoted(table.name)} BEGIN UPDATE {COUNTERS_TABLE} SET version = version + 1 "
                f"WHERE layer = {layer} AND cell = {LATEST}; UPDATE {COUNTERS_TABLE} SET version = "
                f"(SELECT version FROM {COUNTERS_TABLE} WHERE layer = {layer} AND cell = {LATEST}) "
                f"WHERE layer = {layer} AND cell = {cells.ROOT}; END"
            )
        # Starting from the time outnumbers what peers remember of a file that this one replaces.
        first = max(time.time_ns() // 1000, self.counters(table).get(LATEST, 0) + 1)
        self.set_counters(table, [LATEST, cells.ROOT], first)

    def latest(self, table: Table) -> int | None:
        """The number of the last write; `None` if writes are not being counted."""
        triggers = "SELECT count(*) FROM sqlite_master WHERE type = 'trigger' AND name IN (?, ?, ?)"
        names = [_trigger(table, event) for event in _EVENTS]
        if self._run(triggers, names).fetchone()[0] < len(names):
            return None
        counter = f"SELECT max(version) FROM {COUNTERS_TABLE} WHERE layer = ? AND cell = ?"
        return self._run(counter, [table.name, LATEST]).fetchone()[0]

    def counters(self, table: Table) -> dict[int, int]:
        query = f"SELECT cell, version FROM {COUNTERS_TABLE} WHERE layer = ?"
        return dict(self._run(query, [table.name]).fetchall())

    def set_counters(self, table: Table, counted: Iterable[int], version: int) -> None:
        for cell in counted:
            self._run(
                f"REPLACE INTO {COUNTERS_TABLE} VALUES (?, ?, ?)", [table.name, cell, version]
            )

    def insert(self, table: Table, row: Row) -> int:
        """Returns the new key."""
        names, marks = ", ".join(map(_quoted, row.values)), ", ".join("?" * len(row.values))
        statement = f"INSERT INTO {_quoted(table.name)} ({names}) VALUES ({marks})"
        key = self._run(statement, [*row.values.values()]).lastrowid
        self._note_change(table, row)
        return cast(int, key)

    def replace(self, table: Table, key: int, row: Row) -> None:
        values = dict.fromkeys(table.columns) | row.values
        changes = ", ".join(f"{_quoted(name)} = ?" for name in values)
        statement = f"UPDATE {_quoted(table.name)} SET {changes} WHERE {_quoted(table.key)} = ?"
        self._run(statement, [*values.values(), key])
        self._note_change(table, row)

    def delete(self, table: Table, key: int) -> None:
        self._run(f"DELETE FROM {_quoted(table.name)} WHERE {_quoted(table.key)} = ?", [key])
        self._note_change(table, None)

    def _note_change(self, table: Table, row: Row | None) -> None:
        now = "strftime('%Y-%m-%dT%H:%M:%fZ', 'now')"
        self._run(
            f"UPDATE gpkg_contents SET last_change = {now} WHERE table_name = ?", [table.name]
        )
        # An extent that is unknown stays so, since the least of NULL and a number is NULL.
        if row and (envelope := envelope_of(cast(bytes | None, row.values[table.geometry]))):
            self._run(_GROW_EXTENT, [*envelope, table.name])


@contextmanager
def transaction(path: Path, *, writes: bool) -> Generator[Database]:
    """On a connection of its own. GDAL must not open the file meanwhile.

    GDAL has another copy of SQLite, and its closing the file would release this one's locks.
    """
    location = f"{path.absolute().as_uri()}?mode=rw"
    try:
        with closing(sqlite3.connect(location, LOCK_SECONDS, uri=True)) as connection, connection:
            _add_index_functions(connection)
            connection.execute("PRAGMA synchronous = EXTRA")
            connection.execute("PRAGMA foreign_keys = ON")
            connection.execute("BEGIN IMMEDIATE" if writes else "BEGIN")
            yield Database(connection)
    except sqlite3.IntegrityError as error:
        raise RequestError(f"The GeoPackage refuses this write ({error}); mend it.") from error
    except sqlite3.Error as error:
        if getattr(error, "sqlite_errorname", "").startswith("SQLITE_BUSY"):
            raise UnavailableError(f"Another program has locked {path.name}; try again.") from error
        raise ParcelmeshError(
            f"Cannot write to {path.name} ({error}); check that it is a sound GeoPackage, and "
            "that its folder is writable and has room."
        ) from error


def _add_index_functions(connection: sqlite3.Connection) -> None:
    """Those that the standard's own triggers keep the R-tree with."""

    def side(number: int, blob: bytes | None) -> float | None:
        envelope = envelope_of(blob)
        return envelope and envelope[number]

    def is_empty(blob: bytes | None) -> bool:
        return envelope_of(blob) is None

    connection.create_function("ST_IsEmpty", 1, is_empty, deterministic=True)
    for number, name in enumerate(("ST_MinX", "ST_MinY", "ST_MaxX", "ST_MaxY")):
        connection.create_function(name, 1, partial(side, number), deterministic=True)


def _trigger(table: Table, event: str) -> str:
    return f"parcelmesh_{table.name}_{event.lower()}"


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'
