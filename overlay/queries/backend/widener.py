"""Fetching ahead where misses gather. `widening.py` decides what; this carries it out.

Owners report their misses to one peer for each district, its *steward*. While that peer widens,
they send it their misses on that ground, so as to share its fetch.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, NamedTuple

import msgspec
import trio

from ....cache.caching import BUDGET_BYTES_PER_FETCHED_LOAD, MAX_AHEAD_SECONDS, MAX_FETCH_LOAD
from ....cache.crowds import loads_of
from ....cache.features import Features, points_inside
from ....cache.freshness import Ageing
from ....cache.geometry import cells
from ....cache.geometry.boxes import WORLD, Box, bounding
from ....cache.geometry.cells import Cell
from ....cache.geometry.rectangles import by_rectangle
from ....cache.parcels.store import Store
from ....cache.reuse.descriptions import EVERYTHING
from ....cache.source import Bundle, Origin, Want
from ...identity import PeerId
from ...node import Node
from ...wire import Message
from ..asking import Asker
from ..messages import Role
from .uplink import Uplink
from .widening import MAX_CELLS_PER_DISTRICT, District, Widening, district_of

MAX_FILL = 0.5  # of the budget: a fuller cache keeps its room for what users ask for
MAX_DISTRICTS = 64
MAX_REPORTED_CELLS = 256
MAX_NOTICES = 64


class Missed(Message, tag="missed"):
    """The sender has fetched these cells of one district, with these loads, for a query."""

    layer: str
    window: Box
    loads: dict[Cell, Annotated[float, msgspec.Meta(ge=0, le=1e9)]]

    def is_sound(self) -> bool:
        west, south, east, north = self.window
        return (
            WORLD.covers(self.window)
            and west <= east
            and south <= north
            and _are_ground(list(self.loads), MAX_REPORTED_CELLS)
            and len(set(map(district_of, self.loads))) == 1
        )


class Fetching(Message, tag="fetching"):
    """The sender is fetching these cells unasked. With none, it has finished."""

    layer: str
    cells: tuple[Cell, ...]

    def is_sound(self) -> bool:
        return _are_ground(self.cells, MAX_CELLS_PER_DISTRICT)


class _Notice(NamedTuple):
    layer: str
    ground: frozenset[Cell]
    until: float


class Widener:
    def __init__(
        self,
        node: Node,
        store: Store,
        asker: Asker,
        uplink: Uplink,
        nursery: trio.Nursery,
        ageing: Ageing,
        *,
        enabled: bool,
    ) -> None:
        self._node = node
        self._store = store
        self._asker = asker
        self._uplink = uplink
        self._nursery = nursery
        self._ageing = ageing
        self._enabled = enabled
        self._districts: dict[tuple[str, Cell], District] = {}
        self._notices: dict[PeerId, _Notice] = {}
        self._is_busy = False
        self.fetches = 0
        node.on(Missed, self._on_missed)
        node.on(Fetching, self._on_fetching)

    async def fill(self, want: Want) -> list[Bundle]:
        """As the uplink's, but by way of a steward that is fetching the ground already."""
        if not self._enabled or want.cached_only or want.versions is not None:
            return await self._uplink.fill(want)
        bundles: list[Bundle] = []
        for steward, notice in list(self._notices.items()):
            share = _under(notice, want, self._ageing.clock())
            if not share or steward not in self._node.backend_holders():
                continue
            if steward == self._node.id:
                return bundles + await self._uplink.fill(want)
            asked = replace(want, clip=False)
            reply = await self._asker.collect(asked, Role.RELAY, {steward: share})
            self._store.keep_all(want, reply.bundles)
            bundles += reply.bundles
            answered = set(share).difference(reply.missing)
            want = replace(want, cells=tuple(c for c in want.cells if c not in answered))
            if reply.missing:
                self._notices.pop(steward, None)
        fetched = await self._uplink.fill(want)
        self._report(want, fetched)
        return bundles + fetched

    def _report(self, want: Want, bundles: Sequence[Bundle]) -> None:
        # A selection says nothing about what whole parcels weigh, and a download comes but once.
        if want.window is None or want.passing or want.description != EVERYTHING:
            return
        fetched = [each.features for each in bundles if each.origin == Origin.BACKEND]
        window = bounding(want.window)
        if not fetched or len(want.cells) > MAX_REPORTED_CELLS or not window.meets(WORLD):
            return
        reports: dict[Cell, dict[Cell, float]] = {}
        for cell, load in _loads_in(want.cells, bundles).items():
            if district := district_of(cell):
                reports.setdefault(district, {})[cell] = load
        for district, loads in reports.items():
            if steward := self._steward_of(district):
                self._node.send(steward, Missed(want.layer, window.within(WORLD), loads))

    def _steward_of(self, district: Cell) -> PeerId | None:
        """By a hash rather than by ground, as borders move most where demand has just begun."""
        return max(
            self._node.backend_holders(),
            key=lambda peer: hashlib.sha256(f"{peer} {district}".encode()).digest(),
            default=None,
        )

    def _on_fetching(self, sender: PeerId, fetching: Fetching) -> None:
        self._notices.pop(sender, None)
        if fetching.cells:
            until = self._ageing.clock() + MAX_AHEAD_SECONDS
            self._notices[sender] = _Notice(fetching.layer, frozenset(fetching.cells), until)
        if len(self._notices) > MAX_NOTICES:
            del self._notices[next(iter(self._notices))]

    def _on_missed(self, sender: PeerId, missed: Missed) -> None:
        layer, place = missed.layer, district_of(next(iter(missed.loads)))
        if not self._enabled or place is None or layer in self._uplink.strict:
            return
        district = self._districts.pop((layer, place), None)
        if district is None or district.is_full or not self._is_current(layer, district):
            district = District(self._ageing.clock())
        self._districts[layer, place] = district
        if len(self._districts) > MAX_DISTRICTS:
            del self._districts[next(iter(self._districts))]
        district.note_miss(missed.window, missed.loads)
        if self._is_busy or not self._uplink.has_turns_to_spare:
            return
        if widening := district.choose(self._room()):
            self._is_busy = True
            self._nursery.start_soon(self._widen, layer, district, widening)

    async def _widen(self, layer: str, district: District, widening: Widening) -> None:
        """A rectangle at a time, so as to take one turn at the back-end and be able to stop."""
        owners = sorted({self._node.id, *self._node.chart.owners(cells.box_of(widening.cell))})
        try:
            for ground in by_rectangle(widening.gaps):
                if not (self._uplink.has_turns_to_spare and self._is_current(layer, district)):
                    return
                most = int(min(self._room(), MAX_FETCH_LOAD))
                want = Want(layer, ground, most=most, fresh_since=self._fresh_since(layer))
                for peer in owners:
                    self._node.send(peer, Fetching(layer, ground))
                self.fetches += 1
                bundles = await self._uplink.fetch_ahead(want)
                if bundles is None:
                    district.note_failure(widening.cell)
                    return
                cost = sum(float(loads_of(each.features.sizes).sum()) for each in bundles)
                district.note_widened(_loads_in(ground, bundles), cost)
        finally:
            self._is_busy = False
            for peer in owners:
                self._node.send(peer, Fetching(layer, ()))

    def _room(self) -> float:
        """In load."""
        free = MAX_FILL * self._store.budget_bytes - self._store.size_bytes
        return max(0.0, free / BUDGET_BYTES_PER_FETCHED_LOAD)

    def _fresh_since(self, layer: str) -> float:
        return self._ageing.clock() - self._ageing.max_age_of(layer)

    def _is_current(self, layer: str, district: District) -> bool:
        return district.since > max(self._fresh_since(layer), self._store.last_invalidation(layer))


def _under(notice: _Notice, want: Want, now: float) -> list[Cell]:
    if notice.layer != want.layer or notice.until < now:
        return []
    return [cell for cell in want.cells if not notice.ground.isdisjoint(cells.lineage(cell))]


def _loads_in(ground: Sequence[Cell], bundles: Sequence[Bundle]) -> dict[Cell, float]:
    """Of the features anchored in each cell: one that sprawls is no sign of density."""
    features = Features.joined([each.features for each in bundles])
    features = features.where(points_inside(features.anchors, [WORLD]))
    positions, loads = cells.positions_of(features.anchors), loads_of(features.sizes)
    return {cell: float(loads[cells.inside(positions, [cell])].sum()) for cell in ground}


def _are_ground(numbers: Sequence[int], most: int) -> bool:
    return len(numbers) <= most and all(cells.is_cell(n) and cells.has_ground(n) for n in numbers)
