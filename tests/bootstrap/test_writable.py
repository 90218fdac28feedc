"""`backend --writable`, over HTTP, with GDAL as the judge of the file."""

import json
import sqlite3
from contextlib import asynccontextmanager, closing

import httpx2
import numpy as np
import pyogrio
import pytest
import shapely
from pyproj import Transformer

from parcelmesh.bootstrap.backend import serve_files
from parcelmesh.cache.errors import RequestError
from support.world import feature

ITEMS = "/collections/trees/items"
HERE, THERE = shapely.Point(-8.61, 41.15), shapely.Point(-8.2, 41.5)
TOKEN = "0123456789abcdef"


def write_trees(path, crs="EPSG:4326", **options):
    point = Transformer.from_crs("OGC:CRS84", crs, always_xy=True).transform(HERE.x, HERE.y)
    columns = {
        'na"me': np.array(["oak"], object),
        "rings": np.array([3], "int16"),
        "planted": np.array(["2020-01-02"], "datetime64[D]"),
    }
    wkb = shapely.to_wkb([shapely.Point(point)])
    options |= {"geometry_type": "Point", "crs": crs, "layer": "the 'trees'"}
    pyogrio.raw.write(path, wkb, list(columns.values()), list(columns), **options)
    return path


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.delenv("PARCELMESH_WRITE_TOKEN", raising=False)
    return write_trees(tmp_path / "trees.gpkg")


@asynccontextmanager
async def client_for(path):
    async with (
        serve_files([str(path)], "127.0.0.1", 0, writable=True) as served,
        httpx2.AsyncClient(base_url=served.url, trust_env=False, verify=False) as client,
    ):
        yield client


async def contents(client):
    features = (await client.get(ITEMS)).json()["features"]
    counters = (await client.get("/collections/trees_versions/items")).json()["features"]
    return {f["id"]: f for f in features}, {c["id"]: c["properties"]["version"] for c in counters}


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:3763"])
async def test_writes_last_and_gdal_finds_them_through_the_index(tmp_path, crs):
    path = write_trees(tmp_path / "trees.gpkg", crs)
    async with client_for(path) as client:
        _, first = await contents(client)
        created = await client.post(ITEMS, json=feature("ignored", HERE, rings=7))
        assert created.status_code == 201
        url = created.headers["Location"]
        assert (await client.get(url)).json()["properties"]["rings"] == 7
        moved = feature(2, THERE, **{'na"me': "'); --", "planted": "2024-05-01"})
        assert (await client.put(url, json=moved)).status_code == 204
        assert (await client.delete(f"{ITEMS}/1")).status_code == 204
        assert (await client.options(url)).headers["Allow"].endswith("PUT, DELETE")
        features, counters = await contents(client)
    assert list(features) == [2]
    assert features[2]["properties"] == moved["properties"] | {"rings": None}
    assert features[2]["geometry"]["coordinates"] == pytest.approx([THERE.x, THERE.y], abs=1e-8)
    assert sorted(version - first[0] for version in counters.values()) == [0, 2, 3, 3]
    async with client_for(path) as client:
        assert await contents(client) == (features, counters)

    x, y = Transformer.from_crs("OGC:CRS84", crs, always_xy=True).transform(THERE.x, THERE.y)
    box = (x - 0.01, y - 0.01, x + 0.01, y + 0.01)
    assert pyogrio.raw.read(path, layer=0, bbox=box, return_fids=True)[1].tolist() == [2]
    info = pyogrio.read_info(path, layer=0)
    assert info["features"] == 1
    assert info["total_bounds"][2:] == pytest.approx((x, y))
    with closing(sqlite3.connect(path)) as database:
        index = database.execute("SELECT id, minx FROM \"rtree_the 'trees'_geom\"").fetchall()
    assert index == [(2, pytest.approx(x))]


async def test_a_refused_write_names_its_cause_and_changes_nothing(path):
    good = feature(None, HERE)
    open_ring = {"type": "Polygon", "coordinates": [[[0, 0], [1, 0], [1, 1], [0, 1]]]}
    bodies = [
        ([good], "one GeoJSON feature"),
        (feature(None, HERE, height=1), "no property 'height'"),
        (feature(None, HERE, rings="3"), "whole number of 16 bits"),
        (feature(None, HERE, rings=40_000), "whole number of 16 bits"),
        (feature(None, HERE, rings=1.5), "whole number of 16 bits"),
        (feature(None, HERE, planted="2024-02-30"), "a date"),
        (feature(None, HERE.buffer(1)), "cannot hold a Polygon"),
        (feature(None, shapely.Point(41, 181)), "not on Earth"),
        (feature(None, shapely.Point(1, 2, 3)), "two numbers"),
        (good | {"geometry": open_ring}, "not valid GeoJSON"),
        (good | {"id": 5}, "not the one in the path"),
    ]
    headers = [
        ({"Origin": "https://example.org"}, 403),
        ({"Content-Type": "text/plain"}, 415),
        ({"Content-Crs": "<http://www.opengis.net/def/crs/EPSG/0/3857>"}, 400),
        ({"If-Match": '"x"'}, 400),
    ]
    async with client_for(path) as client:
        before = await contents(client), path.read_bytes()
        for body, cause in bodies:
            reply = await client.put(f"{ITEMS}/1", json=body)
            assert reply.status_code == 400, body
            assert cause in reply.json()["description"]
        for given, status in headers:
            assert (await client.post(ITEMS, json=good, headers=given)).status_code == status
        assert (await client.delete(f"{ITEMS}/01")).status_code == 404
        assert (await client.put(f"{ITEMS}/9", json=good)).status_code == 404
        assert (await client.delete("/collections/trees_versions/items/1")).status_code == 400
        assert (await client.patch(f"{ITEMS}/1", content=json.dumps(good))).status_code == 405
        assert (await contents(client), path.read_bytes()) == before


@pytest.mark.parametrize("append", [True, False])
async def test_another_programs_write_counts_for_the_whole_world(path, append):
    async with client_for(path) as client:
        await client.post(ITEMS, json=feature(None, None))
        _, before = await contents(client)
        write_trees(path, append=append)
        features, after = await contents(client)
    assert len(features) == (3 if append else 1)
    assert after[0] == after[1] > before[0]


async def test_other_machines_need_a_token(path, monkeypatch):
    with pytest.raises(RequestError, match="PARCELMESH_WRITE_TOKEN"):
        async with serve_files([str(path)], "0.0.0.0", 0, writable=True):
            pass
    monkeypatch.setenv("PARCELMESH_WRITE_TOKEN", TOKEN)
    async with client_for(path) as client:
        for token, status in (("wrong", 401), (TOKEN, 204)):
            reply = await client.delete(f"{ITEMS}/1", headers={"Authorization": f"Bearer {token}"})
            assert reply.status_code == status
