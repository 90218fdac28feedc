"""A content-addressable network over the map: each peer owns boxes, and a join cuts them in two."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from ...cache.boxes import WORLD, Box, Point, bounding
from ...cache.cells import FINEST_COVER_LEVEL, FINEST_LEVEL
from ..balancing import Rejoin, View
from ..identity import PeerId
from .interface import Placement, Zone
from .points import axes_by_spread, clamped, median_of
from .zones import ADOPTED_EPOCH, ZoneChart, has_area

MAX_ZONES = 16  # in one claim, which every peer stores and gossips
MAX_IMBALANCE = 0.1  # how far from half of the demand a side may be, for a tidier border

_Halves = tuple[list[Zone], list[Zone]]


class _Cut(NamedTuple):
    axis: int
    at: float


class Can:
    name = "can"

    def found(self, demand: Sequence[Point]) -> Placement:
        focus = median_of([clamped(point) for point in demand])
        return Placement((Zone(WORLD, ADOPTED_EPOCH + 1),), focus)

    def chart(self, placements: Mapping[PeerId, Placement]) -> ZoneChart:
        return ZoneChart(placements)

    def share(
        self, placements: Mapping[PeerId, Placement], peer: PeerId, demand: Sequence[Point]
    ) -> tuple[Placement, Placement] | None:
        chart = self.chart(placements)
        zones, focus = chart.zones(peer), chart.focus(peer)
        if focus is None:
            return None
        demand = [clamped(point) for point in demand if chart.owner(point) == peer]
        halves = _spare_zone(zones, demand, focus) or _cut_in_two(zones, demand)
        if halves is None:
            return None
        # The peer stays where its cache has gathered.
        kept, given = halves if _held(halves[0], [focus]) else halves[::-1]
        # Only the grant gets a new epoch, so it holds whichever of the two records is seen first.
        epoch = 1 + max(
            (zone.epoch for placement in placements.values() for zone in placement.zones),
            default=ADOPTED_EPOCH,
        )
        given = [Zone(zone.box, epoch) for zone in given]
        indicator = placements[peer].indicator / 2
        return _claim(kept, demand, indicator), _claim(given, demand, indicator)

    def rebalance(
        self, placements: Mapping[PeerId, Placement], peer: PeerId, view: View
    ) -> Placement | Rejoin | None:
        return None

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


def _claim(zones: Sequence[Zone], demand: Sequence[Point], indicator: float) -> Placement:
    if len(zones) > MAX_ZONES:
        zones = sorted(zones, key=lambda zone: -len(_held([zone], demand)))[:MAX_ZONES]
    return Placement(tuple(zones), median_of(_held(zones, demand)), indicator)


def _held(zones: Sequence[Zone], points: Sequence[Point]) -> list[Point]:
    return [point for point in points if any(_holds(zone.box, *point) for zone in zones)]


def _holds(box: Box, x: float, y: float) -> bool:
    return (box.west <= x < box.east or x == box.east == WORLD.east) and (
        box.south <= y < box.north or y == box.north == WORLD.north
    )


def _spare_zone(zones: list[Zone], demand: Sequence[Point], focus: Point) -> _Halves | None:
    """Part with a whole zone if that is fair: it undoes a takeover and adds no border."""
    for zone in sorted(zones, key=lambda zone: -zone.box.area):
        fair = not demand or _imbalance(len(_held([zone], demand)), len(demand)) <= MAX_IMBALANCE
        if fair and len(zones) > 1 and not _holds(zone.box, *focus):
            return [other for other in zones if other != zone], [zone]
    return None


def _cut_in_two(zones: Sequence[Zone], demand: Sequence[Point]) -> _Halves | None:
    bounds = bounding(zone.box for zone in zones)
    cut = (_median_cut(bounds, demand) if demand else None) or _middle_cut(bounds)
    if cut is None:
        return None
    if cut.axis == 0:
        low, high = WORLD._replace(east=cut.at), WORLD._replace(west=cut.at)
    else:
        low, high = WORLD._replace(north=cut.at), WORLD._replace(south=cut.at)
    return _clipped(zones, low), _clipped(zones, high)


def _clipped(zones: Sequence[Zone], side: Box) -> list[Zone]:
    return [Zone(box, zone.epoch) for zone in zones if has_area(box := zone.box.within(side))]


def _median_cut(bounds: Box, demand: Sequence[Point]) -> _Cut | None:
    """The coarsest cell boundary near the median; failing that, the fairest there is."""
    axes = axes_by_spread(demand)
    imbalances: dict[_Cut, float] = {}
    for axis in axes:
        values = sorted(point[axis] for point in demand)
        for level in range(1, FINEST_LEVEL + 1):
            for cut in _boundaries_around(values[len(values) // 2], axis, level, bounds):
                imbalances[cut] = _imbalance(bisect_left(values, cut.at), len(values))
                if imbalances[cut] <= MAX_IMBALANCE:
                    return cut
    dividing = [cut for cut, imbalance in imbalances.items() if imbalance < 0.5]
    if dividing:
        return min(dividing, key=imbalances.__getitem__)
    # All demand is on one spot. Later queries are likely to fall around it, so cut beside it.
    return next(_boundaries_around(demand[0][axes[0]], axes[0], FINEST_COVER_LEVEL, bounds), None)


def _middle_cut(bounds: Box) -> _Cut | None:
    wide = bounds.east - bounds.west >= bounds.north - bounds.south
    axis = 0 if wide else 1
    return next(_boundaries_around(bounds.centre[axis], axis, FINEST_LEVEL, bounds), None)


def _boundaries_around(value: float, axis: int, level: int, bounds: Box) -> Iterator[_Cut]:
    """The level's cell boundaries on either side of a value, where they pass through `bounds`."""
    size = (WORLD[axis + 2] - WORLD[axis]) / (1 << level)
    below = math.floor(value / size) * size
    for at in (below, below + size):
        if bounds[axis] < at < bounds[axis + 2]:
            yield _Cut(axis, at)


def _imbalance(part: int, whole: int) -> float:
    return abs(part / whole - 0.5)
