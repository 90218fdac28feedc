"""One peer's cache in front of another source, with simultaneous misses sharing one fetch."""

import logging
import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import trio

from .cell_index import CellIndex
from .cells import Cell
from .clock import Clock, elapsed_time
from .crowds import Crowded
from .errors import ParcelmeshError, UnavailableError
from .layers import Layer
from .parcels import narrowed
from .source import Bundle, Origin, Source, Want
from .store import Store

MAX_FETCHES_IN_FLIGHT = 256

_log = logging.getLogger(__name__)


@dataclass(eq=False)
class _Fetch:
    started: float
    done: trio.Event = field(default_factory=trio.Event)
    outcome: list[Bundle] | Exception = field(default_factory=list[Bundle])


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
        self._max_age = max_age
        self._clock = clock
        self._fetches = defaultdict[str, CellIndex[_Fetch]](CellIndex)
        self._in_flight = 0
        self.fetches_started = 0

    def fresh(self, want: Want) -> Want:
        """The want, held to this cache's maximum age too."""
        return replace(want, fresh_since=max(want.fresh_since, self._clock() - self._max_age))

    async def layers(self) -> Mapping[str, Layer]:
        return await self._upstream.layers()

    async def find(self, layer: str, feature_id: str) -> Bundle:
        held = self._store.find(layer, feature_id, self._clock() - self._max_age)
        if len(held):
            return Bundle(held, (), Origin.LOCAL)
        return await self._upstream.find(layer, feature_id)

    async def read(self, want: Want) -> list[Bundle]:
        return await self._read(self.fresh(want), share=True)

    async def _read(self, want: Want, *, share: bool) -> list[Bundle]:
        # No checkpoint lies between this probe and the joining of fetches, nor between a fetch's
        # storing and its end. So ground is always held, in flight, or truly missing.
        bundles, remainder = self._store.probe(want)
        if not remainder:
            return bundles
        hits, remainder = self._fetches[want.layer].resolve(
            remainder, want.window, lambda fetch: share and fetch.started >= want.fresh_since
        )
        awaited = defaultdict[_Fetch, list[Cell]](list)
        own = self._start(replace(want, cells=tuple(remainder))) if remainder else None
        if own is not None:
            awaited[own] = remainder
        for cell, fetch in hits:
            awaited[fetch].append(cell)

        for fetch, ground in awaited.items():
            await fetch.done.wait()
            part = replace(want, cells=tuple(ground))
            if isinstance(fetch.outcome, list):
                bundles += (narrowed(bundle, part) for bundle in fetch.outcome)
            elif isinstance(fetch.outcome, Crowded) and fetch is not own:
                # That caller's ground was too much for it; ours need not be.
                bundles += await self._read(part, share=False)
            else:
                raise fetch.outcome
        return bundles

    def _start(self, want: Want) -> _Fetch:
        if self._in_flight >= MAX_FETCHES_IN_FLIGHT:
            raise UnavailableError(
                f"{MAX_FETCHES_IN_FLIGHT} fetches are waiting for the back-end; try again shortly."
            )
        fetch = _Fetch(self._clock())
        for cell in want.cells:
            self._fetches[want.layer].put(cell, fetch)
        self._in_flight += 1
        self.fetches_started += 1
        # Others may join with other windows, so the fetch is for whole cells.
        self._nursery.start_soon(self._run, fetch, replace(want, window=None, clip=False))
        return fetch

    async def _run(self, fetch: _Fetch, want: Want) -> None:
        try:
            fetch.outcome = await self._upstream.read(want)
            for bundle in fetch.outcome:
                self._store.keep(want.layer, bundle)
        except Crowded as crowd:
            self._store.remember_crowd(want.layer, crowd)
            fetch.outcome = crowd
        except ParcelmeshError as error:
            fetch.outcome = error
        except trio.Cancelled:
            fetch.outcome = UnavailableError("This peer is shutting down; ask another.")
            raise
        except Exception as bug:
            _log.exception("A fetch of layer %r failed", want.layer)
            fetch.outcome = bug
        finally:
            fetches = self._fetches[want.layer]
            for cell in want.cells:
                if fetches.get(cell) is fetch:
                    fetches.remove(cell)
            self._in_flight -= 1
            fetch.done.set()
