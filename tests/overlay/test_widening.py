"""Fetching ahead where misses gather: that it spares the back-end, and where it holds back."""

import random
from contextlib import asynccontextmanager

import pytest
import shapely
import trio

from parcelmesh.cache.answers.paging import read_page
from parcelmesh.cache.errors import BackendError
from parcelmesh.cache.geometry import cells
from parcelmesh.cache.geometry.boxes import Box, bounding
from parcelmesh.cache.geometry.rectangles import by_rectangle
from parcelmesh.cache.query import Query
from parcelmesh.overlay.queries.backend.widening import District
from support.peers import team_of
from support.world import LAYER, MemoryService, feature, point_in, read_ids

BLOCK = cells.cover_at(Box(10.02, 50.02, 10.02, 50.02), 13)[0]
AREA = cells.box_of(BLOCK)
PLOTS = [cell for cell in range(BLOCK << 6, BLOCK + 1 << 6) if cell % 4 == 0]
"""Sixteen cells of level 16, no two of which touch."""
LAST = PLOTS[-1]


def view_of(cell):
    """A window that is read at level 16, around the cell's north-east corner."""
    _, _, x, y = cells.box_of(cell)
    return Box(x - 0.003, y - 0.002, x + 0.003, y + 0.002)


def points(count, prefix="p"):
    rng = random.Random(prefix)
    return [feature(f"{prefix}{n}", shapely.Point(point_in(rng, AREA))) for n in range(count)]


class SlowWhenWide(MemoryService):
    """A request for more than a view's cells takes five seconds, and may end in `wide_failure`."""

    wide_failure = None

    async def fetch(self, layer, box, most, description):
        fetched = await super().fetch(layer, box, most, description)
        if box.area > 8 * cells.box_of(LAST).area:
            await trio.sleep(5)
            if self.wide_failure:
                raise self.wide_failure
        return fetched


async def look(team, plot, peer=0):
    box = view_of(plot)
    ids = await read_ids(team.peers[peer], Query(LAYER, (box,), limit=1000))
    assert sorted(ids) == team.service.touching([box])


@asynccontextmanager
async def after_three_misses(service, **options):
    options = {"budget": 10**8, "widening": True} | options
    async with team_of(3, service, area=AREA, **options) as team:
        for peer, plot in enumerate((PLOTS[0], PLOTS[4], PLOTS[8])):
            assert team.total("widening_fetches") == 0
            await look(team, plot, peer)
            await trio.sleep(0.1)
        yield team


async def test_misses_join_a_widening_and_later_ones_find_its_parcels(autojump_clock):
    service = SlowWhenWide(points(200))
    async with after_three_misses(service) as team:
        requests = len(service.boxes)
        async with trio.open_nursery() as nursery:
            for peer in range(3):
                nursery.start_soon(look, team, PLOTS[1 + 4 * peer], peer)
        for number, plot in enumerate(PLOTS):
            await look(team, plot, number % 3)
        assert team.total("widening_fetches") == 1
        assert len(service.boxes) == requests


async def test_a_failed_widening_fails_no_query(autojump_clock):
    service = SlowWhenWide(points(200))
    service.wide_failure = BackendError("Too heavy.")
    async with after_three_misses(service) as team:
        assert team.total("widening_fetches") == 1
        await look(team, LAST)


async def test_an_invalidation_voids_a_widening_under_way(autojump_clock):
    service = SlowWhenWide(points(200))
    async with after_three_misses(service) as team:
        assert team.total("widening_fetches") == 1
        service.load(points(200, "new"))
        await team.peers[0].invalidator.invalidate(LAYER, (AREA,))
        await look(team, LAST, 1)
        await trio.sleep(6)
        await look(team, PLOTS[-2], 2)


@pytest.mark.parametrize("options", [{"widening": False}, {"budget": 10**6}])
async def test_nothing_is_widened_if_turned_off_or_short_of_room(options, autojump_clock):
    async with after_three_misses(MemoryService(points(200)), **options) as team:
        assert team.total("widening_fetches") == 0


async def test_a_widening_larger_than_expected_evicts_nothing(autojump_clock):
    town = [feature(n, shapely.Point(view_of(LAST).centre), text="x" * 10**6) for n in range(8)]
    async with after_three_misses(MemoryService(town), budget=6 * 10**6) as team:
        assert team.total("widening_fetches") == 1
        assert [store.stats().features for store in team.stores.values()] == [0, 0, 0]


async def test_a_crowd_at_one_window_costs_what_one_query_does(autojump_clock):
    async def cost(queries):
        service = MemoryService(points(200), delay=0.5)
        async with team_of(5, service, area=AREA, budget=10**8, widening=True) as team:
            async with trio.open_nursery() as nursery:
                for number in range(queries):
                    nursery.start_soon(look, team, PLOTS[3], number % 5)
            await trio.sleep(1)
            assert team.total("widening_fetches") == 0
        return len(service.boxes), service.features_sent

    assert await cost(30) == await cost(1)


async def test_the_rings_of_one_nearest_query_are_one_miss(autojump_clock):
    service = MemoryService(points(3))
    async with team_of(2, service, area=AREA, budget=10**8, widening=True) as team:
        await read_page(team.peers[0], Query(LAYER, near=(AREA.west, AREA.south), k=3))
        await trio.sleep(1)
        assert len(service.boxes) > 3
        assert team.total("widening_fetches") == 0


@pytest.mark.parametrize("plot_load", [0, 30, 300, 3000])
@pytest.mark.parametrize("sprawl", [0, 4000])
def test_widening_stays_in_proportion_to_the_misses(plot_load, sprawl):
    """Views all over a district of even density, where any request also brings `sprawl`."""
    rng, district, held = random.Random(1), District(0), set()
    missed = widened = 0

    def fetch(ground):
        held.update(ground)
        return {cell: plot_load * 4 ** (16 - cells.level_of(cell)) for cell in ground}

    for _ in range(60):
        view = view_of((BLOCK >> 6 << 12) + rng.randrange(4096))
        loads = fetch([c for c in cells.cover((view,)) if held.isdisjoint(cells.lineage(c))])
        district.note_miss(view, loads)
        missed += sum(loads.values()) + 500 * bool(loads)
        if loads and (widening := district.choose(room=10**6)):
            assert all(held.isdisjoint(cells.lineage(gap)) for gap in widening.gaps)
            loads = fetch(widening.gaps)
            assert sum(loads.values()) <= 20_000
            district.note_widened(loads, sum(loads.values()) + sprawl)
            widened += sum(loads.values()) + sprawl + 1
    assert widened <= 4 * missed + sprawl
    assert bool(widened) == (plot_load < 3000)


def test_cells_are_grouped_into_rectangles():
    rng = random.Random(1)
    for _ in range(20):
        ground = cells.outermost(rng.sample([*range(16, 32), *range(64, 128)], 25))
        groups = by_rectangle(ground)
        assert sorted(cell for group in groups for cell in group) == sorted(ground)
        for boxes in (list(map(cells.box_of, group)) for group in groups):
            assert bounding(boxes).area == sum(box.area for box in boxes)
    assert len(by_rectangle([4, 5, 6])) == 2
