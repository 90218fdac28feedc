"""Arithmetic on points and on samples of demand, common to the topologies."""

import math
from collections.abc import Sequence

from ...cache.geometry.boxes import WORLD, Point


def clamped(point: Point) -> Point:
    """The nearest point of the world."""
    x, y = point
    return min(max(x, WORLD.west), WORLD.east), min(max(y, WORLD.south), WORLD.north)


def part_way(start: Point, end: Point, part: float) -> Point:
    return start[0] + (end[0] - start[0]) * part, start[1] + (end[1] - start[1]) * part


def median_of(points: Sequence[Point]) -> Point | None:
    """The median on each axis. Unlike the mean, a stray query far away does not move it."""
    if not points:
        return None
    xs, ys = zip(*points, strict=True)
    return sorted(xs)[len(xs) // 2], sorted(ys)[len(ys) // 2]


def axes_by_spread(points: Sequence[Point]) -> tuple[int, int]:
    """Both axes, first the one along which the middle half of the points is longer on the ground.

    Cutting across that one keeps ground compact, so that a query touches few peers.
    """
    xs, ys = (sorted(values) for values in zip(*points, strict=True))
    quarter = len(points) // 4
    across = (xs[-1 - quarter] - xs[quarter]) * math.cos(math.radians(ys[len(ys) // 2]))
    return (0, 1) if across >= ys[-1 - quarter] - ys[quarter] else (1, 0)
