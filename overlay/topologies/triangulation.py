"""The Delaunay triangulation, in exact arithmetic.

Every peer must draw the same links. Floating point cannot promise that for foci that are
collinear, cocircular, or metres apart beside others a continent away, and Qhull refuses or drops
such points. So coordinates are scaled to integers, without loss, and swept from west to east.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from ...cache.geometry.boxes import Box, Point

_REACH_DEGREES = 1024  # a border that runs this far has left the world


class Border(NamedTuple):
    """The edge between two Voronoi cells: `(x, y) + t * (dx, dy)` for `start <= t <= end`."""

    x: float
    y: float
    dx: float
    dy: float
    start: float
    end: float

    def ends_within(self, box: Box) -> tuple[Point, ...]:
        """Both ends of the part inside the box, or nothing."""
        x, y, dx, dy, start, end = self
        for origin, step, low, high in ((x, dx, box.west, box.east), (y, dy, box.south, box.north)):
            if step:
                enters, leaves = (low - origin) / step, (high - origin) / step
                if step < 0:
                    enters, leaves = leaves, enters
                start, end = max(start, enters), min(end, leaves)
            if start > end or not (step or low <= origin <= high):
                return ()
        return (x + start * dx, y + start * dy), (x + end * dx, y + end * dy)


class Triangulation:
    """Sites must be distinct and sorted, and are known by their index.

    A site exactly on a circumcircle counts as outside it if it sorts after the triangle's corners.
    That is the tie-break for cocircular sites, and it depends on their coordinates alone.
    """

    def __init__(self, sites: Sequence[Point]) -> None:
        self._scale, self._sites = as_integers(sites)
        # For each directed edge, the third corner of the triangle on its left.
        self._apex: dict[tuple[int, int], int] = {}
        lower: list[int] = []
        upper: list[int] = []
        for site in range(len(sites)):
            # The site lies outside the hull so far: join it to every hull edge that it can see.
            while len(lower) > 1 and self._turn(lower[-2], lower[-1], site) < 0:
                self._attach(lower[-1], lower[-2], site)
                lower.pop()
            while len(upper) > 1 and self._turn(upper[-2], upper[-1], site) > 0:
                self._attach(upper[-2], upper[-1], site)
                upper.pop()
            lower.append(site)
            upper.append(site)
        # Where all sites are collinear there are no triangles, and the hull is the only path.
        links: list[set[int]] = [set() for _ in sites]
        for a, b in (*self._apex, *pairwise(lower)):
            links[a].add(b)
            links[b].add(a)
        self.links = [sorted(others) for others in links]

    def border(self, a: int, b: int) -> Border:
        """The border between two linked sites. Only its final numbers are rounded."""
        (ax, ay), (bx, by) = self._sites[a], self._sites[b]
        length = max(abs(bx - ax), abs(by - ay))

        def circumcentre(apex: int | None, otherwise: float) -> float:
            if apex is None:
                return otherwise
            x, y = self._sites[apex]
            above = ((x - ax) * (x - bx) + (y - ay) * (y - by)) * length
            below = 2 * self._turn(a, b, apex) * self._scale
            limit = _REACH_DEGREES * abs(below)
            return min(max(above, -limit), limit) / below

        return Border(
            (ax + bx) / (2 * self._scale),
            (ay + by) / (2 * self._scale),
            (ay - by) / length,
            (bx - ax) / length,
            circumcentre(self._apex.get((b, a)), -_REACH_DEGREES),
            circumcentre(self._apex.get((a, b)), _REACH_DEGREES),
        )

    def _attach(self, first: int, second: int, site: int) -> None:
        """Add the triangle from an edge to the site on its left, flipping edges as needed."""
        apex = self._apex
        edges = [(first, second)]
        while edges:
            a, b = edges.pop()
            beyond = apex.get((b, a))
            if beyond is not None and self._in_circle(b, a, beyond, site):
                del apex[b, a], apex[a, beyond], apex[beyond, b]
                edges += (a, beyond), (beyond, b)
            else:
                apex[a, b], apex[b, site], apex[site, a] = site, a, b

    def _turn(self, a: int, b: int, c: int) -> int:
        """Positive if `c` lies left of the line from `a` to `b`, zero if on it."""
        (ax, ay), (bx, by), (cx, cy) = self._sites[a], self._sites[b], self._sites[c]
        return (bx - ax) * (cy - ay) - (by - ay) * (cx - ax)

    def _in_circle(self, a: int, b: int, c: int, site: int) -> bool:
        """Whether the site lies strictly inside the circle round an anticlockwise triangle."""
        sites = self._sites
        (ax, ay), (bx, by), (cx, cy), (x, y) = sites[a], sites[b], sites[c], sites[site]
        ax, ay, bx, by, cx, cy = ax - x, ay - y, bx - x, by - y, cx - x, cy - y
        return (
            (ax * ax + ay * ay) * (bx * cy - by * cx)
            + (bx * bx + by * by) * (cx * ay - cy * ax)
            + (cx * cx + cy * cy) * (ax * by - ay * bx)
        ) > 0


def as_integers(points: Sequence[Point]) -> tuple[int, list[tuple[int, int]]]:
    """A power of two that makes every coordinate whole, and the points multiplied by it."""
    ratios = [(x.as_integer_ratio(), y.as_integer_ratio()) for x, y in points]
    scale = max(denominator for ratio in ratios for _, denominator in ratio)
    return scale, [
        (x * (scale // per_x), y * (scale // per_y)) for (x, per_x), (y, per_y) in ratios
    ]
