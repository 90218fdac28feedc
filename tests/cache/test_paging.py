import random

import pytest
import shapely

from parcelmesh.cache import caching
from parcelmesh.cache.answers import paging
from parcelmesh.cache.answers.paging import read_page
from parcelmesh.cache.caching import Cache
from parcelmesh.cache.errors import NotFoundError, RequestError
from parcelmesh.cache.geometry import cells
from parcelmesh.cache.geometry.boxes import WORLD, Box, region_of
from parcelmesh.cache.parcels import cutting
from parcelmesh.cache.parcels.store import Store
from parcelmesh.cache.query import Query
from parcelmesh.cache.sources.backend import Backend
from support.world import (
    LAYER,
    TOWN,
    MemoryService,
    feature,
    ids_in,
    read_ids,
    read_pages,
    scatter,
    window,
)

ODDITIES = [
    feature("no geometry", None),
    feature("past the edge", shapely.Point(180.00000000000006, 5)),
    feature("corner", shapely.Point(180, 90)),
    feature("east", shapely.Point(179.5, 0)),
    feature("west", shapely.Point(-179.5, 0)),
    feature("round the world", shapely.LineString([(-179.9, 1), (179.9, 1)])),
    feature("bow tie", shapely.Polygon([(10, 50), (10.01, 50.01), (10.01, 50), (10, 50.01)])),
]


@pytest.fixture
def small_reads(monkeypatch):
    """Makes a few hundred features behave like a few hundred thousand."""
    monkeypatch.setattr(paging, "MIN_READ_LOAD", 40)
    monkeypatch.setattr(cutting, "MAX_PARCEL_LOAD", 16)
    monkeypatch.setattr(caching, "MAX_FETCH_LOAD", 40)


@pytest.mark.parametrize("seed", range(4))
async def test_pages_from_different_caches_make_the_exact_answer_in_one_order(
    seed, small_reads, nursery
):
    rng = random.Random(seed)
    service = MemoryService(scatter(seed, 300) + ODDITIES)
    backend = Backend(service)
    sources = [backend, *(Cache(Store(size), backend, nursery) for size in (30_000, 10**7))]
    for region in [None, (WORLD,), *((window(rng, largest=1),) for _ in range(8))]:
        whole = await read_ids(backend, Query(LAYER, region))
        assert sorted(whole) == service.touching(region)
        limit = rng.choice([7, 10, 50])
        rng.shuffle(sources)
        pages = await read_pages(sources, Query(LAYER, region, limit))
        assert [each for page in pages for each in ids_in(page.features)] == whole
        assert all(len(page.features) == limit for page in pages[:-1])
        assert len(pages[-1].features) or not whole
        assert {page.matched for page in pages} <= {None, len(whole)}
        assert pages[-1].matched == len(whole)
        offset = rng.randint(0, len(whole) + 1)
        page = await read_page(sources[0], Query(LAYER, region, limit, offset))
        assert ids_in(page.features) == whole[offset : offset + limit]


@pytest.mark.parametrize(
    ("bbox", "expected"),
    [
        ((179, -2, -179, 2), ["east", "round the world", "west"]),
        ((180, 90, 180, 90), ["corner"]),
        ((0, 0, 0, 2), ["round the world"]),
        ((10.004, 50.0, 10.006, 50.001), []),
        ((200, 0, 210, 10), []),
    ],
)
async def test_odd_boxes(bbox, expected):
    backend = Backend(MemoryService(ODDITIES))
    assert sorted(await read_ids(backend, Query(LAYER, region_of(bbox)))) == expected


async def test_features_on_the_edges_of_cells_and_of_the_box_come_once(small_reads, nursery):
    grid = [
        cells.box_of(cells.cell_at(16, 34_590 + x, 50_980 + y)) for x in range(9) for y in range(9)
    ]
    service = MemoryService(
        [feature(f"p{n}", shapely.Point(box[:2])) for n, box in enumerate(grid)]
        + [feature(f"s{n}", shapely.box(*box)) for n, box in enumerate(grid)]
    )
    cache = Cache(Store(10**7), Backend(service), nursery)
    for region in [(grid[40],), (Box(*grid[10][:2], *grid[70][2:]),)]:
        assert sorted(await read_ids(cache, Query(LAYER, region, 5))) == service.touching(region)


async def test_a_stack_on_one_spot_and_a_pile_of_large_polygons_can_be_paged(small_reads, nursery):
    stack = [feature(f"p{n}", shapely.Point(TOWN.centre)) for n in range(90)]
    pile = [feature(f"s{n}", shapely.box(*TOWN.padded(n))) for n in range(60)]
    service = MemoryService(stack + pile)
    cache = Cache(Store(10**7), Backend(service), nursery)
    region = (TOWN.padded(-0.001),)
    assert sorted(await read_ids(cache, Query(LAYER, region, 9))) == service.touching(region)
    assert len(service.boxes) < 60


async def test_a_stack_on_the_corner_of_four_cells_takes_few_requests(small_reads, nursery):
    stack = [feature(f"p{n}", shapely.Point(0, 0)) for n in range(90)]
    service = MemoryService(stack + scatter(0, 20, Box(-9, -9, 9, 9)))
    cache = Cache(Store(10**7), Backend(service), nursery)
    region = (Box(-10, -10, 10, 10),)
    assert sorted(await read_ids(cache, Query(LAYER, region, 9))) == service.touching(region)
    assert len(service.boxes) < 20


async def test_the_first_page_of_a_huge_answer_fetches_little(small_reads, nursery):
    service = MemoryService(
        [each for each in scatter(0, 2000) if each["geometry"]["type"] == "Point"]
    )
    cache = Cache(Store(10**7), Backend(service), nursery)
    page = await read_page(cache, Query(LAYER, (WORLD,), 10))
    assert (len(page.features), page.matched) == (10, None)
    assert service.features_sent <= 80
    await read_ids(cache, Query(LAYER, (WORLD,), 10))
    assert service.features_sent < 1.5 * len(service.features)


async def test_opening_a_layer_takes_no_search(nursery):
    service = MemoryService(scatter(0, 100))
    page = await read_page(Cache(Store(10**7), Backend(service), nursery), Query(LAYER, limit=20))
    assert (len(page.features), service.boxes) == (20, [])


async def test_a_first_page_that_another_peer_would_fill_differently_is_continued_exactly():
    features = scatter(0, 100)
    sources = [Backend(MemoryService(each)) for each in (features, features[::-1])]
    pages = await read_pages(sources, Query(LAYER, limit=10))
    ids = [each for page in pages for each in ids_in(page.features)]
    assert sorted(ids) == sorted(each["id"] for each in features)


@pytest.mark.parametrize("cursor", ["", "!", "é", "AAAA", "lgIBAAAAkA", "lgEB_wAAkA", "x" * 999])
async def test_a_made_up_cursor_is_refused(cursor):
    with pytest.raises(RequestError, match="cursor"):
        await read_page(Backend(MemoryService([])), Query(LAYER, cursor=cursor))


async def test_an_unknown_layer_lists_the_known_ones():
    with pytest.raises(NotFoundError, match=f"'roads'.*{LAYER}"):
        await read_page(Backend(MemoryService([])), Query("roads"))
