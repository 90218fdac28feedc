"""Metres on the WGS84 ellipsoid: between points, and safe bounds for boxes."""

import math
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from .boxes import WORLD, Box, Point, Region, region_of

if TYPE_CHECKING:
    from pyproj import Geod

Floats = NDArray[np.float64]

EQUATOR_RADIUS_METRES = 6_378_137.0
ECCENTRICITY_SQUARED = 0.00669437999014132
MAX_DISTANCE_METRES = 20_003_932.0  # from pole to pole, rounded up
# The ellipsoid's radius of curvature lies between these, everywhere and in every direction.
MIN_CURVATURE_RADIUS_METRES = 6_335_439.0
MAX_CURVATURE_RADIUS_METRES = 6_399_594.0
MAX_ROUGH_METRES = 20_000.0  # up to here, a chord is within a centimetre of the geodesic
ROUNDING_METRES = 1e-6


def geodesics(point: Point, others: Floats) -> tuple[Floats, Floats]:
    """The metres to each `(longitude, latitude)` row, and the bearing back from it in radians."""
    longitudes, latitudes = np.full(len(others), point[0]), np.full(len(others), point[1])
    _, bearings, metres = _geod().inv(longitudes, latitudes, others[:, 0], others[:, 1])
    return np.atleast_1d(metres), np.radians(np.atleast_1d(bearings))


def rough_distances(point: Point, others: Floats) -> tuple[Floats, Floats]:
    """Lower and upper bounds on the metres to each row: far cheaper than geodesics, and close.

    The lower is the chord. The upper is the arc over it, bent as tightly as a geodesic ever is.
    """
    longitudes, latitudes = np.radians(np.concatenate([[point], others])).T
    sines = np.sin(latitudes)
    normals = EQUATOR_RADIUS_METRES / np.sqrt(1 - ECCENTRICITY_SQUARED * sines**2)
    from_axis, z = normals * np.cos(latitudes), normals * (1 - ECCENTRICITY_SQUARED) * sines
    across = 4 * from_axis[0] * from_axis * np.sin((longitudes - longitudes[0]) / 2) ** 2
    chords = np.sqrt(across + (from_axis - from_axis[0]) ** 2 + (z - z[0]) ** 2)[1:]
    diameter = 2 * MIN_CURVATURE_RADIUS_METRES
    arcs = diameter * np.arcsin(np.minimum(chords / diameter, 1.0))
    return chords, np.where(chords < diameter / 2, arcs, MAX_DISTANCE_METRES)


def ground_steps(places: Floats, steps: Floats) -> tuple[Floats, Floats]:
    """Steps in degrees as metres east and north, at the scale of the places where they start."""
    latitudes = np.radians(places[:, 1])
    squeeze = 1 - ECCENTRICITY_SQUARED * np.sin(latitudes) ** 2
    across = math.radians(EQUATOR_RADIUS_METRES) / np.sqrt(squeeze)
    along = across * (1 - ECCENTRICITY_SQUARED) / squeeze
    return steps[:, 0] * across * np.cos(latitudes), steps[:, 1] * along


def max_lengths(starts: Floats, ends: Floats) -> Floats:
    """At least the metres along each line that is straight in longitude and latitude."""
    south, north = np.minimum(starts[:, 1], ends[:, 1]), np.maximum(starts[:, 1], ends[:, 1])
    widest = np.cos(np.radians(np.minimum(np.maximum(south, 0.0), north)))
    degrees = np.hypot((ends[:, 0] - starts[:, 0]) * widest, north - south)
    return math.radians(MAX_CURVATURE_RADIUS_METRES) * degrees


def distance_bounds(point: Point, boxes: Floats) -> tuple[Floats, Floats]:
    """No part of a box is nearer than the first, or further than the second, in metres.

    The boxes are rows, and lie inside the world. The bounds close in as a box shrinks.
    """
    lows, highs = boxes[:, :2], boxes[:, 2:]
    centres, radii = (lows + highs) / 2, max_lengths(lows, highs) / 2 + ROUNDING_METRES
    lower, upper = rough_distances(point, centres)
    if len(far := (lower > MAX_ROUGH_METRES).nonzero()[0]):
        lower[far] = upper[far] = geodesics(point, centres[far])[0]
    return np.maximum(lower - radii, 0.0), upper + radii


def region_around(point: Point, metres: float) -> Region:
    """Boxes that hold all the ground within this distance."""
    longitude, latitude = point
    # No path is shorter on the ellipsoid than it is on this sphere.
    arc = math.degrees(metres / MIN_CURVATURE_RADIUS_METRES)
    south, north = latitude - arc, latitude + arc
    if south <= WORLD.south or north >= WORLD.north:
        return (Box(WORLD.west, south, WORLD.east, north).within(WORLD),)
    sine = math.sin(math.radians(arc)) / math.cos(math.radians(latitude))
    spread = math.degrees(math.asin(min(sine, 1.0)))
    west, east = longitude - spread, longitude + spread
    west += 360 if west <= WORLD.west else 0
    east -= 360 if east >= WORLD.east else 0
    return region_of((west, south, east, north))


@cache
def _geod() -> "Geod":
    # Most queries need no PROJ, and loading it would slow every start.
    from pyproj import Geod

    return Geod(ellps="WGS84")
