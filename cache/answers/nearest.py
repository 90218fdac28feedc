"""Reading outwards from a point, from any source, a bounded run of features at a time.

Each run is a ring: the features from one distance to another. The nearest point of each lies in a
cell that meets the ring, so a ring needs no memory of those inside it, and any peer can go on from
a distance alone. A ring's cells are read best-first, and its outer edge moves in as soon as enough
features are known.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..crowds import Crowded
from ..features import Features, Mask, envelopes_meet
from ..geometry import cells
from ..geometry.boxes import Box, Point, Region
from ..geometry.cells import Cell, Positions
from ..geometry.distances import bounds_to, distances_to, is_quick_to_measure
from ..geometry.ellipsoid import MAX_DISTANCE_METRES, Floats, distance_bounds, region_around
from ..geometry.ranking import OUTSIDE, positions_in
from ..source import PARCEL_MARGIN_DEGREES, Origin
from .frontier import Frontier, is_divisible
from .reading import Reader, Run, digested

POSITIONS_PER_METRE = 1000

MIN_FIRST_REACH_METRES = 50.0
FIRST_REACH_METRES = 20.0  # times the root of the count: enough in a town
MIN_GROWTH = 1.25  # of the reach, from one ring to the next
FIRST_GROWTH = 2.0  # early rings grow gently, so as to stay on ground that a map has cached
GROWTH_STEP = 0.5
MAX_GROWTH = 4.0
SPARE_AREA = 1.5  # a ring's area, over what the last ring's density says would just do
MAX_REGION_OVER_RING = 4.0  # by area: a region up to this large is read in place of the ring


class NearestFirst:
    """Orders by distance what touches a region; `None` is everywhere."""

    def __init__(
        self,
        reader: Reader,
        region: Region | None,
        accepts: Callable[[Features], Mask],
        start: int,
        *,
        point: Point,
        radius: float | None,
        count: int,
        tests_geometry: bool = True,
    ) -> None:
        """`count` is how many will probably be taken. More can be had, at the price of a read.

        `tests_geometry` says whether `accepts` may relate one geometry to another.
        """
        self._reader = reader
        self._region = region
        self._accepts = accepts
        self._tests_geometry = tests_geometry
        self._point = point
        self._floor = start
        self._last = _position_of(MAX_DISTANCE_METRES if radius is None else radius)
        # A later page starts at a feature that has been given.
        self._count = self._missing = max(1, count) + (start > 0)
        self._growth = FIRST_GROWTH
        self._found = Run.merged([])
        """The nearest features seen from the floor on, in order; some may lie past the reach."""
        self._fetched: list[Box] = []

        metres = max(MIN_FIRST_REACH_METRES, FIRST_REACH_METRES * math.sqrt(self._wanted))
        metres = math.hypot(metres, MIN_GROWTH * start / POSITIONS_PER_METRE)
        if region:
            metres = max(metres, float(distance_bounds(point, np.array(region))[0].min()))
        self._reach = _position_of(metres)
        """The last position of the next ring, unless enough features are nearer."""

    @property
    def finished(self) -> bool:
        return self._floor > self._last or self._region == ()

    async def next_run(self) -> Run:
        """The features of the next ring, in order; perhaps none."""
        region = self._region_to_read()
        if region is not None:
            self._reach = self._last
        await self._search(region)
        edge = self._edge
        within = self._found.positions <= edge
        run, self._found = self._found.where(within), self._found.where(~within)
        self._missing = self._missing - len(run) if len(run) < self._missing else self._count
        self._reach = self._next_reach(edge, len(run))
        self._floor = edge + 1
        return run

    def floor_of(self, position: int) -> int:
        return position

    @property
    def _wanted(self) -> int:
        return min(self._missing, self._reader.most)

    @property
    def _ceiling(self) -> int:
        """The last position that can still be among the wanted."""
        enough = len(self._found) >= self._wanted
        return int(self._found.positions[self._wanted - 1]) if enough else self._last

    @property
    def _edge(self) -> int:
        return min(self._reach, self._ceiling)

    def _region_to_read(self) -> Region | None:
        """The region, once the ring would be dearer. Either holds every feature of the run."""
        if self._region is None:
            return None
        ring = region_around(self._point, _metres_past(self._edge))
        if all(any(box.within(part) == box for part in self._region) for box in ring):
            return None
        is_small = _area_read_for(self._region) <= MAX_REGION_OVER_RING * _area_read_for(ring)
        return self._region if is_small else None

    async def _search(self, region: Region | None) -> None:
        """Read the ring, or all of a region, until no unread cell can add to the run."""
        ground = cells.cover(region or region_around(self._point, _metres_past(self._edge)))
        frontier = Frontier(self._point, ground, _metres_before(self._floor), self._reader.most)
        while frontier:  # ends, because every turn reads some ground or divides it
            # A feature may touch the region only far off, and yet pass close to the point.
            outer = math.inf if region else _metres_past(self._edge)
            boxes = region or region_around(self._point, outer)
            window = tuple(box.padded(PARCEL_MARGIN_DEGREES) for box in boxes)
            if not (batch := frontier.take(outer, window)):
                return
            try:
                await self._read(batch, window)
                frontier.note_read(batch)
            except Crowded as crowd:
                frontier.put_back(batch, crowd)

    async def _read(self, batch: Sequence[Cell], window: Region) -> None:
        bundles = await self._reader.read(batch, window, divisible=is_divisible(batch))
        if any(len(bundle.features) for bundle in bundles):
            is_linear = not self._tests_geometry and all(
                is_quick_to_measure(bundle.features) for bundle in bundles
            )
            self._found = await digested(bundles, self._nearest_with, is_linear=is_linear)
        self._fetched += (each.box for bundle in bundles for each in bundle.requests if each.box)

    def _nearest_with(self, run: Run) -> Run:
        """The wanted nearest of this run and of those found before, with any that tie."""
        found = self._found
        if len(found):
            run = run.where(~np.isin(run.features.keys, found.features.keys))
        run = self._measured(run)
        if self._fetched:  # What an earlier ring fetched comes from the cache now, but was no hit.
            fetched = envelopes_meet(run.features.envelopes, self._fetched)
            run = replace(run, origins=np.where(fetched, np.int8(Origin.BACKEND), run.origins))
        if len(found):
            run = Run(
                Features.joined([found.features, run.features]),
                np.concatenate([found.origins, run.origins]),
                np.concatenate([found.positions, run.positions]),
            )
        order = np.lexsort((run.features.keys, run.positions))
        return run.take(order[run.positions[order] <= _kth(run.positions, self._wanted)])

    def _measured(self, run: Run) -> Run:
        """Those that belong in the answer and may be among the wanted, with their positions.

        What lies beyond the next ring cannot shrink that, and may be left for later.
        """
        furthest = min(math.ceil(self._growth * self._reach), self._ceiling)
        inner, outer = _metres_before(self._floor), _metres_past(furthest)
        lower, upper = bounds_to(self._point, run.features)
        chosen = ((upper >= inner) & (lower <= outer)).nonzero()[0]
        chosen = chosen[self._accepts(run.features.take(chosen))]
        if self._region is not None:
            chosen = chosen[positions_in(run.features.take(chosen), self._region) != OUTSIDE]
        surely_new = chosen[lower[chosen] >= self._floor / POSITIONS_PER_METRE]
        outer = min(outer, _kth(upper[surely_new], self._wanted) + 2 / POSITIONS_PER_METRE)
        run = run.take(chosen[lower[chosen] <= outer])
        positions = np.rint(distances_to(self._point, run.features, outer) * POSITIONS_PER_METRE)
        ahead = (positions >= self._floor) & (positions <= self._ceiling)
        return Run(run.features.where(ahead), run.origins[ahead], positions[ahead].astype(np.int64))

    def _next_reach(self, edge: int, given: int) -> int:
        """Far enough for the rest, were it as dense as the ring that has just been given."""
        reach = self._growth * edge
        self._growth = min(self._growth + GROWTH_STEP, MAX_GROWTH)
        if given:
            area = SPARE_AREA * (edge**2 - self._floor**2) * self._wanted / given
            reach = min(reach, max(math.sqrt(edge**2 + area), MIN_GROWTH * edge))
        return max(math.ceil(reach), _position_of(MIN_FIRST_REACH_METRES))


def _position_of(metres: float) -> int:
    return round(min(metres, MAX_DISTANCE_METRES) * POSITIONS_PER_METRE)


def _metres_before(position: int) -> float:
    """Less than any distance that is rounded to the position."""
    return (position - 1) / POSITIONS_PER_METRE


def _metres_past(position: int) -> float:
    return (position + 1) / POSITIONS_PER_METRE


def _kth(values: Floats | Positions, k: int) -> float:
    """The k-th smallest; infinite if there are fewer."""
    return float(np.partition(values, k - 1)[k - 1]) if len(values) >= k else math.inf


def _area_read_for(region: Region) -> float:
    return sum(cells.box_of(cell).area for cell in cells.cover(region))
