"""Peers that know what the others hold, on the virtual network."""

import json

import pytest
import shapely
import trio

from parcelmesh.cache.answers.paging import read_page
from parcelmesh.cache.errors import BackendError
from parcelmesh.cache.features import Features
from parcelmesh.cache.geometry import cells
from parcelmesh.cache.geometry.boxes import WORLD
from parcelmesh.cache.query import Query
from parcelmesh.cache.source import Bundle, Freshness, Origin, Parcel, Want
from parcelmesh.overlay.queries.holders import registering
from parcelmesh.overlay.queries.holders.holdings import registrars
from parcelmesh.overlay.queries.messages import Forgotten, Holding
from parcelmesh.overlay.queries.routing import by_owner
from support.peers import team_of
from support.world import LAYER, TOWN, MemoryService, feature, ids_in, scatter

FINE = [
    cell
    for coarse in cells.cover((TOWN,))
    for cell in range(coarse << 6, coarse + 1 << 6)
    if cells.meets(cell, (TOWN,))
]


def now_at(team, node):
    return trio.current_time() + team.skews[node.id]


def give_empty(team, node, ground):
    parcels = tuple(Parcel(cell, now_at(team, node)) for cell in ground)
    team.stores[node.id].keep(LAYER, Bundle(Features.empty(), parcels, Origin.BACKEND))


async def give(team, node, ground):
    """Straight from the back-end, so that no other peer has a copy."""
    await team.caches[node.id].uplink.fill(Want(LAYER, tuple(ground)))


def known(team, node):
    return team.caches[node.id].stats().known_holdings


def ground_of(node):
    return by_owner(node.chart, FINE)[node.id]


def strangers(team):
    """Two peers that are not neighbours."""
    nodes = team.mesh.nodes
    pairs = ((a, b) for a in nodes for b in nodes if a is not b)
    return next((a, b) for a, b in pairs if b.id not in a.chart.neighbours(a.id))


@pytest.mark.parametrize(("periodic", "seconds"), [(False, 1.1), (True, 11)])
async def test_neighbours_and_registrars_alone_learn_of_gains_and_drops(
    periodic, seconds, autojump_clock
):
    async with team_of(6, MemoryService([]), periodic_summaries=periodic) as team:
        holder, owner = strangers(team)
        cell = ground_of(owner)[0]
        told = {*registrars(holder.chart, cell), *holder.chart.neighbours(holder.id)} - {holder.id}
        give_empty(team, holder, [cell])
        await trio.sleep(seconds)
        assert {node.id for node in team.mesh.nodes if known(team, node)} == told
        team.stores[holder.id].invalidate(LAYER, WORLD, now_at(team, holder))
        await trio.sleep(seconds)
        assert team.total("known_holdings") == 0


async def test_a_peer_given_up_for_dead_is_forgotten_and_known_again_on_return(autojump_clock):
    async with team_of(6, MemoryService([])) as team:
        holder, owner = strangers(team)
        give_empty(team, holder, ground_of(owner)[:1])
        await trio.sleep(1)
        assert known(team, owner) == 1
        team.mesh.network.partition([holder.id])
        await trio.sleep(12)
        assert team.total("known_holdings") == 0
        team.mesh.network.heal()
        await trio.sleep(8)
        assert known(team, owner) >= 1


async def test_a_holder_that_was_forgotten_unawares_registers_again(autojump_clock):
    async with team_of(2, MemoryService([])) as team:
        holder, owner = team.mesh.nodes
        give_empty(team, holder, ground_of(owner)[:3])
        await trio.sleep(1)
        heard = []
        owner.on(Holding, lambda _, holding: heard.extend(cell for cell, *_ in holding.parcels))
        owner.send(holder.id, Forgotten())
        await trio.sleep(0.1)
        assert heard == ground_of(owner)[:3]


@pytest.mark.parametrize("topology", ["can", "delaunay"])
async def test_new_indicators_cause_no_registering(topology, monkeypatch, autojump_clock):
    async with team_of(3, MemoryService([]), topology) as team:
        node = team.mesh.nodes[0]
        await trio.sleep(2)
        give_empty(team, node, FINE[:20])
        looked_up, chart = [], node.chart
        monkeypatch.setattr(
            registering, "registrars", lambda _, cell, __: looked_up.append(cell) or []
        )
        for _ in range(200):
            node.note_demand([TOWN.centre])
        await trio.sleep(7)
        assert node.chart is not chart
        assert not looked_up
        await team.mesh.add()
        await trio.sleep(1)
        assert looked_up


@pytest.mark.parametrize("helpers", [True, False])
async def test_helpers_serve_a_nearest_query(helpers, autojump_clock):
    service = MemoryService(scatter(0, 200))
    async with team_of(4, service, helpers=helpers) as team:
        owner, whole, *partial = team.mesh.nodes
        cell = ground_of(owner)[len(ground_of(owner)) // 2]
        query = Query(LAYER, None, near=cells.centre_of(cell), k=3)
        await give(team, whole, [cells.ROOT])
        for node in partial:
            await give(team, node, [cell])
        await trio.sleep(1.1)
        expected = ids_in((await read_page(team.caches[whole.id], query)).features)
        service.failure = BackendError("Asked again.") if helpers else None
        page = await read_page(team.caches[owner.id], query)
        assert ids_in(page.features) == expected
        assert page.used_backend != helpers
        assert bool(team.total("helpers_asked")) == helpers


@pytest.mark.parametrize("collaborative", [True, False])
async def test_a_copy_is_evicted_before_an_older_last_one(collaborative, autojump_clock):
    options = {"budget": 5_000, "collaborative_replacement": collaborative}
    async with team_of(2, MemoryService([]), **options) as team:
        owner, other = team.mesh.nodes
        oldest, *more, shared, newest = ground_of(owner)[:11]
        give_empty(team, other, [shared])
        await trio.sleep(0.1)
        for cell in (oldest, *more, shared, newest):
            give_empty(team, owner, [cell])
        held = [parcel.cell for parcel in team.stores[owner.id].parcels()[LAYER]]
        assert (shared in held, more[0] in held) == (not collaborative, collaborative)


def river(state):
    return feature("river", shapely.Point(TOWN.centre).buffer(0.05, quad_segs=64), state=state)


@pytest.mark.parametrize("meanwhile", ["nothing", "eviction", "edit"])
async def test_a_large_feature_is_sent_again_only_if_it_has_changed(meanwhile, autojump_clock):
    service = MemoryService([river("low")], delay=0.5)
    async with team_of(2, service) as team:
        owner, asker = team.mesh.nodes
        peer, store = team.caches[asker.id], team.stores[asker.id]

        async def read(cell):
            box = cells.box_of(cell).padded(-1e-5)
            page = await read_page(peer, Query(LAYER, (box,), freshness=Freshness(max_age=60)))
            assert list(map(json.loads, page.features.encoded)) == service.features

        await read(ground_of(owner)[0])
        if meanwhile == "edit":
            service.load([river("ebb")])
        before = team.mesh.network.bytes_sent
        async with trio.open_nursery() as nursery:
            nursery.start_soon(read, ground_of(owner)[-1])
            await trio.sleep(0.1)
            if meanwhile == "eviction":
                store.budget_bytes = 1000
                give_empty(team, asker, FINE[1:2])
                assert store.stats().features == 0
        was_sent = team.mesh.network.bytes_sent - before > len(json.dumps(river("low")))
        assert was_sent == (meanwhile == "edit")
        assert peer.stats().large_features_reused == (not was_sent)


@pytest.mark.parametrize(("budget", "is_copied"), [(10**7, True), (60_000, False)])
async def test_a_view_too_large_for_the_cache_does_not_push_out_its_own_ground(
    budget, is_copied, autojump_clock
):
    service = MemoryService(scatter(1, 3000))
    async with team_of(2, service, budget=budget) as team:
        node, other = team.mesh.nodes
        store, cache = team.stores[node.id], team.caches[node.id]
        mine = iter(ground_of(node))
        while store.size_bytes < 40_000:
            await cache.read(Want(LAYER, (next(mine),)))
        before = store.stats().features
        theirs = ground_of(other)
        await cache.read(Want(LAYER, tuple(theirs[: len(theirs) // 16])))
        assert (store.stats().features > before) == is_copied
        assert store.stats().evicted_parcels == 0
