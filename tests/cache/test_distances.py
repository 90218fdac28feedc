import json
import math
import random

import numpy as np
import pytest
import shapely

from parcelmesh.cache.geojson import features_from
from parcelmesh.cache.geometry.boxes import WORLD, Box
from parcelmesh.cache.geometry.distances import bounds_to, distances_to, is_quick_to_measure
from parcelmesh.cache.geometry.ellipsoid import distance_bounds, region_around, rough_distances
from support.metres import ELLIPSOID, true_metres
from support.world import TOWN, feature, point_in, scatter

EQUATOR_DEGREE = 111_319.4908
QUARTER_MERIDIAN = 10_001_965.7293
AREAS = {
    "town": TOWN,
    "country": Box(-9, 37, -3, 43),
    "antimeridian": Box(179.9, -17, 180, -16.9),
    "pole": Box(-180, 89.99, 180, 90),
    "world": WORLD,
}


def block_of(features):
    return features_from([json.dumps(each).encode() for each in features])


def tangles(rng, area):
    """Random vertices make polygons that cross themselves and parts that overlap."""

    def vertices(count):
        return [point_in(rng, area) for _ in range(count)]

    shapes = [shapely.LineString(vertices(2)) for _ in range(6)]
    shapes.append(shapely.Polygon(vertices(5)))
    shapes.append(shapely.MultiPolygon([shapely.Polygon(vertices(3)) for _ in range(2)]))
    inner = shapely.GeometryCollection([shapely.MultiPoint(vertices(2)), shapes[0]])
    shapes.append(shapely.GeometryCollection([inner, shapely.box(*shapes[1].bounds)]))
    return [feature(number, shape) for number, shape in enumerate(shapes)]


@pytest.mark.parametrize(
    ("point", "text", "expected"),
    [
        ((0, 0), "POINT (1 0)", EQUATOR_DEGREE),
        ((179.5, 0), "LINESTRING (-179.5 -3, -179.5 7)", EQUATOR_DEGREE),
        ((180, 5), "POLYGON ((-180 0, -170 0, -180 10, -180 0))", 0),
        ((180, 0), "LINESTRING (-179 0, 179 0)", EQUATOR_DEGREE),
        ((12.3456, 60), "LINESTRING (-170 60, 170 60)", 0),
        ((33, 90), "LINESTRING (-180 0, 180 0)", QUARTER_MERIDIAN),
        ((33, -90), "POLYGON ((100 -90, 110 -90, 105 -80, 100 -90))", 0),
        ((0, 0), "POINT (180 0)", 2 * QUARTER_MERIDIAN),
        ((0, 0), "POLYGON ((-9 -9, 9 -9, 0 9, -9 -9))", 0),
        (
            (0, 0),
            "POLYGON ((-9 -9, 9 -9, 0 19, -9 -9), (1 -2, 1 3, -3 0, -3 -2, 1 -2))",
            EQUATOR_DEGREE,
        ),
        ((0, 0), "LINESTRING (1 0, 1 0)", EQUATOR_DEGREE),
        ((0, 0), "GEOMETRYCOLLECTION (POLYGON EMPTY, POINT (1 0))", EQUATOR_DEGREE),
        ((0, 0), "POLYGON EMPTY", math.inf),
        # Only what is inside the world counts.
        ((-179, 0), "POLYGON ((170 -5, 190 -5, 190 5, 170 5, 170 -5))", EQUATOR_DEGREE),
        ((0, 0), "LINESTRING (0 90, 0 95)", QUARTER_MERIDIAN),
        ((0, 0), "LINESTRING (500000 4000000, 500100 4000000)", math.inf),
        ((0, 0), "POINT (0 91)", math.inf),
    ],
)
def test_known_distances(point, text, expected):
    block = block_of([feature(1, shapely.from_wkt(text)), feature(2, None)])
    assert distances_to(point, block).tolist() == pytest.approx([expected, math.inf], abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", AREAS)
def test_distances_and_their_bounds_agree_with_sampling(name, seed):
    rng, area = random.Random(seed), AREAS[name]
    features = tangles(rng, area) + (scatter(seed, 30) if area == TOWN else [])
    block = block_of(features)
    x, y = point_in(rng, area)
    on_an_edge = tuple(np.average(features[0]["geometry"]["coordinates"], 0, [0.3, 0.7]))
    antipode = (x - math.copysign(180, x), -y)
    for point in [(x, y), (-x, y), on_an_edge, antipode, point_in(rng, WORLD)]:
        metres = distances_to(point, block)
        assert metres == pytest.approx(list(true_metres(point, features).values()), abs=5e-4)
        lower, upper = bounds_to(point, block)
        assert ((lower <= metres) & (metres <= upper)).all()
        # Pages read at different peers rely on this.
        assert distances_to(point, block.take(np.array([3]))) == metres[3]
        within = np.median(metres)
        limited = distances_to(point, block, within)
        assert ((limited == metres) | ((metres > within) & np.isinf(limited))).all()


@pytest.mark.parametrize(
    ("point", "text", "is_measured"),
    [
        ((0, 0), "LINESTRING (-1 1, 1 1, 1 -1)", False),
        ((0, 0), "POLYGON ((-9 -9, 9 -9, 0 19, -9 -9), (1 -2, 1 3, -3 0, -3 -2, 1 -2))", False),
        ((0, 80), "LINESTRING (0.05 79, 0.05 81)", True),
        ((180, 0), "LINESTRING (-179.999 -1, -179.999 1)", True),
        ((0, 89.999), "LINESTRING (170 89.999, 171 89.999)", True),
        ((4, 4), "POLYGON ((0 0, 4 0, 0 4, 0 0), (8 8, 9 8, 9 9, 8 8))", True),
    ],
)
def test_what_is_plainly_beyond_a_limit_is_not_measured(point, text, is_measured):
    block = block_of([feature(1, shapely.from_wkt(text))])
    expected = distances_to(point, block) if is_measured else math.inf
    assert distances_to(point, block, 1000) == expected


@pytest.mark.parametrize(
    ("radius", "vertices", "expected"), [(1, 1000, True), (1, 4000, False), (91, 4, False)]
)
def test_huge_and_outlying_geometries_are_slow_to_measure(radius, vertices, expected):
    disc = shapely.Point(0, 0).buffer(radius, quad_segs=vertices // 4)
    assert is_quick_to_measure(block_of([feature(1, disc)])) == expected


@pytest.mark.parametrize("seed", range(3))
def test_boxes_hold_what_their_bounds_say(seed):
    rng = random.Random(seed)
    for _ in range(300):
        x = rng.choice([-180, 180, 179.999, rng.uniform(-180, 180)])
        y = rng.choice([-90, 89.999, 0, rng.uniform(-90, 90)])
        metres = 10 ** rng.uniform(-1, 7.299)
        region = region_around((x, y), metres)
        bearings = np.arange(0.0, 360, 5)
        rim = ELLIPSOID.fwd(*np.broadcast_arrays(x, y, bearings, metres))[:2]
        lower, upper = rough_distances((x, y), np.column_stack(rim))
        assert lower.max() - 1e-6 <= metres <= upper.min() + 1e-6
        for place in zip(*rim, strict=True):
            assert any(box.meets(Box(*place, *place)) for box in region)

        point, (west, south, east, north) = point_in(rng, WORLD), region[0]
        lower, upper = distance_bounds(point, np.array(region[:1]))
        grid = np.meshgrid(np.linspace(west, east, 5), np.linspace(south, north, 5))
        sampled = ELLIPSOID.inv(*np.broadcast_arrays(*point, *grid))[2]
        assert lower[0] <= sampled.min() <= sampled.max() <= upper[0]
