"""A content-addressable network over the map: each peer owns boxes, and a join cuts them in two."""

import dataclasses
import math
from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

from msgspec.structs import replace

from ...cache.geometry.boxes import WORLD, Box, Point, bounding
from ...cache.geometry.cells import FINEST_COVER_LEVEL, FINEST_LEVEL
from ..balancing import Rejoin, Split, View, strain
from ..identity import PeerId
from .interface import Placement, Zone
from .merging import homes_of, merge_step, stretched_across
from .points import axes_by_spread, clamped, median_of
from .zones import ADOPTED_EPOCH, ZoneChart, has_area, holds, next_epoch

MAX_ZONES = 16  # in one claim, which every peer stores and gossips
MAX_IMBALANCE = 0.2  # of the lesser side's due demand: how far off it may be, for a tidier border
STALE_RATIO = 1.2  # by which a published indicator may well understate
COST_MARGIN = 1.25  # by which a move must outweigh its cost, so that it is never undone

_Halves = tuple[list[Zone], list[Zone]]


class _Cut(NamedTuple):
    axis: int
    at: float


class Can:
    name = "can"

    def __init__(self, split: Split = "median") -> None:
        self._split = split
        self._drawn: ZoneChart | None = None

    def found(self, demand: Sequence[Point]) -> Placement:
        focus = median_of([clamped(point) for point in demand])
        return Placement((Zone(WORLD, ADOPTED_EPOCH + 1),), focus)

    def chart(self, placements: Mapping[PeerId, Placement]) -> ZoneChart:
        self._drawn = (self._drawn and self._drawn.restated(placements)) or ZoneChart(placements)
        return self._drawn

    def share(
        self,
        placements: Mapping[PeerId, Placement],
        peer: PeerId,
        demand: Sequence[Point],
        portion: float = 0.5,
    ) -> tuple[Placement, Placement] | None:
        chart = self.chart(placements)
        zones, focus = chart.zones(peer), chart.focus(peer)
        if focus is None:
            return None
        demand = [clamped(point) for point in demand if chart.owner(point) == peer]
        lesser = min(portion, 1 - portion)
        halves = _spare_zone(zones, demand, focus, portion)
        if halves is None:
            by_median = self._split == "median"
            halves = (
                _cut_in_two(zones, demand, lesser) if by_median else _cut_in_two(zones, (), 0.5)
            )
            # Among equals, the peer stays where its cache has gathered.
            if halves and (portion < 0.5 or (portion == 0.5 and not _held(halves[0], [focus]))):
                halves = halves[::-1]
        if halves is None:
            return None
        # Only the grant gets a new epoch, so it holds whichever of the two records is seen first.
        given = [Zone(zone.box, next_epoch(placements)) for zone in halves[1]]
        indicator = placements[peer].indicator / 2
        return _claim(halves[0], demand, indicator), _claim(given, demand, indicator)

    def rebalance(
        self, placements: Mapping[PeerId, Placement], peer: PeerId, view: View
    ) -> Placement | Rejoin | None:
        step = merge_step(placements, peer)
        if step is None and view.settings.indicator == "cache":
            return None if view.is_full else _rejoin_by_stock(placements, peer, view)
        if step is None:
            return None if view.settings.indicator == "none" else _rejoin(placements, peer, view)
        # A claim that is about to be cut back is no ground to plan on.
        chart = self.chart(placements)
        is_settled = all(
            set(chart.zones(each)) == set(placements[each].zones)
            for each in (peer, *chart.neighbours(peer))
        )
        return step if is_settled else None

    def settle(self, placements: Mapping[PeerId, Placement], peer: PeerId) -> Placement | None:
        chart = self.chart(placements)
        zones = chart.zones(peer)
        if not zones:
            return None
        placement = placements[peer]
        if len(zones) > MAX_ZONES:
            # Too ragged to spell out. What is left unclaimed still falls to this peer.
            room = max(MAX_ZONES - len(placement.zones), 0)
            adopted = [Zone(box, ADOPTED_EPOCH) for box in chart.adopted(peer)[:room]]
            zones = [*placement.zones, *adopted]
        return replace(placement, zones=tuple(zones))


def _rejoin(placements: Mapping[PeerId, Placement], peer: PeerId, view: View) -> Rejoin | None:
    """Ask one of the busy to make room, if that may gain more than closing the gap here costs."""
    standings, own = view.standings, view.standings[peer]
    total = sum(each.indicator for each in standings.values())
    fair = total / sum(each.capacity for each in standings.values())
    if own.indicator >= fair * own.capacity or len(placements[peer].zones) != 1:
        return None
    busy = [
        other
        for other, each in standings.items()
        if each.indicator * STALE_RATIO > view.settings.busy * fair * each.capacity
    ]
    if not busy:
        return None
    homes = homes_of(placements)
    stretched = stretched_across(homes[peer], homes.values())
    heirs = [other for other, home in homes.items() if home in stretched]
    if not heirs or any(len(placements[heir].zones) > 1 for heir in heirs):
        return None
    # Drawn by strain, so that most go to the busiest, but one that refuses holds nobody up.
    ends = list(accumulate(strain(standings[b].indicator, standings[b].capacity) for b in busy))
    host = busy[bisect_left(ends, view.chance * ends[-1])]
    left = own.indicator + view.noise
    added = max(
        strain(heir.indicator + left, heir.capacity) - strain(heir.indicator, heir.capacity)
        for heir in map(standings.__getitem__, heirs)
    )
    cost = COST_MARGIN * max(added - strain(left, own.capacity), 0.0)
    theirs = standings[host]
    if cost >= strain(theirs.indicator * STALE_RATIO, theirs.capacity):
        return None
    return Rejoin(host, view.settings.busy * fair * theirs.capacity, cost)


def _rejoin_by_stock(
    placements: Mapping[PeerId, Placement], peer: PeerId, view: View
) -> Rejoin | None:
    """In bytes, which unlike shares of unequal caches can be added up."""
    stocks = {other: each._replace(indicator=each.stock) for other, each in view.standings.items()}
    move = _rejoin(placements, peer, dataclasses.replace(view, standings=stocks))
    return move and move._replace(of_stock=True)


def _claim(zones: Sequence[Zone], demand: Sequence[Point], indicator: float) -> Placement:
    if len(zones) > MAX_ZONES:
        zones = sorted(zones, key=lambda zone: -len(_held([zone], demand)))[:MAX_ZONES]
    return Placement(tuple(zones), median_of(_held(zones, demand)), indicator)


def _held(zones: Sequence[Zone], points: Sequence[Point]) -> list[Point]:
    return [point for point in points if any(holds(zone.box, *point) for zone in zones)]


def _spare_zone(
    zones: list[Zone], demand: Sequence[Point], focus: Point, portion: float
) -> _Halves | None:
    """Part with a whole zone if that is fair: it undoes a takeover and adds no border."""
    for zone in sorted(zones, key=lambda zone: -zone.box.area):
        fair = not demand or _is_fair(len(_held([zone], demand)) / len(demand), portion)
        if fair and len(zones) > 1 and not holds(zone.box, *focus):
            return [other for other in zones if other != zone], [zone]
    return None


def _cut_in_two(zones: Sequence[Zone], demand: Sequence[Point], low_part: float) -> _Halves | None:
    """The west or south side comes first, and gets `low_part` of the demand or else the area."""
    bounds = bounding(zone.box for zone in zones)
    cut = (_median_cut(bounds, demand, low_part) if demand else None) or _middle_cut(
        bounds, low_part
    )
    if cut is None:
        return None
    if cut.axis == 0:
        low, high = WORLD._replace(east=cut.at), WORLD._replace(west=cut.at)
    else:
        low, high = WORLD._replace(north=cut.at), WORLD._replace(south=cut.at)
    return _clipped(zones, low), _clipped(zones, high)


def _clipped(zones: Sequence[Zone], side: Box) -> list[Zone]:
    return [Zone(box, zone.epoch) for zone in zones if has_area(box := zone.box.within(side))]


def _median_cut(bounds: Box, demand: Sequence[Point], low_part: float) -> _Cut | None:
    """The coarsest cell boundary near the quantile; failing that, the fairest there is."""
    axes = axes_by_spread(demand)
    parts: dict[_Cut, float] = {}
    for axis in axes:
        values = sorted(point[axis] for point in demand)
        quantile = values[int(len(values) * low_part)]
        for level in range(1, FINEST_LEVEL + 1):
            for cut in _boundaries_around(quantile, axis, level, bounds):
                parts[cut] = bisect_left(values, cut.at) / len(values)
                if _is_fair(parts[cut], low_part):
                    return cut
    dividing = [cut for cut, part in parts.items() if 0 < part < 1]
    if dividing:
        return min(dividing, key=lambda cut: abs(parts[cut] - low_part))
    # All demand is on one spot. Later queries are likely to fall around it, so cut beside it.
    return next(_boundaries_around(demand[0][axes[0]], axes[0], FINEST_COVER_LEVEL, bounds), None)


def _middle_cut(bounds: Box, low_part: float) -> _Cut | None:
    wide = bounds.east - bounds.west >= bounds.north - bounds.south
    axis = 0 if wide else 1
    at = bounds[axis] + low_part * (bounds[axis + 2] - bounds[axis])
    return next(_boundaries_around(at, axis, FINEST_LEVEL, bounds), None)


def _boundaries_around(value: float, axis: int, level: int, bounds: Box) -> Iterator[_Cut]:
    """The level's cell boundaries on either side of a value, where they pass through `bounds`."""
    size = (WORLD[axis + 2] - WORLD[axis]) / (1 << level)
    below = math.floor(value / size) * size
    for at in (below, below + size):
        if bounds[axis] < at < bounds[axis + 2]:
            yield _Cut(axis, at)


def _is_fair(part: float, due: float) -> bool:
    return abs(part - due) <= MAX_IMBALANCE * min(due, 1 - due)
