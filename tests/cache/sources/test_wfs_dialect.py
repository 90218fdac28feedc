import json
import random
from urllib.parse import quote

import httpx2
import pytest
from pyproj import Transformer

from parcelmesh.cache.errors import BackendError
from parcelmesh.cache.filters.expressions import Call, Literal, Property
from parcelmesh.cache.geometry.boxes import WORLD, Box
from parcelmesh.cache.reuse.descriptions import Attribute, Description
from parcelmesh.cache.reuse.values import Values
from parcelmesh.cache.sources.wfs.dialect import recognises
from parcelmesh.cache.sources.wfs.fes import can_write
from support.scripted_wfs import HOME, ScriptedWfs, report

LAYER = "t:spots"
BOX = Box(-8.9, 41.1, -8.3, 41.7)
AWKWARD = "</Literal> & (O'Brien)"
QGIS = {"version": "1.1.0", "label": "EPSG:4326"}


def scattered(count=60):
    rng, names = random.Random(1), ["Sé", AWKWARD, None]
    return [
        {"x": round(rng.uniform(-9, -8), 7), "y": round(rng.uniform(41, 42), 7)}
        | {"name": names[n % 3], "n": n}
        for n in range(count)
    ]


def inside(spots, box=BOX):
    return [x for x in spots if box.west <= x["x"] <= box.east and box.south <= x["y"] <= box.north]


def spots_of(features):
    decoded = map(json.loads, features.encoded)
    spots = [
        dict(zip("xy", each["geometry"]["coordinates"], strict=True)) | each["properties"]
        for each in decoded
    ]
    return sorted(spots, key=lambda spot: spot["n"])


async def fetched(service, box=BOX):
    return spots_of((await service.fetch(LAYER, box, None)).features)


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        (HOME, True),
        ("http://a.test/x?Service=wfs", True),
        ("http://a.test/cgi-bin/mapserv.exe?map=a", True),
        ("http://a.test/collections/wfs", False),
        ("http://a.test/ogc", False),
    ],
)
def test_addresses_are_recognised(url, expected):
    assert recognises(httpx2.URL(url)) == expected


@pytest.mark.parametrize(
    ("url", "layers"),
    [
        ("http://maps.test/bare?map=/a%20b", 2),
        (f"{HOME}?map=/a%20b&service=WMS&request=GetCapabilities&version=1.3.0", 2),
        (f"{HOME}?map=/a%20b&version=1.0.0&request=GetFeature&typeName=spots&maxFeatures=5", 1),
        (f"{HOME}?map=/a%20b&TYPENAMES=t:spots&bbox=0,0,1,1&outputFormat=csv&startIndex=9", 1),
    ],
)
async def test_any_pasted_address_leads_to_whole_layers(url, layers):
    server = ScriptedWfs(scattered())
    service = server.service(url)
    assert list(await service.layers()) == [LAYER, "t:others"][:layers]
    assert await fetched(service, None) == server.spots
    assert {asked["MAP"] for asked in server.requests} == {"/a b"}


async def test_an_unknown_type_and_an_old_version_are_named():
    with pytest.raises(BackendError, match="no feature type 'roads'"):
        await ScriptedWfs([]).service(f"{HOME}?typename=roads").layers()
    with pytest.raises(BackendError, match=r"version 2\.0 or 1\.1"):
        await ScriptedWfs([], version="1.0.0").service().layers()


@pytest.mark.parametrize("reads_north_first", [True, False])
@pytest.mark.parametrize(
    "manner",
    [
        {},
        {"writes_north_first": False, "extent": "-9 41,-8 42"},
        {"writes_north_first": False, "crs": "EPSG:4326"},
        {"writes_north_first": False, "json_decimals": 6, **QGIS},
        {"json_decimals": 7, "extent": "41 -9,42 -8"},
        QGIS,
    ],
    ids=["standard", "by-extent", "by-name", "by-geojson", "swapped-extent", "mislabelled"],
)
async def test_axis_order_is_found_for_boxes_and_for_replies(manner, reads_north_first):
    server = ScriptedWfs(scattered(), reads_north_first=reads_north_first, **manner)
    assert await fetched(server.service()) == inside(server.spots)


@pytest.mark.parametrize(("decimals", "is_used"), [(7, True), (4, False)])
async def test_geojson_is_used_unless_it_rounds(decimals, is_used):
    server = ScriptedWfs(scattered(), json_decimals=decimals)
    features = (await server.service().fetch(LAYER, WORLD, None)).features
    pages = [asked for asked in server.requests if asked.get("COUNT") == "10000"]
    assert {"OUTPUTFORMAT" in asked for asked in pages} == {is_used}
    from_gml = (await ScriptedWfs(scattered()).service().fetch(LAYER, WORLD, None)).features
    assert sorted(features.encoded) == sorted(from_gml.encoded)


@pytest.mark.parametrize(
    ("code", "north_first", "manner"),
    [(3763, False, {"cap": 10}), (3763, False, {"cap": 10, "version": "1.1.0"}), (3035, True, {})],
)
async def test_a_projected_layer_is_asked_in_its_own_system(code, north_first, manner):
    spots, project = scattered(), Transformer.from_crs(4326, code, always_xy=True).transform
    stored = [x | dict(zip("xy", project(x["x"], x["y"]), strict=True)) for x in spots]
    orders = {"reads_north_first": north_first, "writes_north_first": north_first}
    service = ScriptedWfs(stored, crs=f"urn:ogc:def:crs:EPSG::{code}", **orders, **manner).service()
    for box in (BOX, WORLD, Box(-60, 41.5, 40, 80), Box(170, -50, 175, -45)):
        found = inside(await fetched(service, box), box)
        assert found == [pytest.approx(spot, abs=1e-7) for spot in inside(spots, box)]


async def test_a_reply_in_another_system_than_was_asked_for_is_refused():
    with pytest.raises(BackendError, match="EPSG:3857"):
        await fetched(ScriptedWfs(scattered(), label="EPSG:3857").service())


@pytest.mark.parametrize("manner", [{"cap": 10}, {"cap": 7, **QGIS}, {"cap": 10, "has_key": False}])
async def test_capped_pages_and_counts_still_give_the_whole_answer(manner):
    server = ScriptedWfs(scattered(), **manner)
    assert await fetched(server.service()) == inside(server.spots)


async def test_a_pile_without_a_key_is_paged_in_order_and_keeps_its_ids():
    pile = [spot | {"x": -8.5, "y": 41.5} for spot in scattered(25)]
    server = ScriptedWfs(pile, cap=10, has_key=False)
    first, again = [(await server.service().fetch(LAYER, BOX, None)).features for _ in range(2)]
    assert spots_of(first) == pile
    assert set(first.keys) == set(again.keys)
    assert any("SORTBY" in asked for asked in server.requests)


async def test_a_layer_that_was_empty_is_probed_once_it_has_features():
    server = ScriptedWfs([], reads_north_first=False)
    service = server.service()
    assert await fetched(service) == []
    server.spots = scattered()
    assert await fetched(service) == inside(server.spots)


END = "</FeatureCollection>"


@pytest.mark.parametrize(
    ("status", "spoil", "cause"),
    [
        (200, lambda _: report("disk full"), "disk full"),
        (400, lambda _: report("disk full"), "disk full"),
        (200, lambda text: text.replace(END, report("disk full") + END), "disk full"),
        (200, lambda text: text[:300] + '<?xml version="1.0"?>' + report("disk full"), "disk full"),
        (200, lambda text: text.removesuffix(END), "broken XML"),
        (200, lambda text: text.replace('numberReturned="', 'numberReturned="9'), "announced"),
        (200, lambda _: "<!DOCTYPE html><html></html>", "web page"),
    ],
)
async def test_a_failed_reply_is_an_error_that_names_the_cause(status, spoil, cause):
    server = ScriptedWfs(scattered(9))
    service = server.service()
    await fetched(service)
    server.spoil = lambda text: httpx2.Response(status, text=spoil(text))
    with pytest.raises(BackendError, match=cause):
        await fetched(service)


async def test_a_feature_is_found_by_id():
    server = ScriptedWfs(scattered())
    service = server.service()
    assert spots_of(await service.find(LAYER, "spots.7")) == [server.spots[7]]
    assert not len(await service.find(LAYER, "spots.777"))
    assert not len(await service.find(LAYER, "spots.1,spots.2"))


async def test_a_filter_and_columns_go_to_the_server_with_the_box_inside():
    server = ScriptedWfs(scattered())
    wanted = Description((((Attribute("name", "string"), Values.among([AWKWARD])),),), ("name",))
    features, description = await server.service().fetch(LAYER, BOX, None, wanted)
    assert description == wanted
    found = {each["id"]: each["properties"] for each in map(json.loads, features.encoded)}
    expected = [spot["n"] for spot in inside(server.spots) if spot["name"] == AWKWARD]
    assert found == {f"spots.{n}": {"name": AWKWARD} for n in expected}
    assert any(asked.get("PROPERTYNAME") == "name,geom" for asked in server.requests)


@pytest.mark.parametrize(
    ("operator", "value", "operators", "expected"),
    [
        ("=", "a", {"="}, True),
        ("=", "a ", {"="}, False),
        ("<", 3, {"="}, False),
        ("<>", "a", {"<>", "isnull"}, True),
        ("<>", "a", {"<>"}, False),
        ("like", "a%", {"like"}, True),
        ("like", "a+%", {"like"}, False),
    ],
)
def test_only_tests_that_the_server_reads_as_we_do_are_sent(operator, value, operators, expected):
    test = Call(operator, (Property("name", "any"), Literal(value)))
    assert can_write(test, frozenset(operators)) == expected


OWN_FILTER = (
    '<f:Filter xmlns:f="http://www.opengis.net/fes/2.0"><f:PropertyIsLessThan><f:ValueReference>n'
    "</f:ValueReference><f:Literal>30</f:Literal></f:PropertyIsLessThan></f:Filter>"
)


@pytest.mark.parametrize("own", ["cql_filter=n%3C30", f"FILTER={quote(OWN_FILTER)}"])
async def test_a_filter_in_the_address_is_part_of_the_layer(own):
    server = ScriptedWfs(scattered())
    assert await fetched(server.service(f"{HOME}?{own}")) == inside(server.spots[:30])


@pytest.mark.parametrize("manner", [{}, {"json_decimals": 9}])
@pytest.mark.parametrize("spoil", [lambda text: text[:-99], lambda _: "<html>Busy</html>"])
async def test_pages_shrink_where_long_ones_come_broken(manner, spoil):
    server = ScriptedWfs(scattered(150), **manner)
    server.spoil = lambda text: httpx2.Response(
        200, text=spoil(text) if text.count("spots.") > 60 else text
    )
    assert await fetched(server.service(), WORLD) == server.spots
