import random
from dataclasses import replace

import numpy as np
import pytest
import shapely

from parcelmesh.cache.answers import nearest, paging
from parcelmesh.cache.answers.nearest import NearestFirst
from parcelmesh.cache.answers.paging import read_page
from parcelmesh.cache.answers.reading import Reader
from parcelmesh.cache.caching import Cache
from parcelmesh.cache.crowds import Crowded
from parcelmesh.cache.geometry.boxes import WORLD, Box, region_of
from parcelmesh.cache.parcels import cutting
from parcelmesh.cache.parcels.store import Store
from parcelmesh.cache.query import Origins, Query
from parcelmesh.cache.schema import Schema
from parcelmesh.cache.source import Want
from parcelmesh.cache.sources.backend import Backend
from support.metres import true_metres
from support.world import (
    LAYER,
    TOWN,
    MemoryService,
    feature,
    ids_in,
    point_in,
    read_pages,
    scatter,
    window,
)

TOLERANCE_METRES = 1e-3
AREAS = {
    "town": [TOWN],
    "antimeridian": [Box(179.98, -17, 180, -16.98), Box(-180, -17, -179.98, -16.98)],
    "poles": [Box(-180, 89.98, 180, 90), Box(-180, -90, 180, -89.98)],
    "world": [WORLD],
}


class CountingCache(Cache):
    def __init__(self, service, nursery, size=10**8):
        super().__init__(Store(size), Backend(service), nursery)
        self.reads = 0

    async def read(self, want):
        self.reads += 1
        return await super().read(want)


def dots(count, area=TOWN):
    rng = random.Random(count)
    return [feature(f"d{number}", shapely.Point(point_in(rng, area))) for number in range(count)]


def features_for(name, rng):
    if name == "town":
        stacked = [feature(f"s{number}", shapely.Point(TOWN.centre)) for number in range(30)]
        return [*scatter(rng.random(), 120), *stacked, feature("nowhere", None)]
    features = []
    for number in range(100):
        area = rng.choice(AREAS[name])
        corners = [point_in(rng, area) for _ in range(3)]
        shapes = [shapely.LineString(corners[:2]), shapely.Polygon(corners)]
        features.append(
            feature(number, shapes[number % 2] if number < 8 else shapely.Point(corners[0]))
        )
    return features


def assert_nearest(ids, metres, truth, *, k=None, radius=None):
    """`truth` has the distance of every feature that qualifies."""
    expected = sorted(each for each in truth.values() if radius is None or each <= radius)[:k]
    assert len(set(ids)) == len(ids)
    assert metres == sorted(metres)
    assert metres == pytest.approx(expected, abs=TOLERANCE_METRES)
    assert metres == pytest.approx([truth[each] for each in ids], abs=TOLERANCE_METRES)


async def answer(sources, query):
    pages = await read_pages(sources, query)
    ids = [each for page in pages for each in ids_in(page.features)]
    return ids, [each for page in pages for each in page.distances]


@pytest.mark.parametrize(("seed", "name"), list(enumerate(AREAS)))
async def test_pages_from_different_caches_are_the_nearest(seed, name, monkeypatch, nursery):
    monkeypatch.setattr(paging, "MIN_READ_LOAD", 20)
    monkeypatch.setattr(paging, "READ_AHEAD", 1)
    monkeypatch.setattr(cutting, "MAX_PARCEL_LOAD", 16)
    rng = random.Random(seed)
    service = MemoryService(features_for(name, rng))
    backend = Backend(service)
    sources = [backend, *(Cache(Store(size), backend, nursery) for size in (30_000, 10**7))]
    area = rng.choice(AREAS[name])
    for point in [point_in(rng, area), rng.choice([area[:2], area[2:]]), point_in(rng, WORLD)]:
        distances = true_metres(point, service.features)
        for region in [None, region_of(window(rng, area, largest=2))]:
            truth = {
                each: distances[each] for each in service.touching(region) if each in distances
            }
            some_radius = rng.choice(list(distances.values())) + 0.01
            k, radius = rng.choice([(1, None), (40, None), (25, some_radius), (None, some_radius)])
            query = Query(LAYER, region, rng.choice([9, 30]), near=point, k=k, radius=radius)
            rng.shuffle(sources)
            ids, metres = await answer(sources, query)
            assert_nearest(ids, metres, truth, k=k, radius=radius)
            offset = rng.randint(0, len(ids) + 1)
            page = await read_page(sources[0], replace(query, offset=offset))
            assert ids_in(page.features) == ids[offset : offset + query.limit]


@pytest.mark.parametrize(("seed", "most"), [(0, 3), (1, 50)])
async def test_runs_go_on_past_the_count_and_hold_only_what_is_accepted(seed, most, nursery):
    rng = random.Random(seed)
    service = MemoryService(scatter(seed, 80))
    reader = Reader(CountingCache(service, nursery), Want(LAYER, ()), most)
    chosen, point = {each["id"] for each in rng.sample(service.features, 25)}, point_in(rng)

    def accepts(features):
        return np.array([each in chosen for each in ids_in(features)], dtype=bool)

    order = NearestFirst(reader, None, accepts, 0, point=point, radius=None, count=4)
    ids, places = [], []
    while not order.finished:
        run = await order.next_run()
        ids += ids_in(run.features)
        places += zip(run.positions.tolist(), run.features.keys.tolist(), strict=True)
    assert places == sorted(places)
    truth = true_metres(point, [each for each in service.features if each["id"] in chosen])
    assert_nearest(ids, [position / 1000 for position, _ in places], truth)


async def test_a_filter_is_applied_before_the_nearest_are_counted(nursery):
    features = [each | {"properties": {"n": n % 9}} for n, each in enumerate(scatter(0, 200))]
    service = MemoryService(features, schema=Schema({"n": "number"}))
    query = Query(LAYER, limit=4, filter="n = 3 OR n > 7", near=TOWN.centre, k=10)
    ids, metres = await answer([CountingCache(service, nursery)], query)
    assert_nearest(ids, metres, true_metres(TOWN.centre, features[3::9] + features[8::9]), k=10)


async def test_a_source_that_declines_without_a_hint_is_still_read():
    class Grudging(Backend):
        async def read(self, want):
            if want.most is not None and (len(want.cells) > 2 or min(want.cells) < 4**19):
                raise Crowded(np.zeros(0, dtype=np.int64), 1.0, want.most)
            return await super().read(want)

    service = MemoryService(dots(500))
    ids, metres = await answer([Grudging(service)], Query(LAYER, near=TOWN.centre, k=2))
    assert_nearest(ids, metres, true_metres(TOWN.centre, service.features), k=2)


async def test_a_feature_counts_from_its_nearest_point_also_outside_the_box():
    road = feature("road", shapely.LineString([(0, 0.001), (20, 0.001)]))
    features = [road, feature("inn", shapely.Point(19, 0)), feature("out", shapely.Point(0, 0))]
    query = Query(LAYER, (Box(18.9, -0.1, 19.1, 0.1),), near=(0, 0), k=5)
    ids, metres = await answer([Backend(MemoryService(features))], query)
    assert_nearest(ids, metres, true_metres((0, 0), features[:2]))


@pytest.mark.parametrize(("radius", "expected"), [(0, ["here"]), (1e308, ["here", "antipode"])])
async def test_the_least_and_the_greatest_radius(radius, expected):
    features = [feature("here", shapely.Point(-180, 0)), feature("antipode", shapely.Point(0, 0))]
    query = Query(LAYER, near=(180, 0), radius=radius)
    assert (await answer([Backend(MemoryService(features))], query))[0] == expected


async def test_nearest_inside_a_box_that_was_read_asks_for_nothing(nursery):
    service = MemoryService(dots(8000))
    cache = CountingCache(service, nursery)
    box = Box(10.015, 50.012, 10.025, 50.018)
    await read_page(cache, Query(LAYER, (box,)))
    service.boxes.clear()
    rng, cache.reads = random.Random(0), 0
    for _ in range(20):
        page = await read_page(cache, Query(LAYER, near=point_in(rng, box.padded(-0.002)), k=10))
        assert page.origins == Origins(local=10)
    assert service.boxes == []
    assert cache.reads <= 2 * 20


async def test_nearest_fetches_little_and_a_box_after_it_nothing(nursery):
    service = MemoryService(dots(8000))
    cache = CountingCache(service, nursery)
    page = await read_page(cache, Query(LAYER, near=TOWN.centre, k=50))
    assert page.origins == Origins(backend=50)
    assert service.features_sent < 400
    service.boxes.clear()
    region = (Box(*TOWN.centre, *TOWN.centre).padded(0.0007),)
    page = await read_page(cache, Query(LAYER, region))
    assert sorted(ids_in(page.features)) == service.touching(region) != []
    assert service.boxes == []


async def test_a_crowd_on_another_continent_takes_few_reads_and_features(monkeypatch, nursery):
    monkeypatch.setattr(paging, "MIN_READ_LOAD", 500)
    service = MemoryService(dots(3000))
    cache = CountingCache(service, nursery, size=2 * 10**6)  # too small to fetch ahead
    ids, metres = await answer([cache], Query(LAYER, limit=10, near=(-74, 40.7), k=3))
    assert_nearest(ids, metres, true_metres((-74, 40.7), service.features), k=3)
    assert cache.reads <= 16
    assert service.features_sent < 500


@pytest.mark.parametrize("point", [TOWN.centre, (-74, 40.7)])
async def test_a_box_with_too_few_matches_bounds_the_search(point, nursery):
    service = MemoryService(dots(5))
    page = await read_page(CountingCache(service, nursery), Query(LAYER, (TOWN,), near=point, k=9))
    assert page.matched == 5
    assert all(box.within(TOWN.padded(0.1)) == box for box in service.boxes)


async def test_only_features_that_can_matter_are_measured(monkeypatch, nursery):
    measured, measure = [], nearest.distances_to

    def counting(point, features, within):
        measured.append(len(features))
        return measure(point, features, within)

    monkeypatch.setattr(nearest, "distances_to", counting)
    rng = random.Random(0)
    huts = [feature(n, shapely.Point(point_in(rng)).buffer(5e-5, quad_segs=1)) for n in range(1000)]
    cache = CountingCache(MemoryService(huts), nursery)
    await read_page(cache, Query(LAYER, (TOWN,), near=(11, 51), k=5))
    assert 5 <= sum(measured) < 20
