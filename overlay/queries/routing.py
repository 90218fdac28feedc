"""Where a query goes next, and the ignore list that stops it going round. No I/O."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from ...cache.geometry import cells
from ...cache.geometry.boxes import Box
from ...cache.geometry.cells import Cell
from ..identity import PeerId
from ..topologies.interface import Chart
from .messages import Ask, Role

IGNORE_LIST_QUERIES = 4_096
MAX_ROUTE_HOPS = 64


def owner_of(chart: Chart, cell: Cell) -> PeerId:
    return chart.owner(cells.centre_of(cell))


def by_owner(chart: Chart, wanted: Iterable[Cell]) -> dict[PeerId, list[Cell]]:
    shares: dict[PeerId, list[Cell]] = {}
    for cell in wanted:
        shares.setdefault(owner_of(chart, cell), []).append(cell)
    return shares


def hop_towards(chart: Chart, peer: PeerId, cell: Cell) -> PeerId:
    point = cells.centre_of(cell)
    return chart.next_hop(peer, point) if peer in chart.peers else chart.owner(point)


@dataclass(frozen=True, slots=True)
class Step:
    serve: Sequence[Cell] = ()
    forward: Sequence[tuple[PeerId, Ask]] = ()


class Router:
    def __init__(self, me: PeerId) -> None:
        self._me = me
        self._ignored: dict[tuple[PeerId, int], None] = {}
        self.repeats_dropped = self.routed = self.route_hops = 0

    def step(self, chart: Chart, sender: PeerId, ask: Ask) -> Step:
        if ask.role == Role.STAND_IN:  # It goes no further, and may have been spread here too.
            return Step(serve=ask.cells)
        if ask.role == Role.ROUTE and owner_of(chart, ask.cells[0]) != self._me:
            return self._route(chart, sender, ask)
        if not self._is_new(ask):
            self.repeats_dropped += 1
            return Step()
        if ask.role == Role.ROUTE:
            self.routed += 1
            self.route_hops += ask.hops + 1
        if ask.role not in (Role.ROUTE, Role.SPREAD):
            return Step(serve=ask.cells)
        centres = [cells.centre_of(cell) for cell in ask.cells]
        mine = [
            cell for cell, at in zip(ask.cells, centres, strict=True) if chart.owner(at) == self._me
        ]
        if len(mine) == len(ask.cells):
            return Step(serve=mine)
        # A box is convex, so the peers that it touches are connected among themselves.
        longitudes, latitudes = zip(*centres, strict=True)
        touched = chart.owners(
            Box(min(longitudes), min(latitudes), max(longitudes), max(latitudes))
        )
        spread_by = (*ask.spread_by, self._me)
        onward = replace(ask, role=Role.SPREAD, hops=ask.hops + 1, spread_by=spread_by)
        # One that routed the query here has not spread it, and may own a part.
        informed = {sender, *spread_by} if ask.role == Role.SPREAD else set[PeerId]()
        neighbours = (peer for peer in chart.neighbours(self._me) if peer not in informed)
        return Step(mine, [(peer, onward) for peer in neighbours if peer in touched])

    def _route(self, chart: Chart, sender: PeerId, ask: Ask) -> Step:
        """Peers whose charts disagree could pass a query round for ever."""
        if ask.hops >= MAX_ROUTE_HOPS:
            return Step()
        hop = hop_towards(chart, self._me, ask.cells[0])
        if hop == sender and ask.hops:
            # A border has just moved, and each takes the other for the owner.
            return Step(serve=ask.cells)
        return Step(forward=[(hop, replace(ask, hops=ask.hops + 1))])

    def _is_new(self, ask: Ask) -> bool:
        key = ask.asker, ask.id
        if key in self._ignored:
            return False
        self._ignored[key] = None
        if len(self._ignored) > IGNORE_LIST_QUERIES:
            del self._ignored[next(iter(self._ignored))]
        return True
