import json
import random
from contextlib import asynccontextmanager
from urllib.parse import quote

import httpx2
import pytest
import shapely
import shapely.geometry

from parcelmesh.cache.errors import BackendError, BackendTimeoutError, UnavailableError
from parcelmesh.cache.features import Features
from parcelmesh.cache.geojson import features_from
from parcelmesh.cache.geometry.boxes import Box
from parcelmesh.cache.layers import Layer
from parcelmesh.cache.query import Origins, Page, Part, Step
from parcelmesh.cache.reuse.descriptions import EVERYTHING
from parcelmesh.cache.schema import Schema
from parcelmesh.cache.source import Origin
from parcelmesh.cache.sources.backend import Backend
from parcelmesh.cache.sources.service import Fetched
from parcelmesh.gateway.app import create_app
from parcelmesh.gateway.http.server import open_gateway
from parcelmesh.gateway.ogc.parameters import ITEMS_PARAMETERS, parse_parameters
from parcelmesh.gateway.replies import page_cache_status

ODD_NAMES = ["public.roads", "ns:Straßen & Wege", "a/b", "100%", "what?#", "%2F", "{x}", "items"]
ITEMS = "/collections/paths/items"


def make_paths(count):
    rng = random.Random(1)
    for number in range(count):
        line = [[rng.uniform(10, 11), rng.uniform(50, 51)] for _ in range(2)]
        geometry = {"type": "LineString", "coordinates": line}
        yield {"type": "Feature", "id": f"way/{number}", "geometry": geometry, "properties": {}}


PATHS = list(make_paths(1100))
ENCODED = [json.dumps(feature, separators=(",", ":")).encode() for feature in PATHS]


class ListService:
    """The same features under every name. It leaves all filtering to the caller, as it may."""

    def __init__(self, failure=None):
        self.features = features_from(ENCODED)
        self.failure = failure

    async def layers(self):
        odd = {name: Layer(name) for name in ODD_NAMES}
        return {"paths": Layer("paths", "Paths", extent=Box(10, 50, 11, 51)), **odd}

    async def schema(self, layer):
        return Schema({})

    async def fetch(self, layer, box, most, description):
        if self.failure:
            raise self.failure
        return Fetched(self.features)

    async def fetch_unplaced(self, layer):
        return Features.empty()

    async def fetch_lead(self, layer, count):
        return features_from(ENCODED[:count])

    async def find(self, layer, feature_id):
        return features_from([ENCODED[n] for n, f in enumerate(PATHS) if f["id"] == feature_id])


@asynccontextmanager
async def serving(failure=None, status=None):
    app = create_app(Backend(ListService(failure)), title="Test", status=status)
    async with (
        open_gateway(app, "127.0.0.1", 0) as port,
        httpx2.AsyncClient(base_url=f"http://127.0.0.1:{port}", trust_env=False) as client,
    ):
        yield client


@pytest.fixture
async def client():
    async with serving() as client:
        yield client


def link(document, relation):
    return next((link for link in document["links"] if link["rel"] == relation), None)


async def follow(client, document, relation):
    target = link(document, relation)
    assert target["href"].startswith(str(client.base_url))
    reply = await client.get(target["href"])
    assert (reply.status_code, reply.headers["content-type"]) == (200, target["type"])
    return reply.json()


async def read_to_the_end(client, url):
    page = (await client.get(url)).json()
    features = list(page["features"])
    while link(page, "next"):
        page = await follow(client, page, "next")
        assert page["numberReturned"] == len(page["features"]) > 0
        features += page["features"]
    return features


def by_id(features):
    return sorted(features, key=lambda feature: feature["id"])


async def test_links_lead_from_the_landing_page_to_every_layers_features(client):
    landing = (await client.get("/?f=json")).json()
    conformance = await follow(client, landing, "conformance")
    assert any(name.endswith("/conf/core") for name in conformance["conformsTo"])
    listed = (await follow(client, landing, "data"))["collections"]
    assert [layer["id"] for layer in listed] == ["paths", *ODD_NAMES]
    assert listed[0]["extent"]["spatial"]["bbox"] == [[10, 50, 11, 51]]
    for layer in listed:
        assert await follow(client, layer, "self") == layer
        assert len((await follow(client, layer, "items"))["features"]) == 1000


async def test_api_gives_the_page_size_where_qgis_and_gdal_look(client):
    api = await follow(client, (await client.get("/")).json(), "service-desc")
    limit = api["components"]["parameters"]["limit"]["schema"]
    assert (limit["default"], limit["maximum"]) == (1000, 10000)
    assert {"$ref": "#/components/parameters/limit"} in api["paths"][ITEMS]["get"]["parameters"]


async def test_every_path_in_the_api_answers(client):
    paths = (await client.get("/api")).json()["paths"]
    assert len(paths) == 4 + 7 * (1 + len(ODD_NAMES))
    for path in paths:
        assert (await client.head(path.format(featureId="way%2F7"))).status_code == 200, path


async def test_pages_of_a_box_add_up_to_the_oracle(client):
    box = shapely.box(10.1, 50.1, 10.3, 50.2)
    expected = [f for f in PATHS if shapely.geometry.shape(f["geometry"]).intersects(box)]
    found = await read_to_the_end(client, f"{ITEMS}?bbox=10.1,50.1,10.3,50.2&limit=25&f=json")
    assert len(expected) > 50
    assert by_id(found) == by_id(expected)


async def test_offset_applies_once_however_many_pages_follow(client):
    everything = await read_to_the_end(client, f"{ITEMS}?bbox=10,50,11,51&limit=400")
    assert by_id(everything) == by_id(PATHS)
    rest = await read_to_the_end(client, f"{ITEMS}?bbox=10,50,11,51&limit=400&offset=30")
    assert rest == everything[30:]


async def test_features_keep_the_bytes_that_the_backend_gave(client):
    reply = await client.get(f"{ITEMS}?bbox=10,50,0,11,51,9&limit=99999")
    assert all(encoded in reply.content for encoded in ENCODED)
    assert reply.json()["numberMatched"] == len(PATHS)
    assert reply.json()["cache"] == {"local": 0, "peers": 0, "backend": len(PATHS)}
    assert reply.headers["cache-status"] == "parcelmesh; fwd=miss"


async def test_box_past_the_edge_of_the_world_is_empty(client):
    assert await read_to_the_end(client, f"{ITEMS}?bbox=200,0,210,10") == []


async def test_one_feature(client):
    reply = await client.get(f"/collections/{quote('ns:Straßen & Wege')}/items/way%2F7")
    assert reply.content == ENCODED[7]
    assert (await client.get(reply.links["self"]["url"])).content == ENCODED[7]
    assert (await client.get(reply.links["collection"]["url"])).json()["id"] == "ns:Straßen & Wege"


@pytest.mark.parametrize(
    ("url", "status", "cause"),
    [
        (f"{ITEMS}?bbox=1,2,3", 400, "four numbers"),
        (f"{ITEMS}?bbox=", 400, "four numbers"),
        (f"{ITEMS}?bbox=1,2,3,nan", 400, "finite"),
        (f"{ITEMS}?bbox=1,4,3,2", 400, "south"),
        (f"{ITEMS}?limit=0", 400, "1 or more"),
        (f"{ITEMS}?limit=%C2%B2", 400, "1 or more"),
        (f"{ITEMS}?offset=-1", 400, "0 or more"),
        (f"{ITEMS}?limit=1&limit=2", 400, "repeated"),
        (f"{ITEMS}?cursor=nonsense", 400, "cursor"),
        (f"{ITEMS}?f=html", 400, "f=json"),
        (f"{ITEMS}?sortby=name", 400, "'sortby' is not supported"),
        ("/collections?bbox=1,2,3,4", 400, "'bbox' is not supported"),
        ("/collections/lakes", 404, "paths"),
        ("/collections/lakes/items", 404, "paths"),
        ("/collections/lakes/items?depth=3", 404, "paths"),
        ("/collections/lakes/queryables", 404, "paths"),
        ("/collections/%FF/items/1", 404, "paths"),
        (f"{ITEMS}/node%2F1", 404, "no feature 'node/1'"),
        ("/status", 404, "not a peer"),
        ("/wfs", 404, "/collections"),
    ],
)
async def test_wrong_request_gets_a_sentence(client, url, status, cause):
    reply = await client.get(url)
    assert (reply.status_code, reply.headers["content-type"]) == (status, "application/json")
    assert cause in reply.json()["description"]


@pytest.mark.parametrize(
    ("text", "limit"), [("10000", 10000), ("10001", 10000), ("9" * 5000, 10000), ("0" * 9 + "7", 7)]
)
def test_limit_is_clamped(text, limit):
    assert parse_parameters([("limit", text)], ITEMS_PARAMETERS) == ({"limit": limit}, {})


@pytest.mark.parametrize(
    ("failure", "status"),
    [
        (BackendError("The reason."), 502),
        (UnavailableError("The reason."), 503),
        (BackendTimeoutError("The reason."), 504),
        (ExceptionGroup("", [ExceptionGroup("", [BackendError("The reason.")])]), 502),
    ],
)
async def test_backend_failure_is_never_an_empty_answer(failure, status):
    async with serving(failure) as client:
        reply = await client.get(f"{ITEMS}?bbox=10,50,11,51")
    assert (reply.status_code, reply.json()["description"]) == (status, "The reason.")


async def test_bug_is_logged_and_its_text_stays_out_of_the_reply(caplog):
    async with serving(KeyError("private detail")) as client:
        reply = await client.get(f"{ITEMS}?bbox=10,50,11,51")
        assert (await client.get("/")).status_code == 200
    assert reply.status_code == 500
    assert "private detail" not in reply.json()["description"]
    assert "private detail" in caplog.text


async def test_no_method_writes(client):
    assert (await client.options(ITEMS)).headers["allow"] == "GET, HEAD, OPTIONS"
    assert (await client.post(ITEMS, json=PATHS[0])).status_code == 405


async def test_status_is_asked_for_on_each_request():
    reports = iter([{"id": "a", "peers": []}, {"id": "a", "peers": [{"id": "b"}]}])
    async with serving(status=lambda: next(reports)) as client:
        assert (await client.get("/status")).json()["peers"] == []
        assert (await client.get("/status/")).json()["peers"] == [{"id": "b"}]


@pytest.mark.parametrize(
    ("origins", "used", "header"),
    [
        (Origins(local=1), [Origin.LOCAL], "parcelmesh; hit; detail=local"),
        (Origins(local=1), [Origin.LOCAL, Origin.PEERS], "parcelmesh; hit; detail=peers"),
        (Origins(peers=1), [Origin.PEERS, Origin.BACKEND], "parcelmesh; fwd=partial"),
        (Origins(), [Origin.PEERS, Origin.BACKEND], "parcelmesh; fwd=miss"),
    ],
)
def test_cache_status(origins, used, header):
    part = Part(None, EVERYTHING, [Step(origin, None, None, 0) for origin in used])
    page = Page(Features.empty(), origins, [part], matched=None, cursor=None)
    assert page_cache_status(page) == header
