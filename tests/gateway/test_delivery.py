"""Counts, validators, compression and other origins."""

import json

import httpx2
import pytest
import shapely
import trio
from msgspec.structs import replace

from parcelmesh.cache.errors import RequestError
from parcelmesh.cache.geojson import features_from
from parcelmesh.cache.source import Origin
from parcelmesh.cache.sources.backend import Backend
from parcelmesh.cache.sources.files.service import FileService
from parcelmesh.gateway.app import create_app
from parcelmesh.gateway.ogc.describing import RETRY_SECONDS
from support.world import feature

ITEMS = "/collections/l0/items"
POINTS = [json.dumps(feature(n, shapely.Point(n / 100, 0), n=n)).encode() for n in range(900)]


class Points(Backend):
    def __init__(self, count=None, layers=1, seconds=0):
        names = [f"l{number}" for number in range(layers)]
        super().__init__(FileService(dict.fromkeys(names, features_from(POINTS))))
        self.count, self.seconds, self.described, self.origin = count, seconds, [], Origin.BACKEND

    async def schema(self, layer):
        self.described.append(layer)
        await trio.sleep(self.seconds)
        return replace(await super().schema(layer), count=self.count)

    async def read(self, want):
        bundles = await super().read(want)
        return [type(each)(each.features, (), self.origin) for each in bundles]


def client_of(source, address="127.0.0.1", **options):
    app = create_app(source, title="Test", **options)
    transport = httpx2.ASGITransport(app, client=(address, 1))
    return httpx2.AsyncClient(transport=transport, base_url="http://127.0.0.1")


@pytest.mark.parametrize(
    ("count", "query", "matched"),
    [
        (900, "limit=10&properties=n&crs=EPSG:4326", 900),
        (None, "limit=10", None),
        (7, "limit=10", None),
        (901, "limit=1000", 900),
        (900, "limit=10&n=5", 1),
        (900, "limit=10&bbox=0,0,0.2,0", 21),
    ],
)
async def test_layers_count_stands_only_for_the_whole_layer(count, query, matched):
    async with client_of(Points(count)) as client:
        assert (await client.get(f"{ITEMS}?{query}")).json().get("numberMatched") == matched
        assert (await client.get("/collections/l0")).json().get("itemCount") == count


async def test_slow_schema_holds_up_one_request_only(autojump_clock):
    source = Points(900, seconds=30)
    async with client_of(source) as client:
        for path in ("/api", "/collections/l0", f"{ITEMS}?limit=10"):
            assert (await client.get(path)).status_code == 200
        assert source.described == ["l0"]
        source.seconds = 0
        await trio.sleep(RETRY_SECONDS)
        assert (await client.get("/collections/l0")).json()["itemCount"] == 900


async def test_of_many_layers_only_the_opened_one_is_described():
    source = Points(layers=300)
    async with client_of(source) as client:
        for path in ("/collections", "/api", "/collections/l7/feature.xsd"):
            await client.get(path)
        paths = (await client.get("/api")).json()["paths"]
    assert set(source.described) == {"l7"}
    parameters = paths["/collections/l7/items"]["get"]["parameters"]
    assert "n" in [each.get("name") for each in parameters]


async def test_tag_follows_the_features_and_not_their_origin():
    source = Points()
    async with client_of(source) as client:
        first = await client.get(ITEMS)
        source.origin = Origin.PEERS
        held = {"If-None-Match": f'"other", {first.headers["etag"]}'}
        again = await client.get(ITEMS, headers=held)
        assert (again.status_code, again.content) == (304, b"")
        assert again.headers["etag"] == first.headers["etag"]
        assert (await client.get(ITEMS)).json()["cache"] != first.json()["cache"]
        for change in ("crs=EPSG:4326", "properties=", "limit=899", "explain=true"):
            assert (await client.get(f"{ITEMS}?{change}", headers=held)).status_code == 200


@pytest.mark.parametrize(
    ("address", "accepted", "encoding"),
    [
        ("192.0.2.1", "br, GZIP;q=0.5", "gzip"),
        ("192.0.2.1", "gzip;q=0.0, br", None),
        ("192.0.2.1", "identity", None),
        ("127.0.0.1", "gzip", None),
        ("::1", "gzip", None),
    ],
)
async def test_gzip_is_for_other_machines_that_accept_it(address, accepted, encoding):
    async with client_of(Points(), address) as client:
        reply = await client.get(ITEMS, headers={"Accept-Encoding": accepted})
    assert reply.headers.get("content-encoding") == encoding
    assert (int(reply.headers["content-length"]) < len(reply.content) / 3) == bool(encoding)
    assert len(reply.json()["features"]) == len(POINTS)


@pytest.mark.parametrize(
    ("named", "origin", "allowed"),
    [
        (["HTTPS://Maps.example:443/"], "https://maps.example", True),
        (["https://maps.example"], "https://maps.example:8443", False),
        ([], "https://maps.example", False),
    ],
)
async def test_only_named_origins_may_read(named, origin, allowed):
    asking = {"Origin": origin, "Access-Control-Request-Method": "GET"}
    async with client_of(Points(), cors_origins=named) as client:
        for method, path in (("GET", ITEMS), ("GET", "/nothing"), ("OPTIONS", ITEMS)):
            headers = (await client.request(method, path, headers=asking)).headers
            assert headers.get("access-control-allow-origin") == (origin if allowed else None)


@pytest.mark.parametrize("text", ["*", "null", "maps.example", "https://maps.example/page"])
def test_origin_must_be_one_site(text):
    with pytest.raises(RequestError, match="not a web origin"):
        create_app(Points(), title="Test", cors_origins=[text])
