"""People and hot spots on the move."""

import math
import random
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import pairwise

import shapely

from ..cache.geometry.boxes import Point
from .datasets import Dataset
from .workloads import METRES_PER_DEGREE

BLOCK_METRES = 200.0  # of the grid that stands in where the data has no lines
MAX_BLOCKS_A_SIDE = 200
MIN_LEG_METRES = 1.0  # so that time passes even where all waypoints coincide

Streets = dict[Point, list[Point]]
"""For each vertex, those that one step leads to."""


class Traveller:
    """Goes straight from each point of an endless route to the next."""

    def __init__(self, route: Iterator[Point], metres_per_second: float) -> None:
        self._route = route
        self._speed = metres_per_second
        self._from = self._to = next(route)
        self._leg_metres = MIN_LEG_METRES
        self._metres_before_leg = -MIN_LEG_METRES

    def at(self, seconds: float) -> Point:
        """Time must not go back."""
        while (along := seconds * self._speed - self._metres_before_leg) >= self._leg_metres:
            self._metres_before_leg += self._leg_metres
            self._from, self._to = self._to, next(self._route)
            self._leg_metres = max(metres_between(self._from, self._to), MIN_LEG_METRES)
        share = along / self._leg_metres
        (x, y), (to_x, to_y) = self._from, self._to
        return x + share * (to_x - x), y + share * (to_y - y)

    def jump(self, point: Point, seconds: float) -> None:
        """Be there at that time, and go on to the route's next point."""
        self._from = self._to = point
        self._leg_metres = MIN_LEG_METRES
        self._metres_before_leg = seconds * self._speed - MIN_LEG_METRES


def metres_between(one: Point, other: Point) -> float:
    across = (other[0] - one[0]) * math.cos(math.radians(one[1]))
    return math.hypot(across, other[1] - one[1]) * METRES_PER_DEGREE


def waypoints(start: Point, choose: Callable[[], Point]) -> Iterator[Point]:
    yield start
    while True:
        yield choose()


def walk(streets: Streets, start: Point, rng: random.Random) -> Iterator[Point]:
    """Takes any turning, and turns back only at a dead end."""
    before = here = start
    while True:
        yield here
        onward = [point for point in streets[here] if point != before]
        before, here = here, rng.choice(onward or streets[here])


def streets_of(dataset: Dataset) -> Streets:
    """The layer's lines, joined where they share a vertex; or else a grid over its extent."""
    parts = shapely.get_parts(dataset.features.geometries())
    lines: list[list[Point]] = [
        [(x, y) for x, y in part.coords] for part in parts if isinstance(part, shapely.LineString)
    ]
    streets = defaultdict[Point, list[Point]](list)
    for line in [line for line in lines if line] or _grid(dataset):
        for one, other in pairwise(line):
            streets[one].append(other)
            streets[other].append(one)
    return dict(streets)


def _grid(dataset: Dataset) -> list[list[Point]]:
    def shares(far_corner: Point) -> list[float]:
        metres = metres_between(dataset.at((0, 0)), dataset.at(far_corner))
        blocks = min(math.ceil(metres / BLOCK_METRES), MAX_BLOCKS_A_SIDE)
        return [step / blocks for step in range(blocks + 1)]

    across, up = shares((1, 0)), shares((0, 1))
    rows = [[dataset.at((x, y)) for x in across] for y in up]
    return rows + [list(column) for column in zip(*rows, strict=True)]
