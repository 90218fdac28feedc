import random
from urllib.parse import urlencode

import httpx2
import pytest
import shapely.geometry

from parcelmesh.cache.errors import BackendError, RequestError
from parcelmesh.cache.geometry.boxes import Box
from parcelmesh.cache.sources.opening import remote_service
from support.overpass_server import OverpassServer, node, relation, way
from support.scripted_server import decoded


def service_of(server, selector="[kind]", **others):
    def answer(request):
        assert not request.url.query
        status, body = server.answer(request.content)
        return httpx2.Response(status, content=body)

    return service_with(answer, urlencode({"layer": f"things:{selector}", **others}))


def service_with(answer, query):
    client = httpx2.AsyncClient(transport=httpx2.MockTransport(answer))
    return remote_service(client, httpx2.URL(f"http://osm.test/api/interpreter?{query}"))


async def ids_in(service, box):
    return sorted(f["id"] for f in decoded((await service.fetch("things", box, None)).features))


async def geometry_of(element):
    service = service_of(OverpassServer([element]))
    (found,) = decoded(await service.find("things", f"{element['type']}/{element['id']}"))
    return found["geometry"]


def square(low, high):
    return [[low, low], [high, low], [high, high], [low, high], [low, low]]


def scattered(count):
    rng = random.Random(1)
    return [node(1 + n, rng.random() + 20, rng.random(), kind="x") for n in range(count)]


@pytest.mark.parametrize(
    ("selector", "expected"),
    [
        ("[amenity=cafe]", ["node/1", "node/2", "way/1"]),
        ("node [ amenity = cafe ] [name]", ["node/1"]),
        ("way[amenity]", ["way/1"]),
        ("node[amenity][!name]", ["node/2"]),
        ("[amenity!=cafe][addr:street]", ["node/3"]),
        (r"""[name~"^são \w",i]""", ["node/1"]),
        (r"""[name='a"];out;\\']""", ["node/3"]),
    ],
)
async def test_selectors_select(selector, expected):
    elements = [
        node(1, 20, 1, amenity="cafe", name="São Bento"),
        node(2, 20, 1, amenity="cafe"),
        node(3, 20, 1, amenity="bar", name='a"];out;\\', **{"addr:street": "A"}),
        node(4, 1, 20, amenity="cafe"),
        way(1, [(19, 1), (23, 1)], amenity="cafe"),
    ]
    service = service_of(OverpassServer(elements), selector)
    assert await ids_in(service, Box(19.5, 0, 21, 2)) == expected


@pytest.mark.parametrize(
    "layers",
    [
        [],
        ["[amenity]"],
        ["a:node"],
        ["a:area[name]"],
        ["a:[amenity];out;"],
        ["a:[name=São Bento]"],
        ["a:[name=x,i]"],
        ['a:[name="x]'],
        ["a:[!name]"],
        ["a:[x]", "a:[y]"],
    ],
)
async def test_a_bad_layer_is_refused_with_an_example_and_no_request(layers):
    with pytest.raises(RequestError, match="layer=cafes:node"):
        await service_with(None, urlencode({"layer": layers}, doseq=True)).layers()


async def test_areas_that_enclose_the_box_are_found():
    ring = [(square(0, 0.2), "outer")]
    elements = [
        way(1, square(0, 0.2), kind="x", landuse="forest"),
        way(2, square(0, 0.2), landuse="forest"),
        relation(1, [(square(-9, 9), "outer")], kind="x", type="boundary", name="Far"),
        relation(2, ring, kind="x", type="multipolygon"),
        relation(3, ring, type="multipolygon"),
        relation(4, [([(0, 0.3), (0.2, 0.3), (0, 0.4), (0, 0.3)], "")], kind="x", type="boundary"),
    ]
    found = await ids_in(service_of(OverpassServer(elements)), Box(0.09, 0.09, 0.11, 0.11))
    assert found == ["relation/1", "relation/2", "way/1"]


@pytest.mark.parametrize(
    ("tags", "kind"),
    [
        ({"building": "yes"}, "Polygon"),
        ({"building": "no"}, "LineString"),
        ({"highway": "pedestrian"}, "LineString"),
        ({"highway": "pedestrian", "area": "yes"}, "Polygon"),
        ({"leisure": "track", "area": "no"}, "LineString"),
        ({"natural": "coastline"}, "LineString"),
        ({"waterway": "dock"}, "Polygon"),
    ],
)
async def test_tags_decide_whether_a_closed_way_is_an_area(tags, kind):
    assert (await geometry_of(way(1, square(0, 1), kind="x", **tags)))["type"] == kind


@pytest.mark.parametrize("seed", range(12))
async def test_multipolygons_are_assembled_from_any_order_direction_and_roles(seed):
    rng = random.Random(seed)
    rings = [square(0, 9), square(1, 8), square(2, 7), square(3, 4), square(9, 11)]
    pieces = [piece for ring in rings[:-1] for piece in (ring[:2], ring[1:4], ring[3:])]
    pieces.append(rings[-1])
    rng.shuffle(pieces)
    members = [(p[:: rng.choice([1, -1])], rng.choice(["", "inner", "outer"])) for p in pieces]
    found = await geometry_of(relation(1, members, kind="x", type="multipolygon"))
    expected = shapely.MultiPolygon(
        [(rings[0], rings[1:2]), (rings[2], rings[3:4]), (rings[4], [])]
    )
    assert shapely.geometry.shape(found).normalize() == expected.normalize()


async def test_broken_elements_keep_what_geometry_they_have():
    lines = [square(0, 1), square(2, 3)[:-1]]
    unclosed = relation(1, [(line, "outer") for line in lines], kind="x", type="multipolygon")
    assert await geometry_of(unclosed) == {"type": "MultiLineString", "coordinates": lines}
    gapped = await geometry_of(way(1, [(0, 0), None, (1, 1), (2, 2)], kind="x", building="yes"))
    assert shapely.geometry.shape(gapped).wkt == (
        "GEOMETRYCOLLECTION (POINT (0 0), LINESTRING (1 1, 2 2))"
    )
    assert await geometry_of(relation(1, [], kind="x", type="multipolygon")) is None


async def test_a_box_that_times_out_is_divided():
    service = service_of(OverpassServer(scattered(60), most_searched=25))
    assert await ids_in(service, Box(20, 0, 21, 1)) == sorted(f"node/{n}" for n in range(1, 61))


@pytest.mark.parametrize(
    ("status", "body", "cause"),
    [
        (200, '{"elements":[],"remark":"runtime error: Disk full"}', "Disk full"),
        (200, '{"elements":[],"remark":"Query run out of memory"}', "memory.*smaller box"),
        (200, '{"elements":[{"type":"node","id":1},', "other than a complete"),
        (200, "<p><strong>Error</strong>: The server is too busy. </p>", "too busy"),
        (400, "<p><strong>Error</strong>: Invalid regular expression </p>", "regular.*selector"),
    ],
)
async def test_an_unfinished_answer_is_an_error(status, body, cause):
    service = service_with(lambda _: httpx2.Response(status, text=body), "layer=things:[kind]")
    with pytest.raises(BackendError, match=cause):
        await ids_in(service, Box(0, 0, 1, 1))


async def test_a_common_tag_is_never_sought_on_the_whole_planet_to_open_its_layer():
    downtown = [node(5000 + n, 20.5, 0.5, kind="x", since="2020-01-01") for n in range(250)]
    elements = [*scattered(400), *downtown, node(9000, 20.5, 0.5, place="city")]
    server = OverpassServer(elements, most_searched=300)
    service = service_of(server, tags="cuisine, opening_hours")
    assert len(await service.fetch_lead("things", 32)) == 32
    schema = await service.schema("things")
    names = ["kind", "name", "cuisine", "opening_hours", "since"]
    assert schema.properties == dict.fromkeys(names, "string")
    assert not any('["kind"];' in query for query in server.queries)
    with pytest.raises(BackendError, match="ask with a bbox"):
        await service.fetch("things", None, None)


async def test_a_scarce_tag_can_be_read_whole_and_by_id():
    service = service_of(OverpassServer([*scattered(3), node(4, 0, 0, place="city")]))
    assert len(await service.fetch_lead("things", 32)) == 3
    assert await ids_in(service, None) == ["node/1", "node/2", "node/3"]
    for other in ("node/4", "way/1", "1", "node/1);out;"):
        assert not await service.find("things", other)


async def test_a_box_whose_answer_comes_broken_is_halved():
    server = OverpassServer(scattered(40))

    def answer(request):
        status, body = server.answer(request.content)
        return httpx2.Response(status, content=body[:2000])

    service = service_with(answer, "layer=things:node[kind]")
    assert len(await ids_in(service, Box(20, 0, 21, 1))) == 40


async def test_a_web_page_is_not_taken_for_a_layer_without_first_features():
    service = service_with(lambda _: httpx2.Response(200, html="<html/>"), "layer=things:[kind]")
    with pytest.raises(BackendError, match="check the address"):
        await service.fetch_lead("things", 10)
