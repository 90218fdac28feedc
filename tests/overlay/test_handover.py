"""Ground that changes hands, and cells too hot for one peer, on the virtual network."""

import random

import pytest
import trio

from parcelmesh.cache.errors import BackendError
from parcelmesh.cache.features import Features
from parcelmesh.cache.geometry import cells
from parcelmesh.cache.source import Bundle, Origin, Parcel, Want
from parcelmesh.overlay.queries.holders import registering
from parcelmesh.overlay.queries.hot_cells import MAX_STAND_INS, HotCells
from parcelmesh.overlay.queries.messages import Holding
from parcelmesh.overlay.queries.routing import by_owner, owner_of
from support.peers import team_of
from support.world import LAYER, TOWN, MemoryService, ids_in, scatter

GROUND = cells.cover_at(TOWN, 15)
HOT = cells.cover_at(TOWN, 16)[len(cells.cover_at(TOWN, 16)) // 2]


async def check(team, peer, cell):
    bundles = await peer.read(Want(LAYER, (cell,)))
    found = {each for bundle in bundles for each in ids_in(bundle.features)}
    assert found >= set(team.service.touching((cells.box_of(cell).padded(-1e-7),)))


def held_by(team, node):
    return {parcel.cell for parcel in team.stores[node.id].parcels().get(LAYER, ())}


def add_cold_parcels(team, node):
    """Of a layer that no other peer has, and that nobody will ask for."""
    now = trio.current_time() + team.skews[node.id]
    parcels = tuple(Parcel(cell, now) for cell in cells.cover_at(TOWN, 17)[:80])
    team.stores[node.id].keep(node.id, Bundle(Features.empty(), parcels, Origin.BACKEND))


def fill_up(team, node):
    """Leave the cache too full for any gift."""
    store = team.stores[node.id]
    store.budget_bytes = int(store.size_bytes / 0.94)


@pytest.mark.parametrize("topology", ["can", "delaunay", "springs"])
async def test_following_a_hot_spot_with_full_caches_costs_no_request(topology, autojump_clock):
    rng, service = random.Random(0), MemoryService(scatter(0, 60))
    async with team_of(4, service, topology, local_copies=False) as team:
        for node in team.mesh.nodes:
            add_cold_parcels(team, node)
        await team.peers[0].read(Want(LAYER, tuple(GROUND)))
        for node in team.mesh.nodes:
            fill_up(team, node)
        service.failure = BackendError("Asked again.")
        first = team.mesh.nodes[0]
        before = {cell: owner_of(first.chart, cell) for cell in GROUND}
        busy = max(by_owner(first.chart, GROUND).values(), key=len)
        for _ in range(100):
            await check(team, rng.choice(team.peers), rng.choice(busy))
            await trio.sleep(0.2)
        assert any(owner_of(first.chart, cell) != before[cell] for cell in busy)
        for cell in GROUND:
            await check(team, rng.choice(team.peers), cell)


async def test_a_query_that_outruns_the_registration_finds_the_former_owner(
    monkeypatch, autojump_clock
):
    service = MemoryService(scatter(0, 100))
    async with team_of(1, service) as team:
        await team.peers[0].read(Want(LAYER, tuple(GROUND)))
        monkeypatch.setattr(registering.Registrar, "_affected", lambda *_: {})
        joiner = await team.mesh.add()
        assert not team.caches[joiner.id].stats().known_holdings
        service.failure = BackendError("Asked again.")
        await check(team, team.caches[joiner.id], by_owner(joiner.chart, GROUND)[joiner.id][0])


async def test_what_the_heir_has_taken_goes_first_and_the_heir_keeps_it(autojump_clock):
    async with team_of(1, MemoryService(scatter(0, 100))) as team:
        [giver] = team.mesh.nodes
        await team.peers[0].uplink.fill(Want(LAYER, tuple(GROUND)))
        heir = await team.mesh.add()
        await trio.sleep(2)

        def spare_at(node):
            store = team.stores[node.id]
            return {each.cell for each in store.parcels()[LAYER] if store.is_spare(LAYER, each)}

        assert spare_at(giver) == held_by(team, heir) == set(by_owner(heir.chart, GROUND)[heir.id])
        assert not spare_at(heir)


async def test_a_new_border_is_told_only_of_the_cells_that_crossed_it(autojump_clock):
    async with team_of(4, MemoryService([])) as team:
        await team.peers[0].read(Want(LAYER, tuple(GROUND)))
        await trio.sleep(1)
        told = []
        for node in team.mesh.nodes:
            node.on(Holding, lambda _, holding: told.extend(cell for cell, *_ in holding.parcels))
        joiner = await team.mesh.add()
        await trio.sleep(2)
        assert told
        assert set(told) <= set(by_owner(joiner.chart, GROUND)[joiner.id])


async def hammer(team, per_second, seconds):
    """Ask for one cell from one peer. Returns the busiest peer's share of the work."""
    asker = next(node for node in team.mesh.nodes if owner_of(node.chart, HOT) != node.id)
    before = [peer.stats().served_as_owner for peer in team.peers]
    async with trio.open_nursery() as callers:
        for _ in range(per_second * seconds):
            callers.start_soon(check, team, team.caches[asker.id], HOT)
            await trio.sleep(1 / per_second)
    done = [peer.stats().served_as_owner - n for peer, n in zip(team.peers, before, strict=True)]
    return max(done) / sum(done)


async def test_neighbours_share_a_hot_cell_and_its_one_fetch(autojump_clock):
    service = MemoryService(scatter(0, 100), delay=2.5)
    async with team_of(5, service, "delaunay", local_copies=False) as team:
        assert await hammer(team, 30, 2) < 1  # They stand in while the fetch is still under way.
        assert await hammer(team, 30, 3) < 0.6
        assert (len(service.boxes), team.total("recoveries")) == (1, 0)


async def test_a_modest_load_stays_with_the_owner(autojump_clock):
    async with team_of(3, MemoryService(scatter(0, 100)), local_copies=False) as team:
        assert await hammer(team, 10, 4) == 1


@pytest.mark.parametrize(
    ("others", "spread", "servers"), [(0, 1, MAX_STAND_INS), (500, 1, 0), (0, 8, 0)]
)
def test_a_few_idler_neighbours_stand_in_unless_a_split_would_do(others, spread, servers):
    hot_cells = HotCells("me", lambda: {"me": 200, **{f"n{n}": others for n in range(20)}})
    chosen = {hot_cells.server_for(LAYER, [GROUND[n % spread]], "", n / 400) for n in range(1200)}
    assert len(chosen - {"me"}) == servers


async def test_greedy_queries_pass_through_neighbours(autojump_clock):
    hops = {}
    for greedy in (False, True):
        async with team_of(6, MemoryService([]), local_copies=False, greedy=greedy) as team:
            for peer in team.peers:
                for share in by_owner(team.mesh.nodes[0].chart, GROUND).values():
                    await peer.read(Want(LAYER, (share[0],)))
            hops[greedy] = team.total("route_hops") / team.total("routed")
    assert hops[False] == 1 < hops[True]
