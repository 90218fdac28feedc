"""Streams of queries, as users might ask them."""

import math
import random
from collections.abc import Iterator

from ..cache.errors import RequestError
from ..cache.geometry.boxes import WORLD, Box, Point
from ..overlay.topologies.points import clamped

METRES_PER_DEGREE = 111_195.0  # of latitude, on a sphere of the Earth's mean radius


def moved(point: Point, east_metres: float, north_metres: float) -> Point:
    """The point so far east and north, on a flat Earth: good for a city, not for a country."""
    longitude, latitude = point
    across = METRES_PER_DEGREE * math.cos(math.radians(latitude))
    return longitude + east_metres / across, latitude + north_metres / METRES_PER_DEGREE


def window_at(centre: Point, side_metres: float) -> Box:
    half = side_metres / 2
    return Box(*clamped(moved(centre, -half, -half)), *clamped(moved(centre, half, half)))


def windows_around(
    centre: Point, *, deviation_metres: float, side_metres: float, rng: random.Random
) -> Iterator[Box]:
    """Square windows without end, their centres Gaussian on each axis.

    What lies past the world's edge is cut off.
    """
    if not WORLD.meets(Box(*centre, *centre)):
        raise RequestError(f"The centre {centre} is not on Earth; give it as longitude, latitude.")
    if not (0 <= deviation_metres < math.inf and 0 < side_metres < math.inf):
        raise RequestError(
            "Windows need a side above 0 and a deviation of 0 or more; give both in metres."
        )

    def windows() -> Iterator[Box]:
        half = side_metres / 2
        while True:
            east, north = rng.gauss(0, deviation_metres), rng.gauss(0, deviation_metres)
            yield Box(
                *clamped(moved(centre, east - half, north - half)),
                *clamped(moved(centre, east + half, north + half)),
            )

    return windows()
