"""What the back-end is asked, and what it sends, when earlier queries left something useful."""

import json
from dataclasses import replace

import msgspec
import pytest
import trio

from parcelmesh.cache.answers.paging import read_page
from parcelmesh.cache.caching import Cache
from parcelmesh.cache.errors import RequestError
from parcelmesh.cache.geometry.boxes import Box
from parcelmesh.cache.parcels.shelf import MAX_PARCELS_PER_CELL
from parcelmesh.cache.parcels.store import Store
from parcelmesh.cache.query import Query
from parcelmesh.cache.reuse.descriptions import EVERYTHING
from parcelmesh.cache.schema import Hierarchy
from parcelmesh.cache.sources.backend import Backend
from support.semantics import PLAIN, SELECTING, WITH_TYPES, town
from support.world import LAYER, MemoryService

AREA = Box(10.005, 50.005, 10.035, 50.025)
FEATURES = town(0, 400)


class Desk:
    """One peer's cache, and what its back-end sent for the latest query."""

    def __init__(self, nursery, schema=SELECTING, **options):
        self.service = MemoryService(FEATURES, schema=schema)
        self.store = Store(10**7)
        backend = Backend(self.service, trio.current_time)
        self.cache = Cache(self.store, backend, nursery, clock=trio.current_time, **options)

    async def ask(self, text=None, **fields):
        self.service.sent.clear()
        self.service.boxes.clear()
        query = replace(Query(LAYER, (AREA,), filter=text), **fields)
        self.page = await read_page(self.cache, query)
        return {
            each["id"]: each["properties"] for each in map(json.loads, self.page.features.encoded)
        }

    def sent(self, name):
        return {each["properties"][name] for each in self.service.sent}

    def expected(self, test):
        here = set(self.service.touching((AREA,)))
        features = (each for each in self.service.features if each["id"] in here)
        return {each["id"]: each["properties"] for each in features if test(each["properties"])}

    def descriptions(self):
        return {parcel.description for parcel in self.store.parcels()[LAYER]}


@pytest.mark.parametrize(
    ("earlier", "later"),
    [
        ([{}], {"filter": "CASEI(name) = 'ana'"}),
        ([{"filter": "levels < 3"}], {"filter": "NOT (2 < levels)"}),
        ([{"filter": "levels < 6"}], {"filter": "levels = 2 AND height > 5"}),
        ([{"filter": "kind IN ('shop', 'amenity')"}], {"equals": (("kind", "shop"),)}),
        (
            [{"filter": "kind = 'shop'"}, {"filter": "kind <> 'shop'"}],
            {"filter": "kind IS NOT NULL"},
        ),
        ([{"filter": "kind IS NULL"}, {"filter": "kind IS NOT NULL"}], {}),
        ([{"filter": "name LIKE 'Ana%'"}], {"filter": "name LIKE 'Ana%' AND levels > 2"}),
        ([{"datetime": "2020-01-03/.."}], {"filter": "T_AFTER(built, DATE('2020-01-02'))"}),
        ([{"filter": "kind = 'amenity'"}], {"filter": "type = 'cafe'"}),
        ([{"types": ("amenity",)}], {"types": ("amenity/bar", "cafe")}),
        ([{"properties": ("name", "levels")}], {"properties": ("name",), "filter": "levels = 1"}),
        ([{"properties": ("name",)}, {"properties": ("open",)}], {"properties": ("open", "name")}),
        ([{"filter": "levels < 3", "region": None}], {"filter": "levels = 1"}),
        ([{}], {"near": AREA.centre, "k": 5, "filter": "kind = 'shop'", "region": None}),
    ],
)
async def test_a_query_that_is_implied_costs_nothing(nursery, earlier, later):
    desk, fresh = Desk(nursery, WITH_TYPES), Desk(nursery, PLAIN)
    fresh.service.abilities = msgspec.structs.replace(PLAIN, types=WITH_TYPES.types)
    for fields in earlier:
        await desk.ask(**fields)
    answer = await desk.ask(**later)
    assert desk.service.boxes == []
    assert answer
    assert answer == await fresh.ask(**later)


async def test_a_supertype_of_one_property_answers_for_its_subtypes(nursery):
    tree = Hierarchy(("type",), {"food": ("drink", "bakery"), "drink": ("cafe", "bar")})
    desk = Desk(nursery, msgspec.structs.replace(SELECTING, types=tree))
    await desk.ask(types=("food",))
    assert desk.sent("type") == {"cafe", "bar", "bakery"}
    assert await desk.ask(types=("drink",)) == desk.expected(lambda p: p["type"] in ("cafe", "bar"))
    assert desk.service.boxes == []


async def test_an_undeclared_implication_is_not_assumed(nursery):
    desk = Desk(nursery)
    await desk.ask("kind = 'amenity'")
    await desk.ask("type = 'cafe'")
    assert (len(desk.service.boxes), desk.service.sent) == (1, [])


async def test_only_the_difference_is_fetched_and_the_descriptions_become_one(nursery):
    desk, direct = Desk(nursery), Desk(nursery)
    await desk.ask("levels < 3")
    answer = await desk.ask("levels < 6")
    assert answer == desk.expected(lambda p: p["levels"] in range(6))
    assert desk.sent("levels") == {3, 4, 5}
    await direct.ask("levels <= 5")
    assert desk.descriptions() == direct.descriptions()
    assert desk.store.stats() == direct.store.stats()
    await desk.ask()
    assert desk.sent("levels") == {6, 7, 8, None}
    assert desk.descriptions() == {EVERYTHING}


async def test_ranges_over_two_attributes_are_amended(nursery):
    desk = Desk(nursery)
    await desk.ask("levels < 4 AND height < 15")
    answer = await desk.ask("levels < 6 AND height < 20")
    assert answer == desk.expected(
        lambda p: p["levels"] in range(6) and p["height"] in [n * 2.5 for n in range(8)]
    )
    sent = [each["properties"] for each in desk.service.sent]
    assert sent
    assert all(p["levels"] >= 4 or p["height"] >= 15 for p in sent)


async def test_a_merge_does_not_make_new_data_old(nursery, autojump_clock):
    desk = Desk(nursery, max_age=100)
    await desk.ask("levels < 3")
    await trio.sleep(90)
    await desk.ask("levels < 6")
    await trio.sleep(20)
    await desk.ask("levels < 6")
    assert desk.sent("levels") == {0, 1, 2}


async def test_the_descriptions_of_a_cell_stay_few(nursery):
    desk = Desk(nursery)
    for level in range(9):
        for name in ("name", "open", "height"):
            await desk.ask(f"levels = {level} AND height > {level}", properties=(name,))
    cells = [parcel.cell for parcel in desk.store.parcels()[LAYER]]
    assert max(map(cells.count, cells)) <= MAX_PARCELS_PER_CELL


async def test_missing_columns_are_fetched_alone_and_joined(nursery):
    desk = Desk(nursery)
    await desk.ask(properties=("name", "kind"))
    stored = desk.store.stats().features
    answer = await desk.ask(properties=("levels", "name"))
    assert {tuple(each["properties"]) for each in desk.service.sent} == {("levels",)}
    everything = desk.expected(lambda _: True)
    assert answer == {
        key: {"levels": p["levels"], "name": p["name"]} for key, p in everything.items()
    }
    assert desk.store.stats().features == stored
    assert {each.columns for each in desk.descriptions()} == {("kind", "levels", "name")}
    found = await desk.cache.find(LAYER, next(iter(answer)))
    assert json.loads(found.features.encoded[0]) in FEATURES


async def test_columns_are_not_joined_across_a_new_feature(nursery):
    desk = Desk(nursery)
    first = next(iter(await desk.ask(properties=("name",))))
    twin = next(each for each in FEATURES if each["id"] == first) | {"id": "new"}
    desk.service.load([*FEATURES, twin])
    answer = await desk.ask(properties=("name", "levels"))
    assert answer["new"] == {name: twin["properties"][name] for name in ("name", "levels")}


async def test_columns_from_before_and_after_an_edit_do_not_meet(nursery):
    desk = Desk(nursery)
    await desk.ask("levels = 1")
    edit = {"name": "edited", "height": -1.0}
    desk.service.load([each | {"properties": each["properties"] | edit} for each in FEATURES])
    await desk.ask("kind IS NOT NULL OR levels = 1", properties=("name",), region=(AREA.padded(1),))
    for properties in (await desk.ask("levels = 1")).values():
        assert (properties["name"] == "edited") == (properties["height"] == -1)


async def test_a_back_end_that_cannot_filter_is_asked_once(nursery):
    desk = Desk(nursery, PLAIN)
    assert await desk.ask("levels = 1") == desk.expected(lambda p: p["levels"] == 1)
    assert desk.service.descriptions == [EVERYTHING]
    await desk.ask("kind = 'shop'", properties=("name",))
    assert desk.service.boxes == []


async def test_each_spatial_term_is_read_in_its_own_region(nursery):
    desk = Desk(nursery)
    west, east = "BBOX(10.0,50.0,10.005,50.005)", "BBOX(10.03,50.02,10.035,50.025)"
    text = f"(S_INTERSECTS(geom,{west}) AND levels < 5) OR S_WITHIN(geom,{east})"
    assert await desk.ask(text, region=None)
    assert [part.description.selects_all for part in desk.page.parts] == [False, True]
    assert [box.east < 10.02 for box in desk.service.boxes] == [True, False]
    assert all(box.area < 4e-4 for box in desk.service.boxes)


async def test_a_term_with_no_region_is_one_request(nursery):
    desk = Desk(nursery)
    await desk.ask("levels = 8", region=None)
    assert (desk.service.boxes, desk.sent("levels")) == ([None], {8})


async def test_a_contradiction_asks_nobody(nursery):
    desk = Desk(nursery)
    assert await desk.ask("levels < 3 AND levels > 2") == {}
    assert (desk.service.boxes, desk.page.matched) == ([], 0)


async def test_a_filter_whose_terms_would_explode_is_widened(nursery):
    desk = Desk(nursery)
    pairs = [(n % 9, n * 1.25) for n in range(24)]
    text = " AND ".join(f"(levels <> {levels} OR height <> {height})" for levels, height in pairs)

    def passes(p):
        return all(
            p["levels"] not in (None, levels) or p["height"] not in (None, height)
            for levels, height in pairs
        )

    assert await desk.ask(text) == desk.expected(passes)


@pytest.mark.parametrize(
    ("fields", "complaint"),
    [
        ({"properties": ("colour",)}, "'colour'.*kind, type, name"),
        ({"types": ("shop",)}, "--types"),
        ({"near": (0, 0)}, "k, radius"),
        ({"k": 3}, "near=LON,LAT"),
        ({"near": (0, 91), "k": 1}, "not on Earth"),
        ({"near": (0, 0), "k": 10_001}, "10,000"),
        ({"near": (0, 0), "radius": float("nan")}, "metres"),
    ],
)
async def test_bad_queries(nursery, fields, complaint):
    with pytest.raises(RequestError, match=complaint):
        await Desk(nursery).ask(**fields)


@pytest.mark.parametrize("refresh", [("name", "levels"), None])
async def test_a_property_that_was_removed_does_not_come_back(nursery, refresh, autojump_clock):
    desk = Desk(nursery, max_age=60)
    await desk.ask(properties=("name", "levels"))
    desk.service.load(
        [each | {"properties": {"name": each["properties"]["name"]}} for each in FEATURES]
    )
    await trio.sleep(100)
    await desk.ask(properties=refresh)
    answer = await desk.ask(properties=("name", "levels"))
    assert desk.service.boxes == []
    assert {tuple(properties) for properties in answer.values()} == {("name",)}
