"""A peer in front of real MapServer answers windows of Porto as the oracle does."""

import msgspec
import pytest
import shapely

from support.system.mapserver import PORTUGAL, SHAPES, MapServer
from support.system.peers import PeerProcess
from support.system.porto import bbox_text, porto_trace

WINDOWS = porto_trace(2, seed=4)
CENTRE = (-8.6150, 41.1440, -8.6100, 41.1480)


@pytest.fixture(scope="module")
def city(porto):
    texts = [msgspec.json.encode(each["geometry"]) for each in porto.features]
    return porto.features, shapely.from_geojson(texts)


@pytest.fixture
def serve(lan, postgis):
    def start(query="", **settings):
        host = lan.add_host("laptop")
        server = MapServer(host, postgis, **settings)
        return server, PeerProcess(host, "start", server.url + query, "--no-mdns")

    return start


def paths_of(geometry):
    """MapServer holds a shape as bare lines or rings, and guesses anew how they are grouped."""
    kind, coordinates = geometry["type"], geometry["coordinates"]
    if kind == "MultiPolygon":
        coordinates = [ring for polygon in coordinates for ring in polygon]
    return kind.removeprefix("Multi"), [coordinates] if kind == "LineString" else coordinates


def ask(peer, layer, window, **parameters):
    url = f"{peer.url}/collections/{layer}/items"
    reply = peer.host.get(url, bbox=bbox_text(window), limit=10_000, **parameters)
    return reply.json()["features"]


def check(city, peer, layer, window, keep=lambda _: True, **parameters):
    """Ids, geometries and typed values, against a test of every feature."""
    (features, shapes), name = city, layer.removeprefix("ms:")
    touching = shapely.intersects(shapes, shapely.box(*window))
    touching &= shapely.get_dimensions(shapes) == SHAPES[name][1]
    expected = {
        f"{name}.{each['id'][1:]}": (paths_of(each["geometry"]), each["properties"]["levels"])
        for each, touches in zip(features, touching, strict=True)
        if touches and keep(each["properties"])
    }
    answer = ask(peer, layer, window, **parameters)
    assert len(answer) == len(expected) > 0
    found = {x["id"]: (paths_of(x["geometry"]), x["properties"]["levels"]) for x in answer}
    assert found == expected


def pages_of(server):
    """The requests for features in a box, probes included."""
    return [
        each for each in server.feature_requests() if "FILTER" in each and "RESULTTYPE" not in each
    ]


@pytest.mark.parametrize(
    ("query", "layer"),
    [
        ("&SERVICE=WFS&REQUEST=GetCapabilities", "ms:points"),
        ("&SERVICE=WFS&VERSION=1.1.0&REQUEST=GetFeature&TYPENAME=lines", "lines"),
    ],
    ids=["2.0", "1.1"],
)
def test_windows_read_as_geojson_equal_the_oracle(serve, city, query, layer):
    server, peer = serve(query, geojson=True)
    for window in WINDOWS:
        check(city, peer, layer, window)
    assert "OUTPUTFORMAT" in pages_of(server)[-1]


def test_capped_gml_of_1_1_is_paged_in_the_layers_own_system(serve, city):
    server, peer = serve(
        "&VERSION=1.1.0&SERVICE=WFS", srid=PORTUGAL, wfs_srs=f"EPSG:{PORTUGAL}", wfs_maxfeatures=777
    )
    check(city, peer, "areas", CENTRE)
    assert any("STARTINDEX" in each for each in pages_of(server))
    assert {each["SRSNAME"] for each in pages_of(server)} == {f"urn:ogc:def:crs:EPSG::{PORTUGAL}"}


def test_no_page_is_lost_where_the_server_reprojects_without_saying_so(serve, city):
    server, peer = serve(srid=PORTUGAL, wfs_srs="EPSG:4326", wfs_maxfeatures=333)
    roads = {"filter": "kind = 'highway'"}
    check(city, peer, "ms:lines", CENTRE, lambda x: x["kind"] == "highway", **roads)
    check(city, peer, "ms:lines", CENTRE)
    assert any("STARTINDEX" in each for each in pages_of(server))


def test_filters_columns_and_ids_reach_the_server(serve, city):
    server, peer = serve()
    tall = {"filter": "levels >= 5 AND kind = 'building'", "properties": "levels"}
    check(
        city,
        peer,
        "ms:areas",
        CENTRE,
        lambda x: (x["levels"] or 0) >= 5 and x["kind"] == "building",
        **tall,
    )
    last = pages_of(server)[-1]
    assert "<ValueReference>levels</ValueReference>" in last["FILTER"]
    assert last["PROPERTYNAME"] == "kind,levels,msGeometry"

    area = next(each for each in city[0] if each["geometry"]["type"] == "Polygon")
    found = peer.host.get(f"{peer.url}/collections/ms:areas/items/areas.{area['id'][1:]}").json()
    assert paths_of(found["geometry"]) == paths_of(area["geometry"])
