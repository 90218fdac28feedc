"""The brute-force truth about distances, from GeoJSON and ever closer samples along its edges."""

import math
from itertools import pairwise

import numpy as np
from pyproj import Geod

ELLIPSOID = Geod(ellps="WGS84")
MAX_METRES_PER_DEGREE = 112_000
SAMPLES = np.linspace(0, 1, 7)


def true_metres(point, features):
    """The distance by id, to a tenth of a millimetre, of each feature that has a geometry."""
    placed = [each for each in features if each["geometry"]]
    best = np.full(len(placed), np.inf)
    pieces = []
    for number, each in enumerate(placed):
        for lines, is_area in _parts(each["geometry"]):
            if is_area and sum(_crossings(point, ring) for ring in lines) % 2:
                best[number] = 0
            for start, end in (edge for line in lines for edge in pairwise(line)):
                count = 2 + int(math.dist(start, end))
                cuts = np.linspace(start, end, count) if count > 2 else (start, end)
                pieces += ((number, *first, *second) for first, second in pairwise(cuts))
    table = np.array(pieces).reshape(-1, 5)
    owners, starts, ends = table[:, 0].astype(int), table[:, 1:3], table[:, 3:]
    while len(owners):
        places = starts[:, None] + SAMPLES[:, None] * (ends - starts)[:, None]
        x, y = places[..., 0], places[..., 1].clip(-90, 90)
        metres = ELLIPSOID.inv(x, y, np.full_like(x, point[0]), np.full_like(x, point[1]))[2]
        np.minimum.at(best, owners, metres.min(axis=1))
        gaps = np.hypot(*(ends - starts).T) * SAMPLES[1] * MAX_METRES_PER_DEGREE
        rows = np.flatnonzero((gaps > 1e-4) & (metres.min(axis=1) - gaps < best[owners]))
        closest = metres[rows].argmin(axis=1)
        starts = places[rows, np.maximum(closest - 1, 0)]
        ends = places[rows, np.minimum(closest + 1, len(SAMPLES) - 1)]
        owners = owners[rows]
    return {each["id"]: metres for each, metres in zip(placed, best.tolist(), strict=True)}


def _parts(geometry):
    """The lines of each part, and whether they enclose ground."""
    kind = geometry["type"]
    if kind == "GeometryCollection":
        return [part for member in geometry["geometries"] for part in _parts(member)]
    parts = geometry["coordinates"] if kind.startswith("Multi") else [geometry["coordinates"]]
    if kind.endswith("Point"):
        return [([[part, part]], False) for part in parts]
    return [(part, True) if kind.endswith("Polygon") else ([part], False) for part in parts]


def _crossings(point, ring):
    x, y = point
    return sum(
        (y1 > y) != (y2 > y) and x < x1 + (y - y1) * (x2 - x1) / (y2 - y1)
        for (x1, y1), (x2, y2) in pairwise(ring)
    )
