"""What the map page is told, against what the peers really did."""

import random
from types import SimpleNamespace

import shapely
import trio

from parcelmesh.bootstrap.view import (
    CELLS_PER_SECOND,
    MAX_DRAWN_CELLS,
    Tint,
    boxes_in_sight,
    home_of,
    path_of,
    view_of,
)
from parcelmesh.cache.answers.paging import read_page
from parcelmesh.cache.errors import UnavailableError
from parcelmesh.cache.geometry import cells
from parcelmesh.cache.geometry.boxes import WORLD, Box
from parcelmesh.cache.query import Query
from parcelmesh.cache.source import Freshness, Want
from parcelmesh.gateway.meter import Meter
from parcelmesh.gateway.ogc.plans import origins_document
from parcelmesh.gateway.page.view import Counters, Sight
from support.peers import team_of
from support.world import LAYER, TOWN, MemoryService, feature, ids_in, point_in

LEVEL = 18


def town():
    rng = random.Random(0)
    return MemoryService([feature(n, shapely.Point(point_in(rng))) for n in range(300)])


def spot_of(node):
    """A box inside one cell that the node owns."""
    owned = (c for c in cells.cover_at(TOWN, 15) if node.chart.owner(cells.centre_of(c)) == node.id)
    inner = (cell << 2 * (LEVEL - 15) | 0b110000 for cell in owned)
    cell = next(c for c in inner if node.chart.owner(cells.centre_of(c)) == node.id)
    return cell, cells.box_of(cell).padded(-1e-5)


async def hops_for(team, node, box):
    page = await read_page(team.caches[node.id], Query(LAYER, (box,)))
    return [(hop.asker, hop.asked, hop.role) for hop in path_of(node.id, LAYER, page, 0).hops]


async def test_the_path_names_the_owner_and_the_peer_that_fetched(autojump_clock):
    async with team_of(3, town()) as team:
        asker, owner, third = team.mesh.nodes
        _, box = spot_of(owner)
        fetch = (owner.id, None, "backend")
        assert await hops_for(team, asker, box) == [(asker.id, owner.id, "owner"), fetch]
        assert await hops_for(team, asker, box) == []
        assert await hops_for(team, third, box) == [(third.id, owner.id, "owner")]
        assert await hops_for(team, asker, spot_of(asker)[1]) == [(asker.id, None, "backend")]


async def test_the_path_tells_a_helper_from_an_owner(autojump_clock):
    async with team_of(3, town()) as team:
        asker, owner, helper = team.mesh.nodes
        (theirs, their_box), (own, own_box) = spot_of(owner), spot_of(asker)
        await team.caches[helper.id].uplink.fill(Want(LAYER, (theirs, own)))
        await trio.sleep(5)  # for the owners to hear of the copies
        assert await hops_for(team, asker, own_box) == [(asker.id, helper.id, "helper")]
        assert await hops_for(team, asker, their_box) == [
            (asker.id, owner.id, "owner"),
            (owner.id, helper.id, "helper"),
        ]


async def test_each_feature_has_the_origin_that_it_came_from(autojump_clock):
    service = town()
    async with team_of(2, service) as team:
        mine, other = team.peers
        await read_page(mine, Query(LAYER, (Box(10, 50, 10.008, 50.03),)))
        await read_page(other, Query(LAYER, (Box(10, 50.022, 10.04, 50.03),)))
        await read_page(other, Query(LAYER, (Box(10, 50, 10.04, 50.008),)))
        await trio.sleep(5)
        store = team.stores[team.mesh.nodes[0].id]
        held = {each for each in range(300) if len(store.find(LAYER, str(each)))}
        sent_before = len(service.sent)
        page = await read_page(mine, Query(LAYER, (TOWN,), offset=3))
    fetched = {each["id"] for each in service.sent[sent_before:]}
    origins = dict(zip(ids_in(page.features), origins_document(page), strict=True))
    named = {name: {at for at in origins if origins[at] == name} for name in set(origins.values())}
    assert named["local"] <= held
    assert named["backend"] <= fetched
    assert named["peers"] == origins.keys() - held - fetched


async def test_the_view_shows_what_is_held_and_divides_the_world(autojump_clock):
    async with team_of(3, town(), "delaunay") as team:
        node = team.mesh.nodes[0]
        cell, box = spot_of(node)
        await hops_for(team, node, box)
        view = view_of(node, [], team.caches[node.id], None, Sight(LAYER), Counters(), None)
    tint = Tint(team.stores[node.id])
    assert await tint.boxes(Sight(LAYER)) == [cells.box_of(cell)]
    assert not await tint.boxes(Sight(LAYER, Box(0, 0, 1, 1)))
    assert not await tint.boxes(Sight("other"))
    grounds = [shapely.Polygon(*peer.ground) for peer in view.peers]
    assert round(sum(ground.area for ground in grounds)) == WORLD.area
    assert all(map(shapely.covers, grounds, shapely.points([peer.focus for peer in view.peers])))
    assert TOWN.covers(view.home)
    assert view.outage is None


async def test_a_large_cache_is_gone_through_less_often(mock_clock):
    ground = []
    tint, cell = Tint(SimpleNamespace(cells_of=lambda _: ground)), cells.cell_at(LEVEL, 5, 5)
    assert not await tint.boxes(Sight())
    ground += [cell] * (3 * CELLS_PER_SECOND)
    assert await tint.boxes(Sight()) == [cells.box_of(cell)]
    ground.clear()
    mock_clock.jump(2)
    assert await tint.boxes(Sight())
    mock_clock.jump(1)
    assert not await tint.boxes(Sight())


def test_a_town_across_the_antimeridian_opens_on_its_fuller_side():
    home = home_of([(179.98, -17), (179.99, -17), (-179.99, -17), (-179.98, -17), (-179.97, -17)])
    assert home.covers(Box(-179.98, -17, -179.98, -17))
    assert home.east < -179.9


def test_too_many_cells_are_drawn_as_fewer_that_hold_them():
    ground = cells.cover_at(Box(10, 50, 10.1, 50.05), LEVEL)[::2]
    drawn = boxes_in_sight([cells.LEAD, cells.UNPLACED, *ground], WORLD)
    assert MAX_DRAWN_CELLS / 4 < len(drawn) <= MAX_DRAWN_CELLS < len(ground)
    assert set(drawn) == {cells.box_of(cell >> 2) for cell in ground}


async def test_a_page_with_missing_ground_is_no_hit(autojump_clock):
    service, meter = town(), Meter()
    service.failure = UnavailableError("It is down.")
    async with team_of(1, service) as team:
        query = Query(LAYER, (TOWN,), freshness=Freshness(partial=True))
        meter.note(LAYER, await read_page(team.peers[0], query), 0.1)
    assert (meter.queries, meter.hits) == (1, 0)
