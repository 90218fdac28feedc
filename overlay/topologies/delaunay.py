"""Each peer owns the ground nearest to its focus, and links follow the Delaunay triangulation."""

import math
from collections.abc import Iterator, Mapping, Sequence

from msgspec.structs import replace

from ...cache.geometry.boxes import WORLD, Point
from ..balancing import Rejoin, View
from ..identity import PeerId
from .interface import Placement
from .macqueen import next_move
from .points import axes_by_spread, clamped, median_of
from .voronoi import VoronoiChart

BESIDE_DEGREES = 0.002  # about 200 m: how far a joiner stands from demand that is all on one spot
MAX_NARROWINGS = 8  # times that two new foci are drawn closer to fit them into the peer's ground


class Delaunay:
    name = "delaunay"

    def __init__(self) -> None:
        self._drawn: VoronoiChart | None = None

    def found(self, demand: Sequence[Point]) -> Placement:
        return Placement(focus=clamped(median_of(demand) or WORLD.centre))

    def chart(self, placements: Mapping[PeerId, Placement]) -> VoronoiChart:
        restated = self._drawn and self._drawn.restated(placements)
        self._drawn = restated or VoronoiChart(placements)
        return self._drawn

    def share(
        self,
        placements: Mapping[PeerId, Placement],
        peer: PeerId,
        demand: Sequence[Point],
        portion: float = 0.5,
    ) -> tuple[Placement, Placement] | None:
        chart = self.chart(placements)
        focus = chart.focus(peer)
        if focus is None:
            return None

        def owned(point: Point) -> bool:
            return chart.owner(point) == peer

        demand = [clamped(point) for point in demand if owned(point)]

        def pairs() -> Iterator[tuple[Point, Point]]:
            yield from _astride(demand, min(portion, 1 - portion))
            # Last and lazily, since corners need the whole triangulation.
            yield _towards_room(focus, demand, chart.corners(peer))

        for pair in pairs():
            # On the peer's own ground, neither can coincide with somebody else's focus.
            if pair[0] != pair[1] and all(new == clamped(new) and owned(new) for new in pair):
                kept, given = pair if portion > 0.5 else pair[::-1]
                if portion == 0.5:
                    kept, given = sorted(pair, key=lambda new: math.dist(new, focus))
                indicator = placements[peer].indicator / 2
                return Placement((), kept, indicator), Placement((), given, indicator)
        return None

    def rebalance(
        self, placements: Mapping[PeerId, Placement], peer: PeerId, view: View
    ) -> Placement | Rejoin | None:
        move = next_move(self.chart(placements), peer, view)
        if move is None or isinstance(move, Rejoin):
            return move
        # Of two peers on one spot, one would lose its ground.
        taken = any(placement.focus == move for placement in placements.values())
        return None if taken else replace(placements[peer], focus=move)

    def settle(self, placements: Mapping[PeerId, Placement], peer: PeerId) -> Placement | None:
        focus = self.chart(placements).focus(peer)
        return None if focus is None else replace(placements[peer], focus=focus)


def _astride(demand: Sequence[Point], part: float) -> Iterator[tuple[Point, Point]]:
    """Pairs of foci of which the first gets that part of the demand; the best pair first."""
    if len(set(demand)) < 2:
        return
    # Demand comes in heaps, one to a parcel, and a border can only pass between them.
    wanted = len(demand) * part
    rows = {axis: sorted(demand, key=lambda p: p[axis]) for axis in axes_by_spread(demand)}
    gaps = [
        (axis, index)
        for axis, row in rows.items()
        for index in range(1, len(row))
        if row[index - 1][axis] < row[index][axis]
    ]
    axis, index = min(gaps, key=lambda gap: abs(gap[1] - wanted))
    low, high = rows[axis][:index], rows[axis][index:]
    border = (low[-1][axis] + high[0][axis]) / 2
    along = sorted(point[1 - axis] for point in demand)[len(demand) // 2]
    offset = (high[len(high) // 2][axis] - low[len(low) // 2][axis]) / 2
    for _ in range(MAX_NARROWINGS):
        before, after = border - offset, border + offset
        yield ((before, along), (after, along)) if axis == 0 else ((along, before), (along, after))
        offset /= 2
    # Less even, but ground is convex, so the mean of some of its points lies on it.
    yield _mean(low), _mean(high)


def _towards_room(
    focus: Point, demand: Sequence[Point], corners: Sequence[Point]
) -> tuple[Point, Point]:
    """Two foci for demand that cannot be divided: the second lies towards the furthest corner."""
    x, y = start = demand[0] if demand else focus
    far = max(corners, key=lambda corner: math.dist(corner, start), default=start)
    part = 0.5
    if demand and math.dist(far, start) * part > BESIDE_DEGREES:
        part = BESIDE_DEGREES / math.dist(far, start)
    return start, (x + (far[0] - x) * part, y + (far[1] - y) * part)


def _mean(points: Sequence[Point]) -> Point:
    xs, ys = zip(*points, strict=True)
    return math.fsum(xs) / len(xs), math.fsum(ys) / len(ys)
