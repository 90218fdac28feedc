"""Closed boxes in WGS84 longitude and latitude."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import shapely

from ..errors import RequestError

Point = tuple[float, float]


class Box(NamedTuple):
    """West is never past east: `region_of` splits a box that crosses the antimeridian."""

    west: float
    south: float
    east: float
    north: float

    @property
    def area(self) -> float:
        return (self.east - self.west) * (self.north - self.south)

    @property
    def centre(self) -> Point:
        return (self.west + self.east) / 2, (self.south + self.north) / 2

    def meets(self, other: "Box") -> bool:
        return (
            self.west <= other.east
            and other.west <= self.east
            and self.south <= other.north
            and other.south <= self.north
        )

    def covers(self, other: "Box") -> bool:
        return (
            self.west <= other.west
            and other.east <= self.east
            and self.south <= other.south
            and other.north <= self.north
        )

    def padded(self, degrees: float) -> "Box":
        west, south, east, north = self
        return Box(west - degrees, south - degrees, east + degrees, north + degrees)

    def within(self, other: "Box") -> "Box":
        """The part of this box inside `other`, which it must meet."""
        return Box(
            max(self.west, other.west),
            max(self.south, other.south),
            min(self.east, other.east),
            min(self.north, other.north),
        )

    def shape(self) -> shapely.Geometry:
        """A valid geometry, also where the box has no width or no height."""
        west, south, east, north = self
        if west < east and south < north:
            return shapely.box(west, south, east, north)
        if west == east and south == north:
            return shapely.Point(west, south)
        return shapely.LineString([(west, south), (east, north)])


WORLD = Box(-180.0, -90.0, 180.0, 90.0)

MAX_DEGREES = 1000.0  # a map that is zoomed far out shows past the world's edge, but not this far

Region = tuple[Box, ...]
"""The union of some boxes, all inside the world."""


def bounding(boxes: Iterable[Box]) -> Box:
    wests, souths, easts, norths = zip(*boxes, strict=True)
    return Box(min(wests), min(souths), max(easts), max(norths))


def region_of(bbox: Sequence[float]) -> Region:
    """The ground that a client's `west, south, east, north` means.

    West past east wraps over the antimeridian. What lies past the world's edge is cut off.
    """
    if len(bbox) != 4 or not all(map(math.isfinite, bbox)):
        raise RequestError("A box is four finite numbers; give it as WEST,SOUTH,EAST,NORTH.")
    west, south, east, north = map(float, bbox)
    if south > north:
        raise RequestError(
            f"The box's south ({south:g}) lies above its north ({north:g}); "
            "give it as WEST,SOUTH,EAST,NORTH."
        )
    if min(abs(west), abs(east)) > MAX_DEGREES or min(abs(south), abs(north)) > MAX_DEGREES:
        raise RequestError(
            "The box seems to be in metres; give it as WEST,SOUTH,EAST,NORTH in degrees."
        )
    if west <= east and WORLD.covers(box := Box(west, south, east, north)):
        return (box,)
    spans = [(west, east)] if west <= east else [(WORLD.west, east), (west, WORLD.east)]
    boxes = (Box(left, south, right, north) for left, right in spans if left <= right)
    return tuple(box.within(WORLD) for box in boxes if box.meets(WORLD))


def parse_bbox(text: str) -> list[float]:
    """Read `W,S,E,N`, or the six-number form with heights, which are dropped."""
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        numbers = []
    if len(numbers) == 6:
        return numbers[:2] + numbers[3:5]
    if len(numbers) != 4:
        raise RequestError(
            f"The box {text[:80]!r} is not four numbers; give it as WEST,SOUTH,EAST,NORTH "
            "in degrees, such as -8.62,41.14,-8.61,41.15."
        )
    return numbers
