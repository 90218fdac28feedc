"""Filters, columns and nearness as HTTP carries them."""

import http.client
import json
from contextlib import asynccontextmanager, closing
from urllib.parse import urlencode

import httpx2
import pyproj
import pytest
import shapely
import trio
from msgspec.structs import replace

from parcelmesh.cache.errors import BackendError
from parcelmesh.cache.filters.limits import MAX_CHARACTERS
from parcelmesh.cache.geojson import features_from
from parcelmesh.cache.schema import Hierarchy
from parcelmesh.cache.sources.backend import Backend
from parcelmesh.cache.sources.files.service import FileService
from parcelmesh.cache.sources.opening import remote_service
from parcelmesh.gateway.app import create_app
from parcelmesh.gateway.http.server import open_gateway
from parcelmesh.gateway.ogc.crs import CRS84
from parcelmesh.gateway.ogc.describing import MAX_DESCRIBED_LAYERS
from parcelmesh.gateway.ogc.documents import OGC_RELATIONS
from support.world import feature

ITEMS = "/collections/shops/items"
AWKWARD = "a&b=c + 100% 'é' #?"
SHOPS = [
    feature(
        number,
        shapely.Point(10 + number / 10_000, 50),
        kind=("food", "craft")[number % 2],
        name=AWKWARD if number % 3 == 0 else f"shop {number}",
        levels=number % 7,
        opened=f"{2000 + number % 20}-01-01T00:00:00Z",
        radius=1.5,
        tags=[],
    )
    for number in range(1200)
]


class Shops(FileService):
    def __init__(self, layers=("shops",), count=None):
        features = features_from([json.dumps(shop).encode() for shop in SHOPS[:count]])
        super().__init__(dict.fromkeys(layers, features))
        self.described = []

    async def schema(self, layer):
        self.described.append(layer)
        if layer == "broken":
            raise BackendError("The reason.")
        if layer == "silent":
            await trio.sleep_forever()
        return replace(await super().schema(layer), time=("opened",), types=Hierarchy(("kind",)))


@pytest.fixture(scope="module")
def shops():
    return Shops()


@asynccontextmanager
async def client_of(source):
    async with (
        open_gateway(create_app(source, title="Test"), "127.0.0.1", 0) as port,
        httpx2.AsyncClient(base_url=f"http://127.0.0.1:{port}", trust_env=False) as client,
    ):
        yield client


@pytest.fixture
async def client(shops):
    async with client_of(Backend(shops)) as client:
        yield client


async def pages_of(client, parameters):
    pages, url = [], f"{ITEMS}?{urlencode(parameters)}"
    while url:
        reply = await client.get(url)
        assert reply.status_code == 200, reply.text
        pages.append(reply.json())
        url = next((link["href"] for link in pages[-1]["links"] if link["rel"] == "next"), None)
    return pages


def joined(pages, member):
    return [each for page in pages for each in page[member]]


async def declared_parameters(source):
    """The names that the OpenAPI document gives for each layer's items."""
    transport = httpx2.ASGITransport(create_app(source, title="Test"))
    async with httpx2.AsyncClient(transport=transport, base_url="http://127.0.0.1") as client:
        api = (await client.get("/api")).json()
    shared = {f"#/components/parameters/{k}": v for k, v in api["components"]["parameters"].items()}
    return {
        path.split("/")[2]: [
            shared.get(each.get("$ref"), each)["name"] for each in item["get"]["parameters"]
        ]
        for path, item in api["paths"].items()
        if path.endswith("/items")
    }


JSON_FILTER = json.dumps({"op": ">", "args": [{"property": "levels"}, 4]})


@pytest.mark.parametrize(
    ("parameters", "holds"),
    [
        ({"filter": "levels > 4", "filter-crs": CRS84}, lambda p: p["levels"] > 4),
        ({"filter": JSON_FILTER, "filter-lang": "cql2-json"}, lambda p: p["levels"] > 4),
        ({"name": AWKWARD, "levels": 2}, lambda p: (p["name"], p["levels"]) == (AWKWARD, 2)),
        ({"datetime": "2017-06-01T00:00:00+02:00/.."}, lambda p: p["opened"] > "2018"),
        ({"datetime": "0000-01-01T00:00:00Z/2002-06-01"}, lambda p: p["opened"] < "2003"),
        ({"types": "food,toys"}, lambda p: p["kind"] == "food"),
    ],
)
async def test_every_page_keeps_to_the_condition(client, parameters, holds):
    pages = await pages_of(client, {**parameters, "limit": 50})
    assert len(pages) > 1
    found = sorted(joined(pages, "features"), key=lambda shop: shop["id"])
    assert found == [shop for shop in SHOPS if holds(shop["properties"])]


@pytest.mark.parametrize("names", [[], ["levels", "kind"]])
async def test_every_page_has_only_the_chosen_properties(client, names):
    pages = await pages_of(client, {"properties": ",".join(names), "limit": 500})
    shown = {shop["id"]: shop["properties"] for shop in joined(pages, "features")}
    assert shown == {shop["id"]: {n: shop["properties"][n] for n in names} for shop in SHOPS}


@pytest.mark.parametrize(
    ("parameters", "sizes"),
    [({"k": 1100}, [1100]), ({"k": 5, "limit": 3}, [3, 2]), ({"radius": 25, "limit": 3}, [3, 1])],
)
async def test_nearest_come_in_order_with_their_metres(client, parameters, sizes):
    pages = await pages_of(client, {"near": "10,50", **parameters})
    assert [len(page["features"]) for page in pages] == sizes
    assert joined(pages, "features") == SHOPS[: sum(sizes)]
    points = [shop["geometry"]["coordinates"] for shop in SHOPS[: sum(sizes)]]
    metres = [pyproj.Geod(ellps="WGS84").inv(10, 50, *point)[2] for point in points]
    assert joined(pages, "distances") == pytest.approx(metres, abs=0.01)


async def test_plan_shows_on_request_what_the_backend_was_asked(client):
    box = [10, 49.99, 10.001, 50.01]
    asked = {"bbox": ",".join(map(str, box)), "filter": "levels < 2", "properties": "name"}
    async with client_of(Backend(remote_service(client, client.base_url))) as front:
        [plain] = await pages_of(front, asked)
        [page] = await pages_of(front, {**asked, "explain": "true"})
    assert not plain.keys() & {"plan", "distances"}
    [part] = page["plan"]
    steps = part.pop("steps")
    assert part == {"region": [box], "selects": "(levels < 2)", "columns": ["levels", "name"]}
    assert sum(step.pop("features") for step in steps) >= len(page["features"]) > 0
    for step in steps:
        assert shapely.box(*step["request"].pop("bbox")).intersects(shapely.box(*box))
        request = {"filter": "(levels < 2)", "properties": ["levels", "name"]}
        assert step == {"origin": "backend", "peer": None, "request": request}


@pytest.mark.parametrize(
    ("characters", "status"),
    [(MAX_CHARACTERS, 200), (MAX_CHARACTERS + 1, 400), (2 * MAX_CHARACTERS, 414)],
)
async def test_longest_filter_fits_a_request(client, characters, status):
    text = "name <> '".ljust(characters - 1, "\N{WORLD MAP}") + "'"

    def get():  # httpx2 takes no address this long
        with closing(http.client.HTTPConnection("127.0.0.1", client.base_url.port)) as connection:
            connection.request("GET", f"{ITEMS}?{urlencode({'filter': text})}")
            reply = connection.getresponse()
            return reply.status, json.load(reply)

    found, body = await trio.to_thread.run_sync(get)
    assert found == status
    if status == 200:
        assert body["numberReturned"] == 1000
    else:
        assert f"{MAX_CHARACTERS:,} characters" in body["description"]


@pytest.mark.parametrize("resource", ["queryables", "schema"])
async def test_layer_links_to_its_columns(client, resource):
    links = (await client.get("/collections/shops")).json()["links"]
    [link] = [link for link in links if link["rel"] == f"{OGC_RELATIONS}/{resource}"]
    reply = await client.get(link["href"])
    assert reply.headers["content-type"] == link["type"] == "application/schema+json"
    assert reply.json()["$id"] == link["href"]
    columns = reply.json()["properties"]
    assert [column.pop("x-ogc-propertySeq") for column in columns.values()] == list(range(1, 8))
    assert columns == {
        "kind": {"type": "string"},
        "name": {"type": "string"},
        "levels": {"type": "integer"},
        "opened": {"type": "string", "format": "date-time", "x-ogc-role": "primary-instant"},
        "radius": {"type": "number"},
        "tags": {"type": ["string", "number", "boolean", "array", "object"]},
        "geometry": {"format": "geometry-point", "x-ogc-role": "primary-geometry"},
    }


async def test_api_declares_the_properties_that_it_can_learn_at_once(autojump_clock):
    names = await declared_parameters(Backend(Shops(["shops", "broken", "silent"], count=3)))
    assert {"filter", "kind", "name", "levels", "opened"} <= set(names["shops"])
    assert "radius" not in names["shops"]  # GDAL would send it to test the property
    assert names["broken"] == names["silent"]
    assert {"radius", "property-values"} <= set(names["broken"])


async def test_api_of_many_layers_asks_for_no_schema():
    service = Shops([f"layer{number}" for number in range(MAX_DESCRIBED_LAYERS + 1)], count=3)
    assert "property-values" in (await declared_parameters(Backend(service)))["layer0"]
    assert service.described == []


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("height=3", "explain, f; or a property: kind, name, levels, opened, tags."),
        ("levels=1&levels=2", "repeated"),
        ("levels=many", "many"),
        ("filter=", "filter"),
        ("filter=height>3", "levels"),
        ("filter=levels>3&filter-lang=cql-text", "filter-lang=cql2-json"),
        ("filter=levels>3&filter-crs=EPSG:3857", "CRS84"),
        ("datetime=yesterday", "yesterday"),
        ("properties=height", "levels"),
        ("types=", "empty"),
        ("types=food,", "empty"),
        ("near=10&k=1", "LON,LAT"),
        ("near=nan,50&k=1", "LON,LAT"),
        ("near=10,50", "k, radius"),
        ("radius=1.5", "near="),
        ("near=10,50&k=0", "1 or more"),
        ("near=10,50&k=10001", "10,000"),
        ("near=10,50&radius=5km", "metres"),
        ("near=10,50&radius=-1", "metres"),
        ("explain=yes", "explain=true"),
    ],
)
async def test_wrong_query_gets_a_sentence(client, query, cause):
    reply = await client.get(f"{ITEMS}?{query}")
    assert reply.status_code == 400
    assert cause in reply.json()["description"]
