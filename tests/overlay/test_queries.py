import json
import random

import pytest
import shapely
import trio

from parcelmesh.cache.answers import paging
from parcelmesh.cache.answers.paging import read_page
from parcelmesh.cache.errors import BackendError, UnavailableError
from parcelmesh.cache.geometry import cells
from parcelmesh.cache.geometry.boxes import WORLD, Box
from parcelmesh.cache.query import Origins, Query
from parcelmesh.cache.reuse.descriptions import EVERYTHING
from parcelmesh.cache.source import Want
from parcelmesh.overlay.queries.following import UNKEPT_SECONDS
from parcelmesh.overlay.queries.holders import succession
from parcelmesh.overlay.queries.messages import Ask, Role
from parcelmesh.overlay.queries.routing import by_owner, owner_of
from support.peers import team_of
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

both_topologies = pytest.mark.parametrize("topology", ["can", "delaunay"])

TOWN_CELLS = [
    cell
    for coarse in cells.cover((TOWN,))
    for child in cells.children(coarse)
    for cell in cells.children(child)
    if cells.meets(cell, (TOWN,))
]


@pytest.fixture
def long_settled(monkeypatch):
    """As if the last join were long ago, so that no owner asks a former one."""
    monkeypatch.setattr(succession, "FORMER_CHART_SECONDS", 0)


def query(box):
    return Query(LAYER, (box,))


def inside(cell):
    return cells.box_of(cell).padded(-1e-5)


def ground_of(node):
    """A small box whose cells all belong to the node."""
    for cell in TOWN_CELLS:
        if set(by_owner(node.chart, cells.cover((inside(cell),)))) == {node.id}:
            return inside(cell)
    raise AssertionError("the node owns no part of the town")


async def check(team, peer, box):
    page = await read_page(peer, query(box))
    assert sorted(ids_in(page.features)) == team.service.touching((box,))
    return page


@both_topologies
@pytest.mark.parametrize("local_copies", [True, False])
@pytest.mark.parametrize("seed", range(2))
async def test_answers_are_exact_and_no_ground_is_fetched_for_two_peers(
    topology, local_copies, seed, autojump_clock
):
    rng = random.Random(seed)
    service = MemoryService(scatter(seed, 400), delay=0.05)
    async with team_of(5, service, topology, seed, local_copies=local_copies) as team:
        for _ in range(25):
            box = window(rng)
            first, second = rng.sample(team.peers, 2)
            await check(team, first, box)
            await trio.sleep(0.1)
            requests = len(service.boxes)
            again = await check(team, second, box)
            assert (len(service.boxes), again.origins.backend) == (requests, 0)
        assert team.total("recoveries") == 0


@both_topologies
async def test_coarse_parcels_serve_fine_queries_at_other_owners(topology, autojump_clock):
    rng = random.Random(0)
    service = MemoryService(scatter(0, 400))
    async with team_of(6, service, topology, local_copies=False) as team:
        await check(team, team.peers[0], TOWN.padded(0.05))
        await trio.sleep(0.1)
        service.failure = BackendError("Asked again.")
        for _ in range(15):
            await check(team, rng.choice(team.peers), window(rng))


@both_topologies
async def test_fine_parcels_at_other_owners_make_up_a_coarse_query(topology, autojump_clock):
    service = MemoryService(scatter(0, 400))
    async with team_of(6, service, topology, local_copies=False) as team:
        await team.peers[0].read(Want(LAYER, tuple(TOWN_CELLS)))
        await trio.sleep(0.1)
        service.failure = BackendError("Asked again.")
        await check(team, team.peers[3], TOWN)


@both_topologies
@pytest.mark.usefixtures("long_settled")
async def test_a_query_that_reaches_a_peer_by_two_paths_is_served_once(topology, autojump_clock):
    async with team_of(5, MemoryService(scatter(0, 100)), topology) as team:
        paths = {node.id: [] for node in team.mesh.nodes}
        for node in team.mesh.nodes:
            node.on(Ask, lambda sender, ask, seen=paths[node.id]: seen.append((sender, ask.id)))
        asker = team.mesh.nodes[0]
        await team.caches[asker.id].read(Want(LAYER, tuple(TOWN_CELLS)))
        await trio.sleep(1)

        assert len({query_id for seen in paths.values() for _, query_id in seen}) == 1
        twice = [peer for peer, seen in paths.items() if len(set(seen)) > 1 and peer != asker.id]
        assert twice
        for peer in twice:
            stats = team.caches[peer].stats()
            assert (stats.served_for_peers, stats.backend_fetches) == (1, 1)
            assert stats.repeats_dropped == len(paths[peer]) - 1


@both_topologies
async def test_a_feature_on_a_zone_border_is_returned_once(topology, autojump_clock):
    service = MemoryService([])
    async with team_of(3, service, topology, local_copies=False) as team:
        first, second, asker = team.mesh.nodes
        ends = [ground_of(node).centre for node in (first, second)]
        service.load([feature("across", shapely.LineString(ends))])
        ground = tuple(cell for end in ends for cell in cells.cover((Box(*end, *end),)))
        bundles = await team.caches[asker.id].read(Want(LAYER, ground))
        assert [ids_in(bundle.features) for bundle in bundles] == [["across"], ["across"]]

        both_ends = Query(LAYER, tuple(Box(*end, *end) for end in ends))
        page = await read_page(team.caches[asker.id], both_ends)
        assert (ids_in(page.features), page.origins) == (["across"], Origins(peers=1))


@both_topologies
@pytest.mark.usefixtures("long_settled")
async def test_a_query_sent_to_the_wrong_peer_is_forwarded_to_the_owner(topology, autojump_clock):
    async with team_of(8, MemoryService([]), topology) as team:
        asker = team.mesh.nodes[0]
        cell = TOWN_CELLS[-1]
        owner = owner_of(asker.chart, cell)
        for number, node in enumerate(team.mesh.nodes):
            asker.send(
                node.id,
                Ask(
                    number, asker.id, Role.ROUTE, LAYER, (cell,), None, False, None, 60, EVERYTHING
                ),
            )
        await trio.sleep(1)
        assert team.caches[owner].stats().served_for_peers == team.total("served_for_peers") == 8


@both_topologies
async def test_simultaneous_cold_queries_cost_as_much_as_one(topology, autojump_clock):
    box = TOWN.padded(-0.008)
    costs = []
    for repeats in (1, 20):
        service = MemoryService(scatter(0, 200), delay=3)
        async with team_of(5, service, topology) as team, trio.open_nursery() as callers:
            for number in range(repeats):
                callers.start_soon(check, team, team.peers[number % 5], box)
        costs.append((len(service.boxes), service.features_sent))
        assert team.total("recoveries") == 0, "a slow back-end was taken for a dead peer"
    assert costs[0] == costs[1]


@both_topologies
@pytest.mark.parametrize("fault", ["crash", "silence"])
@pytest.mark.parametrize("after", [0, 0.5])
@pytest.mark.usefixtures("long_settled")
async def test_what_a_lost_peer_leaves_unanswered_is_recovered(
    topology, fault, after, autojump_clock
):
    service = MemoryService(scatter(0, 300), delay=1)
    async with team_of(5, service, topology) as team:
        victim, asker = team.mesh.nodes[0], team.peers[-1]
        box = ground_of(victim).padded(0.004)
        await asker.layers()

        async def strike():
            await trio.sleep(after)
            if fault == "crash":
                team.mesh.crash(victim)
            else:
                team.mesh.network.partition([victim.id])

        with trio.fail_after(after + 2 + service.delay):
            async with trio.open_nursery() as nursery:
                nursery.start_soon(strike)
                await trio.sleep(1e-6)
                await check(team, asker, box)
        assert asker.stats().recoveries == 1


@both_topologies
@pytest.mark.parametrize("seed", range(3))
async def test_answers_stay_exact_under_loss_and_churn_with_tiny_caches(
    topology, seed, autojump_clock
):
    rng = random.Random(seed)
    service = MemoryService(scatter(seed, 300), delay=0.1)
    async with team_of(5, service, topology, seed, budget=40_000) as team:
        for step in range(40):
            team.mesh.network.loss = 0.2
            await check(team, rng.choice(team.peers), window(rng))
            team.mesh.network.loss = 0
            if step % 16 == 5:
                team.mesh.crash(rng.choice(team.mesh.nodes))
            elif step % 16 == 13:
                await team.mesh.add()
        assert team.total("recoveries")


@both_topologies
async def test_a_joiner_is_handed_the_parcels_on_its_ground(topology, autojump_clock):
    service = MemoryService(scatter(0, 300))
    async with team_of(1, service, topology) as team:
        await team.peers[0].read(Want(LAYER, tuple(TOWN_CELLS)))
        joiner = await team.mesh.add()
        await trio.sleep(1)
        handed = [parcel.cell for parcel in team.stores[joiner.id].parcels()[LAYER]]
        assert sorted(handed) == sorted(by_owner(joiner.chart, TOWN_CELLS)[joiner.id])
        assert len(service.boxes) == 1


@both_topologies
async def test_a_dead_owners_parcels_come_from_the_copies_of_others(topology, autojump_clock):
    service = MemoryService(scatter(0, 300))
    async with team_of(4, service, topology) as team:
        owner, holder, asker, _ = team.mesh.nodes
        box = ground_of(owner)
        await check(team, team.caches[holder.id], box)
        team.mesh.crash(owner)
        await trio.sleep(8)
        service.failure = BackendError("Asked again.")
        assert (await check(team, team.caches[asker.id], box)).used_peers


@pytest.mark.parametrize("local_copies", [True, False])
async def test_local_copies_spare_the_network(local_copies, autojump_clock):
    async with team_of(2, MemoryService(scatter(0, 300)), local_copies=local_copies) as team:
        box = ground_of(team.mesh.nodes[0])
        await check(team, team.peers[1], box)
        assert (await check(team, team.peers[1], box)).used_peers != local_copies


async def test_whole_parcels_are_not_sent_again_while_there_is_no_room(autojump_clock):
    async with team_of(2, MemoryService(scatter(0, 300))) as team:
        owner, asker = team.mesh.nodes
        box, store, clipped = ground_of(owner), team.stores[asker.id], []
        owner.on(Ask, lambda _, ask: clipped.append(ask.clip))
        budget, store.budget_bytes = store.budget_bytes, 1
        for _ in range(2):
            await check(team, team.peers[1], box)
        assert clipped == [False, True]
        store.budget_bytes = budget
        await trio.sleep(UNKEPT_SECONDS)
        await check(team, team.peers[1], box)
        assert not (await check(team, team.peers[1], box)).used_peers


async def test_handing_a_parcel_on_does_not_renew_its_age(autojump_clock):
    async with team_of(2, MemoryService(scatter(0, 300)), max_age=60) as team:
        box = ground_of(team.mesh.nodes[0])
        await check(team, team.peers[0], box)
        await trio.sleep(58)
        assert not (await check(team, team.peers[1], box)).used_backend
        await trio.sleep(3)
        assert (await check(team, team.peers[1], box)).used_backend


async def test_the_back_ends_failure_reaches_the_asker_and_is_not_tried_twice(autojump_clock):
    service = MemoryService(scatter(0, 100))
    async with team_of(2, service) as team:
        service.failure = BackendError("The disk is on fire.")
        with pytest.raises(BackendError, match="on fire"):
            await read_page(team.peers[1], query(ground_of(team.mesh.nodes[0])))
        assert len(service.boxes) == 1


@both_topologies
async def test_any_peer_continues_the_pages_of_a_crowded_answer(
    topology, monkeypatch, autojump_clock
):
    monkeypatch.setattr(paging, "MIN_READ_LOAD", 60)
    service = MemoryService([*scatter(0, 400), feature("nowhere", None)])
    async with team_of(4, service, topology) as team:
        for region in [None, (WORLD,)]:
            pages = await read_pages(team.peers, Query(LAYER, region, limit=15))
            ids = [each for page in pages for each in ids_in(page.features)]
            assert sorted(ids) == service.touching(region)
            assert ids == await read_ids(team.peers[0], Query(LAYER, region))


@both_topologies
async def test_a_shared_file_is_reached_through_its_holder(topology, autojump_clock):
    service = MemoryService(scatter(0, 300))
    async with team_of(1, service, topology) as team:
        team.with_backend = False
        for _ in range(3):
            await team.mesh.add(has_backend=False)
        await trio.sleep(1)
        holder, seen, unseen, asker = team.mesh.nodes
        peer = team.caches[asker.id]
        await check(team, peer, ground_of(seen))
        [text] = (await peer.find(LAYER, "f299")).features.encoded
        assert json.loads(text) == service.features[299]

        unseen_ground = ground_of(unseen)
        seen_ground = ground_of(seen)
        team.mesh.crash(holder)
        await trio.sleep(8)
        await check(team, team.caches[unseen.id], seen_ground)
        with pytest.raises(UnavailableError, match="start that peer again"):
            await read_page(peer, query(unseen_ground))
