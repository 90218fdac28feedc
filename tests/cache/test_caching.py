import json
import random

import numpy as np
import pytest
import shapely
import trio

from parcelmesh.cache import caching
from parcelmesh.cache.answers import paging
from parcelmesh.cache.answers.paging import read_page
from parcelmesh.cache.caching import Cache
from parcelmesh.cache.crowds import Crowded
from parcelmesh.cache.errors import BackendError, UnavailableError
from parcelmesh.cache.geometry import cells
from parcelmesh.cache.geometry.boxes import WORLD, Box
from parcelmesh.cache.geometry.rectangles import MAX_RECTANGLES
from parcelmesh.cache.parcels.parcel_index import MAX_REMAINDER_CELLS
from parcelmesh.cache.parcels.store import Store
from parcelmesh.cache.query import Origins, Query
from parcelmesh.cache.source import Origin, Want
from parcelmesh.cache.sources.backend import Backend
from support.world import (
    LAYER,
    TOWN,
    MemoryService,
    feature,
    ids_in,
    point_in,
    read_ids,
    scatter,
    window,
)

MIDDLE = Box(10.01, 50.01, 10.02, 50.018)
ROW = [cells.cell_at(16, 34_590 + 2 * step, 50_980) for step in range(6)]


@pytest.fixture
def cached(nursery):
    def build(service, store=None, **options):
        backend = Backend(service, trio.current_time)
        return Cache(store or Store(10**7), backend, nursery, clock=trio.current_time, **options)

    return build


def query(box):
    return Query(LAYER, (box,))


def held(store):
    return sorted(parcel.cell for parcel in store.parcels()[LAYER])


async def test_a_coarse_parcel_answers_for_the_ground_below_it(cached, autojump_clock):
    service = MemoryService(scatter(0, 400))
    cache = cached(service)
    cold = await read_page(cache, query(TOWN))
    assert cold.origins == Origins(backend=len(service.touching((TOWN,))))
    warm = await read_page(cache, query(MIDDLE))
    assert sorted(ids_in(warm.features)) == service.touching((MIDDLE,))
    assert (warm.origins, warm.used_backend) == (Origins(local=len(warm.features)), False)
    assert len(service.boxes) == 1


async def test_only_the_remainder_is_fetched(cached, autojump_clock):
    service = MemoryService(scatter(0, 400))
    cache = cached(service)
    await read_page(cache, query(MIDDLE))
    moved = Box(10.018, 50.016, 10.028, 50.024)
    assert sorted(await read_ids(cache, query(moved))) == service.touching((moved,))
    first, *later = (shapely.box(*box) for box in service.boxes)
    assert 1 <= len(later) <= 2
    assert all(first.intersection(box).area < 1e-9 for box in later)


async def test_empty_ground_is_remembered(cached, autojump_clock):
    service = MemoryService([])
    cache = cached(service)
    pages = [await read_page(cache, query(MIDDLE)) for _ in range(2)]
    assert [page.used_backend for page in pages] == [True, False]
    assert len(service.boxes) == 1


async def test_a_feature_is_stored_once_and_kept_until_its_last_parcel_goes(cached, autojump_clock):
    ends = cells.centre_of(ROW[0]), cells.centre_of(ROW[-1])
    long = feature("road", shapely.LineString(ends), note="x" * 5000)
    store = Store(8_000)
    cache = cached(MemoryService([long]), store)
    for cell in ROW:
        await cache.read(Want(LAYER, (cell,)))
        assert store.stats().features == 1
    assert 1 < store.stats().parcels < len(ROW)
    [bundle] = await cache.read(Want(LAYER, (ROW[-1],)))
    assert (bundle.origin, json.loads(bundle.features.encoded[0])) == (Origin.LOCAL, long)


async def test_a_store_samples_its_cells_by_their_features(cached, autojump_clock):
    sparse, dense = cells.centre_of(ROW[0]), cells.centre_of(ROW[2])
    spots = [feature(str(n), shapely.Point(dense if n else sparse)) for n in range(4)]
    store = Store(10**7)
    assert store.spread(8) == []
    for cell in (ROW[0], ROW[2]):
        await cached(MemoryService(spots), store).read(Want(LAYER, (cell,)))
    assert sorted(store.spread(8)) == sorted([sparse] * 2 + [dense] * 6)


async def test_simultaneous_misses_share_a_fetch_that_outlives_its_first_caller(
    cached, autojump_clock
):
    service = MemoryService(scatter(0, 200), delay=5)
    cache = cached(service)

    async def check(box):
        assert sorted(await read_ids(cache, query(box))) == service.touching((box,))

    with trio.move_on_after(1):
        await read_page(cache, query(TOWN))
    async with trio.open_nursery() as callers:
        for box in [TOWN, MIDDLE] * 10:
            callers.start_soon(check, box)
    assert len(service.boxes) == 1


async def test_a_failure_is_reported_and_not_remembered(cached, autojump_clock):
    service = MemoryService(scatter(0, 100))
    store = Store(10**7)
    cache = cached(service, store)
    service.failure = BackendError("Broken.")
    with pytest.raises(BackendError, match="Broken"):
        await read_page(cache, query(MIDDLE))
    assert store.stats().parcels == 0
    service.failure = None
    assert sorted(await read_ids(cache, query(MIDDLE))) == service.touching((MIDDLE,))


async def test_too_many_fetches_are_refused(cached, monkeypatch, autojump_clock):
    monkeypatch.setattr(caching, "MAX_FETCHES_IN_FLIGHT", 1)
    cache = cached(MemoryService([], delay=5))
    with trio.move_on_after(1):
        await cache.read(Want(LAYER, (ROW[0],)))
    with pytest.raises(UnavailableError):
        await cache.read(Want(LAYER, (ROW[1],)))


async def test_nothing_older_than_the_maximum_age_is_served(cached, autojump_clock):
    spot = shapely.Point(MIDDLE.centre)
    service = MemoryService([feature("a", spot, state="old"), feature("gone", spot)])
    cache = cached(service, max_age=60)
    await read_page(cache, query(MIDDLE))
    service.load([feature("a", spot, state="new")])
    await trio.sleep(59)
    assert len((await read_page(cache, query(MIDDLE))).features) == 2
    assert (await cache.find(LAYER, "gone")).origin == Origin.LOCAL
    await trio.sleep(2)
    assert len((await cache.find(LAYER, "gone")).features) == 0
    [text] = (await read_page(cache, query(MIDDLE))).features.encoded
    assert json.loads(text)["properties"] == {"state": "new"}


async def test_an_older_copy_does_not_replace_a_newer_one(autojump_clock):
    line = shapely.LineString([cells.centre_of(ROW[0]), cells.centre_of(ROW[1])])
    service = MemoryService([feature("a", line, state="old")], delay=1)
    backend = Backend(service, trio.current_time)
    [old] = await backend.read(Want(LAYER, (ROW[0],)))
    service.load([feature("a", line, state="new")])
    [new] = await backend.read(Want(LAYER, (ROW[1],)))
    store = Store(10**6)
    store.keep(LAYER, new)
    store.keep(LAYER, old)
    [bundle], _ = store.probe(Want(LAYER, (ROW[1],)))
    assert b"new" in bundle.features.encoded[0]


@pytest.mark.parametrize(("replacement", "kept"), [("lru", [0, 4, 5]), ("focused", [1, 2, 3])])
async def test_replacement(cached, replacement, kept, autojump_clock):
    points = [feature(cell, shapely.Point(cells.centre_of(cell)), pad="x" * 9000) for cell in ROW]
    store = Store(33_000, replacement)
    store.attention.focus = cells.centre_of(ROW[2])
    cache = cached(MemoryService(points), store)
    for step in [0, 1, 0, 2, 0, 3, 0, 4, 0, 5]:
        await cache.read(Want(LAYER, (ROW[step],)))
    assert held(store) == [ROW[step] for step in kept]


async def test_a_parcel_larger_than_the_budget_is_answered_and_evicts_nothing(
    cached, autojump_clock
):
    huge = feature("huge", shapely.Point(cells.centre_of(ROW[1])), pad="x" * 50_000)
    store = Store(10_000)
    cache = cached(MemoryService([huge]), store)
    await cache.read(Want(LAYER, (ROW[0],)))
    [bundle] = await cache.read(Want(LAYER, (ROW[1],)))
    assert (ids_in(bundle.features), held(store)) == (["huge"], [ROW[0]])


@pytest.mark.parametrize("replacement", ["lru", "focused"])
@pytest.mark.parametrize("seed", range(3))
async def test_answers_stay_exact_and_the_books_right_under_churn(
    cached, seed, replacement, autojump_clock
):
    rng = random.Random(seed)
    service = MemoryService(scatter(seed, 500))
    store = Store(60_000, replacement)
    cache = cached(service, store, max_age=30)
    for _ in range(60):
        box = window(rng)
        store.attention.position = box.centre
        assert sorted(await read_ids(cache, query(box))) == service.touching((box,))
        await trio.sleep(1)
        stats = store.stats()
        shelf = store._shelves[LAYER]
        referred = {int(slot) for parcel in shelf.index for slot in parcel.slots}
        assert stats.features == len(referred)
        content = sum(len(text) for text in shelf.table._slots.encoded if text is not None)
        assert content < stats.size_bytes <= stats.budget_bytes
    assert store.stats().evicted_parcels > 20


async def test_zooming_out_goes_round_what_is_held(cached, autojump_clock):
    service = MemoryService(
        [feature(n, shapely.Point(point_in(random.Random(n)))) for n in range(300)]
    )
    cache = cached(service)
    for degrees in (0.001, 0.2, 5, 30):
        assert len(await read_ids(cache, query(TOWN.padded(degrees)))) == 300
    assert service.features_sent == 300
    assert len(service.boxes) <= 13


async def test_scattered_parcels_do_not_shatter_a_coarse_query(cached, autojump_clock):
    rng = random.Random(0)
    spots = [point_in(rng, WORLD) for _ in range(100)]
    town = [feature(f"t{n}", shapely.Point(point_in(rng))) for n in range(300)]
    service = MemoryService(
        [feature(f"s{n}", shapely.Point(at)) for n, at in enumerate(spots)] + town
    )
    store = Store(10**7)
    cache = cached(service, store)
    for box in [TOWN, *(Box(*spot, *spot) for spot in spots)]:
        await read_page(cache, query(box))
    [remainder] = store.probe(Want(LAYER, (cells.ROOT,)))[1]
    assert len(remainder.cells) <= MAX_REMAINDER_CELLS
    assert not cells.inside(cells.positions_of(np.array([TOWN.centre])), remainder.cells).any()
    requests = len(service.boxes)
    assert sorted(await read_ids(cache, query(WORLD))) == service.touching((WORLD,))
    assert len(service.boxes) - requests <= MAX_RECTANGLES


async def test_movement_keeps_what_lies_ahead_before_what_lies_behind(cached, autojump_clock):
    points = [feature(cell, shapely.Point(cells.centre_of(cell)), pad="x" * 9000) for cell in ROW]
    store = Store(33_000, "movement")
    cache = cached(MemoryService(points), store)
    await cache.read(Want(LAYER, (ROW[5],)))
    for cell in ROW[:3]:
        await cache.read(Want(LAYER, (cell,), looking_at=cells.centre_of(cell)))
    assert held(store) == [ROW[1], ROW[2], ROW[5]]


async def test_a_download_larger_than_the_cache_spares_what_is_in_use(
    cached, monkeypatch, autojump_clock
):
    monkeypatch.setattr(paging, "MIN_READ_LOAD", 40)
    rng = random.Random(0)
    far = Box(100, 60, 110, 70)  # read last
    points = [point_in(rng, far) for _ in range(1500)] + [point_in(rng, MIDDLE) for _ in range(200)]
    service = MemoryService([feature(n, shapely.Point(at)) for n, at in enumerate(points)])
    store = Store(200_000)
    cache = cached(service, store)
    await read_page(cache, Query(LAYER, (MIDDLE,)))
    service.sent.clear()
    assert len(await read_ids(cache, Query(LAYER, limit=10))) == len(points)
    assert store.stats().evicted_parcels
    assert service.features_sent < 1.2 * len(points)
    assert not (await read_page(cache, Query(LAYER, (MIDDLE,)))).used_backend


async def test_a_download_goes_on_at_the_density_that_it_has_met(
    cached, monkeypatch, autojump_clock
):
    monkeypatch.setattr(paging, "MIN_READ_LOAD", 50)
    monkeypatch.setattr(caching, "MAX_FETCH_LOAD", 400)
    rng = random.Random(0)
    spots = (shapely.Point(point_in(rng, WORLD)) for _ in range(2400))
    service = MemoryService([feature(f"f{n}", spot) for n, spot in enumerate(spots)])
    fetch, declined = service.fetch, []

    async def noting(layer, box, most, description):
        try:
            return await fetch(layer, box, most, description)
        except Crowded:
            declined.append(box)
            raise

    service.fetch = noting
    store = Store(10**7)
    store.remember_crowd = lambda want, crowd: None  # as if each were of the first pages only
    found = await read_ids(cached(service, store), Query(LAYER, (WORLD,), limit=100))
    assert sorted(found) == service.touching((WORLD,))
    assert len(declined) == 1
