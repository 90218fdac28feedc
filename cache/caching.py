"""One peer's cache in front of another source, with simultaneous misses sharing one fetch."""

import logging
import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import trio

from .crowds import Crowded, loads_of, refuse_at_density
from .errors import ParcelmeshError, UnavailableError
from .freshness import Ageing
from .geometry.cells import Cell
from .layers import Layer
from .parcels.cutting import narrowed
from .parcels.parcel_index import ParcelIndex, as_one
from .parcels.store import Store
from .reuse.joining import read_with_held_columns
from .schema import Schema
from .source import USUAL_TERMS, Bundle, Freshness, Parcel, Source, Want
from .timing.clock import Clock, elapsed_time

MAX_FETCHES_IN_FLIGHT = 256
FEATURES_WORTH_A_REQUEST = 200  # fewer are fetched again rather than gone round
FETCH_AHEAD = 8  # reads' worth that a fetch may bring, as a declined fetch wastes a page
MAX_FETCH_LOAD = 40_000
BUDGET_BYTES_PER_FETCHED_LOAD = 4_000  # so that what is fetched ahead is still here when it is read
MAX_AHEAD_SECONDS = 20.0  # for a fetch that nobody asked for, since queries may come to wait on it

_log = logging.getLogger(__name__)


@dataclass(eq=False)
class _Fetch:
    is_ahead: bool = False
    """Nobody asked for it, so it may push nothing out and fail nobody."""
    done: trio.Event = field(default_factory=trio.Event)
    outcome: list[Bundle] | Exception = field(default_factory=list[Bundle])


class _Expected(NamedTuple):
    parcel: Parcel
    fetch: _Fetch


def _fetch_load(store: Store, want: Want) -> int | None:
    if want.most is None or not want.reads_on:
        return want.most
    room = store.budget_bytes // BUDGET_BYTES_PER_FETCHED_LOAD
    return max(want.most, min(FETCH_AHEAD * want.most, MAX_FETCH_LOAD, room))


def refuse_likely_crowd(store: Store, lacking: Want) -> None:
    """Let a download go on at the density that it has met.

    After each fetch it asks for all the rest, which a back-end declines only after many pages.
    """
    most = _fetch_load(store, lacking)
    if most and lacking.passing and lacking.reads_on and not lacking.cached_only:
        refuse_at_density(lacking.cells, store.density_before(lacking), most)


class Cache:
    def __init__(
        self,
        store: Store,
        upstream: Source,
        nursery: trio.Nursery,
        *,
        max_age: float = math.inf,
        clock: Clock = elapsed_time,
    ) -> None:
        """Fetches run in `nursery`, so that each outlives the caller that began it."""
        self._store = store
        self._upstream = upstream
        self._nursery = nursery
        self._ageing = Ageing(clock, max_age)
        self._ageing.govern(store)
        self._clock = clock
        self._fetches = defaultdict[str, ParcelIndex[_Expected]](ParcelIndex)
        self._in_flight = 0
        self.fetches_started = 0

    @property
    def in_flight(self) -> int:
        return self._in_flight

    async def layers(self) -> Mapping[str, Layer]:
        return await self._upstream.layers()

    async def schema(self, layer: str) -> Schema:
        return await self._upstream.schema(layer)

    async def find(self, layer: str, feature_id: str, terms: Freshness = USUAL_TERMS) -> Bundle:
        return await self._ageing.find(self._upstream.find, self._store, layer, feature_id, terms)

    async def read(self, want: Want) -> list[Bundle]:
        return await self._ageing.read(self.fill, want)

    async def fill(self, want: Want) -> list[Bundle]:
        """As `read`, for a want whose freshness has been decided."""
        return await self._read(want, share=True)

    async def fetch_ahead(self, want: Want) -> list[Bundle] | None:
        """Fetch ground that nobody has asked for yet, into free room; `None` if that fails."""
        want = replace(want, passing=True, reads_on=False)
        try:
            if not self._store.probe(want)[1]:
                return []
            fetch = self._start(want, is_ahead=True)
        except (Crowded, UnavailableError):
            return None
        await fetch.done.wait()
        return fetch.outcome if isinstance(fetch.outcome, list) else None

    async def _read(self, want: Want, *, share: bool) -> list[Bundle]:
        # No checkpoint lies between this probe and the joining of fetches, nor between a fetch's
        # storing and its end. So ground is always held, in flight, or truly missing.
        bundles, remainder = self._store.probe(want)
        if want.cached_only:
            return [*bundles, Bundle.lacking(as_one(want, remainder).cells)]
        # A fetch that began before an invalidation is good only for those who asked before it.
        joinable_since = self._store.last_invalidation(want.layer) if share else math.inf
        held = sum(len(bundle.features) for bundle in bundles)
        if held < FEATURES_WORTH_A_REQUEST * (len(remainder) - 1):
            remainder = [as_one(want, remainder)]
        for part in remainder:
            refuse_likely_crowd(self._store, part)
        awaited: list[tuple[_Fetch, Want, bool]] = []
        for part in remainder:
            hits, unexpected = self._fetches[want.layer].resolve(
                part, lambda each: each.parcel.fetched_at > joinable_since
            )
            shared = defaultdict[_Fetch, list[Cell]](list)
            for cell, expected in hits:
                shared[expected.fetch].append(cell)
            awaited += ((self._start(each), each, True) for each in unexpected)
            awaited += ((f, replace(part, cells=tuple(shared[f])), False) for f in shared)

        for fetch, part, is_own in awaited:
            await fetch.done.wait()
            if isinstance(fetch.outcome, list):
                bundles += (narrowed(bundle, part) for bundle in fetch.outcome)
            elif fetch.is_ahead:
                bundles += await self._read(part, share=share)
            elif isinstance(fetch.outcome, Crowded) and not is_own:
                # That caller's ground was too much for it; ours need not be.
                bundles += await self._read(part, share=False)
            elif isinstance(fetch.outcome, Crowded):
                raise fetch.outcome.again()
            else:
                raise fetch.outcome
        return bundles

    def _start(self, want: Want, *, is_ahead: bool = False) -> _Fetch:
        if self._in_flight >= MAX_FETCHES_IN_FLIGHT:
            raise UnavailableError(
                f"{MAX_FETCHES_IN_FLIGHT} fetches are waiting for the back-end; try again shortly."
            )
        fetch, now = _Fetch(is_ahead), self._clock()
        expected = [
            _Expected(Parcel(cell, now, want.description, want.version), fetch)
            for cell in want.cells
        ]
        for each in expected:
            self._fetches[want.layer].add(each)
        self._in_flight += 1
        self.fetches_started += 1
        # Others may join with other windows, so the fetch is for whole cells.
        whole = replace(want, window=None, clip=False, most=_fetch_load(self._store, want))
        self._nursery.start_soon(self._run, fetch, whole, expected)
        return fetch

    async def _run(self, fetch: _Fetch, want: Want, expected: list[_Expected]) -> None:
        try:
            if fetch.is_ahead:
                fetch.outcome = await self._read_ahead(want)
            else:
                fetch.outcome = await read_with_held_columns(self._upstream, self._store, want)
            self._store.keep_all(want, fetch.outcome)
        except Crowded as crowd:
            self._store.remember_crowd(want, crowd)
            fetch.outcome = crowd.again()
        except ParcelmeshError as error:
            fetch.outcome = error
        except trio.Cancelled:
            fetch.outcome = UnavailableError("This peer is shutting down; ask another.")
            raise
        except Exception as bug:
            _log.exception("A fetch of layer %r failed", want.layer)
            fetch.outcome = bug
        finally:
            for each in expected:
                self._fetches[want.layer].remove(each)
            self._in_flight -= 1
            fetch.done.set()

    async def _read_ahead(self, want: Want) -> list[Bundle]:
        with trio.move_on_after(MAX_AHEAD_SECONDS):
            bundles = await self._upstream.read(want)
            load = sum(loads_of(bundle.features.sizes).sum() for bundle in bundles)
            free = self._store.budget_bytes - self._store.size_bytes
            if load * BUDGET_BYTES_PER_FETCHED_LOAD <= free:
                return bundles
        raise UnavailableError("Fetching ahead took too long or too much room.")
