"""Other coordinate systems, against features that are projected whole and tested one by one."""

import json
import random

import httpx2
import numpy as np
import pyproj
import pytest
import shapely
import shapely.geometry

from parcelmesh.cache.geojson import features_from
from parcelmesh.cache.sources.backend import Backend
from parcelmesh.cache.sources.files.service import FileService
from parcelmesh.gateway.app import create_app
from parcelmesh.gateway.ogc.crs import CRS84
from support.world import feature

ITEMS = "/collections/things/items"
EPSG = "http://www.opengis.net/def/crs/EPSG/0/"


def client_of(features):
    layer = features_from([json.dumps(each).encode() for each in features])
    app = create_app(Backend(FileService({"things": layer})), title="Test")
    return httpx2.AsyncClient(transport=httpx2.ASGITransport(app), base_url="http://127.0.0.1")


async def ids_in(features, bbox, crs=CRS84):
    parameters = {"bbox": ",".join(map(str, bbox)), "bbox-crs": crs, "limit": 40}
    ids, url = [], httpx2.URL(ITEMS, params=parameters)
    async with client_of(features) as client:
        while url:
            reply = await client.get(url)
            assert reply.status_code == 200, reply.text
            page = reply.json()
            ids += [each["id"] for each in page["features"]]
            url = next((link["href"] for link in page["links"] if link["rel"] == "next"), None)
    assert page["numberMatched"] == len(ids)
    return sorted(ids)


def scattered(west, south, east, north):
    rng, shapes = random.Random(4), []
    while len(shapes) < 400:
        x, y, size = rng.uniform(west, east), rng.uniform(south, north), (north - south) / 4
        ends = [(x, y), (x + rng.uniform(-size, size), y + rng.uniform(-size, size))]
        line, disc = shapely.LineString(ends), shapely.Point(x, y).buffer(rng.random() * size, 1)
        nested = shapely.GeometryCollection([shapely.MultiLineString([line])])
        shape = rng.choice([shapely.Point(x, y), line, disc, nested])
        if shapely.box(west, south, east, north).covers(shape):
            shapes.append(shape)
    return shapes


@pytest.mark.parametrize(
    ("code", "ground", "bbox"),
    [
        (3857, (-9, 41, -8, 42), (-980e3, 5040e3, -930e3, 5100e3)),
        (4326, (-9, 41, -8, 42), (41.2, -8.9, 41.5, -8.4)),
        (4258, (-9, 41, -8, 42), (41.2, -8.9, 41.5, -8.4)),
        (3035, (-10, 40, -7, 43), (2200e3, 2720e3, 2330e3, 2850e3)),  # north first, and turned
        (27700, (-8, 56, -5, 59), (70e3, 780e3, 170e3, 880e3)),  # another datum
        (3031, (-180, -90, 180, -80), (-400e3, -300e3, 200e3, 500e3)),  # round the pole
        (3832, (-180, -60, 180, 60), (0, -4e6, 9e6, 4e6)),  # over the antimeridian
        (3857, (-180, -80, 180, 80), (-30e6, -3e6, 25e6, 3e6)),  # wider than the world
        (32629, (-30, 20, 10, 60), (-9e7, 4e6, 9e7, 5e6)),  # wider than its map
    ],
)
async def test_box_gives_what_touches_it_and_no_more(code, ground, bbox):
    shapes = scattered(*ground)
    if code == 3832:  # the oracle would draw these across the map
        shapes = [s for s in shapes if not s.intersects(shapely.box(-31, -90, -29, 90))]
    move = pyproj.Transformer.from_crs("OGC:CRS84", code).transform
    dense = shapely.segmentize(shapes, (ground[3] - ground[1]) / 200)
    moved = shapely.transform(dense, move, interleaved=False)
    expected = np.flatnonzero(shapely.intersects(moved, shapely.box(*bbox))).tolist()
    assert 10 < len(expected) < len(shapes) - 10
    features = [feature(number, shape) for number, shape in enumerate(shapes)]
    assert await ids_in(features, bbox, f"{EPSG}{code}") == expected


async def test_box_of_no_size_finds_the_point_on_it_and_the_polygon_round_it():
    point = shapely.Point(-8.6, 41.1)
    ring = point.buffer(2).difference(point.buffer(1))
    shapes = [point, point.buffer(1), ring, shapely.Point(-8.6, 41.1 + 1e-8)]
    x, y = pyproj.Transformer.from_crs("OGC:CRS84", 3763).transform(-8.6, 41.1)
    features = [feature(number, shape) for number, shape in enumerate(shapes)]
    assert await ids_in(features, (x, y, x, y), "EPSG:3763") == [0, 1]


@pytest.mark.parametrize(
    ("bbox", "crs", "longitudes"),
    [
        ((170, -10, -170, 10), CRS84, [-175, 175]),
        ((-10, 170, 10, -170), "EPSG:4326", [-175, 175]),
        ((-10, 170, 10, -170), "urn:ogc:def:crs:EPSG::4258", [-175, 175]),
        ((19e6, -1e6, -19e6, 1e6), "EPSG:3857", [-175, 175]),
        ((170, -100, 200, 100), CRS84, [175]),
        ((19e6, -1e6, 22e6, 1e6), "EPSG:3857", [175]),
        ((21e6, -1e6, 22e6, 1e6), "EPSG:3857", []),
        # What GDAL makes of a box that is wholly past an edge.
        ((190, -10, 180, 10), CRS84, []),
        ((-180, -10, -190, 10), CRS84, []),
        ((-10, 95, 10, 90), CRS84, []),
    ],
)
async def test_boxes_at_the_edge_of_the_world(bbox, crs, longitudes):
    features = [feature(x, shapely.Point(x, 0)) for x in (-175, 0, 175)]
    assert await ids_in(features, bbox, crs) == longitudes


async def test_line_over_a_projections_seam_does_not_cross_its_map():
    line = feature(1, shapely.LineString([(-40, 0), (-20.01, 0)]))
    assert await ids_in([line], (-19e6, -1e6, 18e6, 1e6), "EPSG:3832") == [1]
    seam = feature(1, shapely.LineString([(-30.2, 0), (-29.9, 0)]))
    assert await ids_in([seam], (-199e5, -1e6, 199e5, 1e6), "EPSG:3832") == []


@pytest.mark.parametrize(
    ("crs", "place"),
    [(CRS84, [90, 0.0]), (f"{EPSG}4326", [0, 90]), (f"{EPSG}3857", [6378137 * np.pi / 2, 0])],
)
async def test_only_the_ground_coordinates_change(crs, place):
    def thing(position):
        parts = [
            {"type": "Point", "coordinates": [*position, 12.5]},
            {"type": "MultiLineString", "coordinates": [[position, position], []]},
        ]
        geometry = {"type": "GeometryCollection", "geometries": parts}
        properties = {"coordinates": [1, 2], "bbox": 2**70}
        return {"type": "Feature", "id": 1, "geometry": geometry, "properties": properties}

    nowhere = {"type": "Feature", "id": 2, "geometry": None, "properties": {}}
    boxed = {"bbox": [90, 0, 90, 0]}
    async with client_of([thing([90, 0]) | boxed, nowhere]) as client:
        page = await client.get(ITEMS, params={"crs": crs})
        one = await client.get(f"{ITEMS}/1", params={"crs": crs})
    expected = thing(place) | (boxed if crs == CRS84 else {})
    assert sorted(page.json()["features"], key=lambda each: each["id"]) == [expected, nowhere]
    assert one.json() == expected
    assert page.headers["content-crs"] == one.headers["content-crs"] == f"<{crs}>"


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("crs=%2Bproj=merc", "does not name"),
        ("crs=EPSG:999999", "not a known system"),
        ("crs=EPSG:4978", "not a known system"),
        ("bbox-crs=EPSG:7415", "not a known system"),
        ("crs=EPSG:32631", "reaches 93,0"),
        ("bbox-crs=EPSG:3763&bbox=5,0,1,1", "lower corner"),
        ("bbox-crs=EPSG:3857&bbox=0,0,1,inf", "finite"),
        ("bbox-crs=EPSG:3035&bbox=9e7,9e7,9.1e7,9.1e7", "nowhere on Earth"),
        ("bbox=500000,4000000,180,90", "metres"),
    ],
)
async def test_refusals_name_the_cause(query, cause):
    async with client_of([feature(1, shapely.Point(93, 0))]) as client:
        reply = await client.get(f"{ITEMS}?{query}")
    assert reply.status_code == 400
    assert cause in reply.json()["description"]
