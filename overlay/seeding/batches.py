"""Reading ground into this peer's own store, a bounded batch at a time."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import trio

from ...cache.answers.reading import Run
from ...cache.crowds import Crowded, crowd_at, loads_of
from ...cache.errors import EditedError, UnavailableError
from ...cache.features import Features, envelopes_meet, points_inside
from ...cache.geometry import cells
from ...cache.geometry.boxes import WORLD
from ...cache.geometry.cells import Cell
from ...cache.parcels.cutting import narrowed, reach_of
from ...cache.parcels.shelf import PARCEL_OVERHEAD_BYTES
from ...cache.parcels.store import Store
from ...cache.parcels.table import FEATURE_OVERHEAD_BYTES
from ...cache.source import Bundle, Freshness, Origin, Source, Want
from .ground import first_part, is_divisible

MAX_BATCH_LOAD = 20_000
BYTES_PER_FEATURE = FEATURE_OVERHEAD_BYTES + 4  # besides its content: a parcel refers to it too
REST_SHARE = 0.5  # of the time that a fetch took, in which users have the back-end to themselves
MAX_REST_SECONDS = 30.0


class Batch(NamedTuple):
    cells: tuple[Cell, ...]
    features: int
    fetched: int
    size_bytes: int
    stale: bool


def size_in_memory(features: Features, parcels: int) -> int:
    overhead = len(features) * BYTES_PER_FEATURE + parcels * PARCEL_OVERHEAD_BYTES
    return int(features.sizes.sum()) + overhead


def features_on(ground: Sequence[Cell], features: Features) -> Features:
    if not all(map(cells.has_ground, ground)):
        return features
    return features.where(envelopes_meet(features.envelopes, list(map(reach_of, ground))))


def holding(store: Store, layer: str, ground: Sequence[Cell]) -> tuple[Features, list[Cell]]:
    """What the store has of the ground, however old, and the cells that it lacks."""
    want = Want(layer, tuple(ground), fresh_since=-math.inf, passing=True, cached_only=True)
    bundles, remainder = store.probe(want)
    features = Features.joined([bundle.features for bundle in bundles])
    return features, [cell for part in remainder for cell in part.cells]


class Loader:
    def __init__(self, cache: Source, store: Store) -> None:
        self._cache = cache
        self._store = store
        self._rest_until = -math.inf

    async def load(self, layer: str, ground: Sequence[Cell], most: int, terms: Freshness) -> Batch:
        """The ground from its start, as far as a load of `most` goes."""
        if not terms.only_cached:
            await trio.sleep_until(self._rest_until)
        started = trio.current_time()
        want = Want(layer, tuple(ground), reads_on=False, freshness=terms)
        while True:  # ends, because the batch shrinks, and the smallest is never declined
            try:
                bundles = await self._cache.read(
                    replace(want, most=most if is_divisible(want.cells) else None)
                )
                break
            except Crowded as crowd:
                want = replace(want, cells=tuple(first_part(want.cells, crowd)))
            except EditedError as error:  # its status is for peers, not clients
                raise UnavailableError(str(error)) from error
        if any(bundle.origin == Origin.BACKEND for bundle in bundles):
            now = trio.current_time()
            self._rest_until = now + min(MAX_REST_SECONDS, REST_SHARE * (now - started))
        run = Run.merged(bundles)
        want = replace(want, cells=_light_start(want.cells, run.features, most))
        bundles = [narrowed(bundle, want) for bundle in bundles]
        for bundle in bundles:  # The cache may keep no local copies by itself.
            self._store.keep(layer, bundle)
        if terms.max_age is None and not terms.only_cached and self._were_void(layer, bundles):
            # The owners would offer the same again until it expires.
            return await self.load(layer, want.cells, most, replace(terms, max_age=0))
        features = features_on(want.cells, run.features)
        return Batch(
            cells=want.cells,
            features=len(features),
            fetched=int((run.origins == Origin.BACKEND).sum()),
            size_bytes=size_in_memory(features, sum(len(each.parcels) for each in bundles)),
            stale=any(bundle.stale for bundle in bundles),
        )

    def _were_void(self, layer: str, bundles: Sequence[Bundle]) -> bool:
        """Whether the store refused parcels from before an invalidation, which others have kept."""
        invalidated_at = self._store.last_invalidation(layer)
        older = [p.cell for each in bundles for p in each.parcels if p.fetched_at <= invalidated_at]
        return bool(older and holding(self._store, layer, cells.outermost(older))[1])


def _light_start(ground: tuple[Cell, ...], features: Features, most: int) -> tuple[Cell, ...]:
    """A source declines too much for one owner or one request, not too much in all."""
    if not is_divisible(ground):
        return ground
    features = features.where(points_inside(features.anchors, [WORLD]))
    positions = cells.positions_of(features.anchors)
    inside = cells.inside(positions, ground)
    loads = loads_of(features.sizes[inside])
    if loads.sum() <= most:
        return ground
    return tuple(first_part(ground, crowd_at(positions[inside], loads, most)))
