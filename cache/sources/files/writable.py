"""A GeoPackage that is served from memory, takes writes, and publishes its version counters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np
import shapely
import trio

from ...errors import NotFoundError, ParcelmeshError, RequestError, UnavailableError
from ...features import Features, key_of, objects
from ...geometry import cells
from ...geometry.boxes import Box
from ...layers import Layer, layer_named
from ...reuse.descriptions import EVERYTHING, Description
from ...schema import Schema
from ...strict.counters import LATEST, cells_written, counters_of
from ..service import Fetched
from .decoding import shown
from .formats import layers_in
from .gpkg_database import Database, transaction
from .gpkg_rows import Row, Table, parse_feature
from .ogr_file import read_rows
from .options import FileOptions
from .service import FileService
from .tables import layer_of_columns

MAX_WAITING_WRITES = 64

_COUNTERS_SCHEMA = Schema({"version": "integer"})
_T = TypeVar("_T")


@dataclass(frozen=True, slots=True)
class _State:
    """Of one layer. A write replaces it whole, so features and counters change together."""

    table: Table
    features: Features
    counters: Mapping[int, int]
    published: Features
    """The counters, as their collection has them."""


class WritablePackage:
    """Making one blocks. The file is only ever used by one thread at a time."""

    def __init__(self, path: Path) -> None:
        if path.suffix.lower() != ".gpkg":
            raise RequestError(
                f"--writable needs a GeoPackage; convert {path.name} with ogr2ogr first."
            )
        self._path = path
        self._lock = trio.Lock()
        layers_in(path, FileOptions())  # says what is wrong with a file before it is touched
        self._load()

    async def layers(self) -> Mapping[str, Layer]:
        return await self._served.layers()

    async def schema(self, layer: str) -> Schema:
        return await self._served.schema(layer)

    async def fetch(
        self, layer: str, box: Box | None, most: int | None, description: Description = EVERYTHING
    ) -> Fetched:
        return await (await self._current()).fetch(layer, box, most)

    async def fetch_unplaced(self, layer: str) -> Features:
        return await (await self._current()).fetch_unplaced(layer)

    async def fetch_lead(self, layer: str, count: int) -> Features:
        return await (await self._current()).fetch_lead(layer, count)

    async def find(self, layer: str, feature_id: str) -> Features:
        return await (await self._current()).find(layer, feature_id)

    def takes_writes(self, layer: str) -> bool:
        return layer in self._states

    async def write(self, layer: str, feature_id: str | None, body: bytes | None) -> int:
        """With no id it creates, and with no body it deletes. Returns the id, once on disk."""
        layer_named(await self.layers(), layer)
        if self._lock.statistics().tasks_waiting >= MAX_WAITING_WRITES:
            raise UnavailableError("Too many requests are waiting for the file; try again shortly.")
        return await self._in_turn(lambda: self._write(layer, feature_id, body))

    async def _current(self) -> FileService:
        await self._in_turn(self._catch_up)
        return self._served

    async def _in_turn(self, work: Callable[[], _T]) -> _T:
        async with self._lock:  # The thread is waited for, also if the client leaves.
            return await trio.to_thread.run_sync(work)

    def _catch_up(self) -> None:
        with transaction(self._path, writes=False) as database:
            is_current = all(_is_current(each, database) for each in self._states.values())
        if not is_current:
            self._load()

    def _load(self) -> None:
        # Counters first: a write that comes between shows as one more to catch up with.
        with transaction(self._path, writes=True) as database:
            tables = database.tables()
            for table in tables:
                database.start_counting(table)
            counters = [database.counters(table) for table in tables]
        names = [table.name for table in tables] if len(tables) > 1 else [self._path.stem]
        if not tables or set(names) & set(map(counters_of, names)):
            raise RequestError(
                f"{self._path.name} has no table of features, or one named like another's "
                f"counters ({counters_of('NAME')}); add or rename one."
            )
        self._serve(
            {
                name: _State(table, read_rows(self._path, table.name), its, _published(its))
                for name, table, its in zip(names, tables, counters, strict=True)
            }
        )

    def _serve(self, states: Mapping[str, _State]) -> None:
        features: dict[str, Features] = {}
        schemas: dict[str, Schema] = {}
        for name, state in states.items():
            features[name], schemas[name] = state.features, state.table.schema(len(state.features))
            features[counters_of(name)] = state.published
            schemas[counters_of(name)] = _COUNTERS_SCHEMA
        self._states, self._served = states, FileService(features, schemas)

    def _write(self, layer: str, feature_id: str | None, body: bytes | None) -> int:
        self._catch_up()
        if layer not in self._states:
            raise RequestError(f"{shown(layer)} is read-only; write to a layer of features.")
        state = self._states[layer]
        table, row = state.table, _row_of(state.table, feature_id, body)
        old = _feature_named(state.features, layer, feature_id)
        envelopes = [*map(Box._make, old.envelopes.tolist()), *([row.envelope] if row else [])]
        counted = [LATEST, *(cell for envelope in envelopes for cell in cells_written(envelope))]
        with transaction(self._path, writes=True) as database:
            if not _is_current(state, database):
                raise UnavailableError("Another program is editing the GeoPackage; try again.")
            key = _apply(database, table, feature_id, row)
            version = state.counters[LATEST] + 1
            if is_alone := database.latest(table) == version:  # or the file's triggers wrote more
                database.set_counters(table, [cells.ROOT], state.counters[cells.ROOT])
                database.set_counters(table, counted, version)
        if is_alone:
            self._remember(layer, key, dict.fromkeys(counted, version), exists=row is not None)
        return key

    def _remember(self, layer: str, key: int, counted: dict[int, int], *, exists: bool) -> None:
        """The row is read back, so that it is served just as it will be after a restart."""
        state = self._states[layer]
        try:
            new = read_rows(self._path, state.table.name, [key]) if exists else Features.empty()
        except ParcelmeshError:
            return  # The write stands, and the next request catches up with it.
        published = _published(counted)
        changed = _State(
            state.table,
            _replaced(state.features, [key_of(key)], new),
            {**state.counters, **counted},
            _replaced(state.published, published.keys.tolist(), published),
        )
        self._serve({**self._states, layer: changed})


def _is_current(state: _State, database: Database) -> bool:
    return database.latest(state.table) == state.counters[LATEST]


def _row_of(table: Table, feature_id: str | None, body: bytes | None) -> Row | None:
    if body is None:
        return None
    feature = parse_feature(body)
    if feature_id is not None and feature.id is not None and str(feature.id) != feature_id:
        raise RequestError("The feature's id is not the one in the path; leave it out.")
    return table.row_of(feature)


def _feature_named(features: Features, layer: str, feature_id: str | None) -> Features:
    if feature_id is None:
        return Features.empty()
    found = features.where(features.keys == np.uint64(key_of(feature_id)))
    if not len(found):
        raise NotFoundError(
            f"The layer {layer!r} has no feature {shown(feature_id)}; take an id from its items."
        )
    return found


def _apply(database: Database, table: Table, feature_id: str | None, row: Row | None) -> int:
    if feature_id is None:
        assert row is not None
        return database.insert(table, row)
    if row is None:
        database.delete(table, int(feature_id))
    else:
        database.replace(table, int(feature_id), row)
    return int(feature_id)


def _replaced(features: Features, keys: list[int], new: Features) -> Features:
    return Features.joined([features.where(~np.isin(features.keys, np.array(keys, "u8"))), new])


def _published(counters: Mapping[int, int]) -> Features:
    shapes = [None if cell == LATEST else shapely.box(*cells.box_of(cell)) for cell in counters]
    columns = {"version": list(counters.values())}
    return layer_of_columns(list(counters), objects(shapes), columns, _COUNTERS_SCHEMA).features
