"""Freshness, invalidation and life without the back-end, on the virtual network."""

import json
import random

import pytest
import shapely
import trio

from parcelmesh.cache.answers.paging import read_page
from parcelmesh.cache.errors import BackendError, BackendTimeoutError, UnavailableError
from parcelmesh.cache.geojson import features_from
from parcelmesh.cache.geometry import cells
from parcelmesh.cache.geometry.boxes import Box
from parcelmesh.cache.query import Query
from parcelmesh.cache.schema import Schema
from parcelmesh.cache.source import Bundle, Freshness, Origin, Parcel
from parcelmesh.overlay.invalidation import log
from parcelmesh.overlay.invalidation.log import Invalidation, Log
from parcelmesh.overlay.queries.packing import pack, unpack
from parcelmesh.sim.determinism import Freezer
from support.peers import team_of
from support.world import LAYER, TOWN, MemoryService, feature, ids_in, scatter, window

WEST, EAST = Box(10.0, 50.0, 10.012, 50.01), Box(10.028, 50.02, 10.04, 50.03)
DOWN = UnavailableError("Cannot reach the back-end; check the network.")


def query(box, **freshness):
    return Query(LAYER, (box,), freshness=Freshness(**freshness))


def marker(state):
    return [feature("marker", shapely.Point(WEST.centre), state=state)]


async def state_at(peer, **freshness):
    [text] = (await read_page(peer, query(WEST, **freshness))).features.encoded
    return json.loads(text)["properties"]["state"]


@pytest.mark.parametrize("topology", ["can", "delaunay"])
@pytest.mark.parametrize("failure", [DOWN, BackendError("Broken."), BackendTimeoutError("Slow.")])
async def test_what_peers_hold_between_them_is_served_stale(topology, failure, autojump_clock):
    service = MemoryService(scatter(0, 300))
    async with team_of(4, service, topology, max_age=20, local_copies=False) as team:
        await read_page(team.peers[0], query(TOWN))
        service.failure = failure
        assert not (await read_page(team.peers[1], query(WEST))).stale
        await trio.sleep(30)
        page = await read_page(team.peers[2], query(TOWN))
        assert sorted(ids_in(page.features)) == service.touching((TOWN,))
        assert page.stale
        assert 30 <= page.age < 32
        with pytest.raises(BackendError):
            await read_page(team.peers[2], query(TOWN, max_age=10))
        service.failure = None
        await trio.sleep(1.5)
        page = await read_page(team.peers[2], query(TOWN))
        assert (page.stale, page.used_backend) == (False, True)


async def test_ground_that_nobody_holds_is_an_error_or_on_request_listed(autojump_clock):
    service = MemoryService(scatter(0, 300))
    async with team_of(3, service) as team:
        await read_page(team.peers[0], query(WEST))
        service.failure = DOWN
        with pytest.raises(UnavailableError, match="No peer holds all of this ground"):
            await read_page(team.peers[1], query(TOWN))
        page = await read_page(team.peers[1], query(TOWN, partial=True))
        missing = shapely.union_all([shapely.box(*box) for box in page.missing])
        assert missing.covers(shapely.box(*EAST))
        assert not missing.intersects(shapely.box(*WEST))
        assert set(service.touching((WEST,))) <= set(ids_in(page.features))
        unlisted = set(service.touching((TOWN,))) - set(ids_in(page.features))
        assert unlisted <= set(service.touching(page.missing))
        assert page.matched is None


async def test_a_copy_that_the_index_has_lost_is_still_found(autojump_clock):
    service = MemoryService(scatter(0, 300))
    async with team_of(4, service) as team:
        holder = team.mesh.nodes[0]
        await holder_alone_reads(team, holder, WEST)
        service.failure = DOWN
        page = await read_page(team.peers[3], query(WEST))
        assert sorted(ids_in(page.features)) == service.touching((WEST,))


async def holder_alone_reads(team, holder, box):
    """Too briefly cut off to be given up for dead, so nothing makes it register again."""
    await team.caches[holder.id].layers()
    team.mesh.network.partition([holder.id])
    await read_page(team.caches[holder.id], query(box))
    team.mesh.network.heal()


async def test_a_dead_back_end_is_waited_for_once(autojump_clock):
    service = MemoryService(scatter(0, 100))
    async with team_of(4, service, max_age=1) as team:
        await read_page(team.peers[0], query(TOWN))
        service.failure, service.delay = DOWN, 5
        await trio.sleep(2)
        with trio.fail_after(16):
            await read_page(team.peers[1], query(TOWN))
        rng = random.Random(0)
        for _ in range(20):
            await trio.sleep(1)
            with trio.fail_after(1):
                box = window(rng, WEST.padded(-0.003))
                assert (await read_page(rng.choice(team.peers), query(box))).stale


async def test_an_uplink_lost_under_an_open_connection_is_noticed(autojump_clock):
    service = MemoryService(marker("old"))
    async with team_of(1, service, max_age=1) as team:
        await state_at(team.peers[0])
        await trio.sleep(2)
        service.delay = 60
        with trio.fail_after(15):
            async with trio.open_nursery() as nursery:
                nursery.start_soon(state_at, team.peers[0])
                await trio.sleep(1)
                service.failure, service.delay = DOWN, 5
        assert team.peers[0].uplink.failure == str(DOWN)


async def test_peers_test_their_lost_uplinks_at_the_same_time(autojump_clock):
    service = MemoryService(marker("old"))
    async with team_of(3, service, max_age=1) as team:
        await state_at(team.peers[0])
        await trio.sleep(2)
        service.delay = 60
        with trio.fail_after(13):
            async with trio.open_nursery() as nursery:
                nursery.start_soon(state_at, team.peers[1])
                await trio.sleep(1)
                service.failure, service.delay = DOWN, 5


async def test_a_back_end_that_never_answers_is_given_up_before_its_requests_end(autojump_clock):
    service = MemoryService(marker("old"))
    async with team_of(3, service, max_age=1) as team, trio.open_nursery() as nursery:
        await state_at(team.peers[0])
        await trio.sleep(2)
        service.failure, service.delay = BackendTimeoutError("Slow."), 60
        nursery.start_soon(state_at, team.peers[0])
        await trio.sleep(28)
        for peer in team.peers:
            with trio.fail_after(1):
                assert (await read_page(peer, query(WEST))).stale


async def test_a_slow_back_end_is_neither_given_up_nor_probed_for_ever(autojump_clock):
    service = MemoryService(marker("old"), delay=15)
    async with team_of(1, service, max_age=1) as team:
        for _ in range(8):
            assert not (await read_page(team.peers[0], query(WEST))).stale
        assert service.features_sent <= 8 + 2


async def test_one_feature_is_found_at_another_peer_until_it_is_invalidated(autojump_clock):
    service = MemoryService(marker("old"))
    async with team_of(3, service, max_age=20, local_copies=False) as team:
        await state_at(team.peers[0])
        service.failure = DOWN
        await trio.sleep(30)
        for peer in team.peers:
            found = await peer.find(LAYER, "marker")
            assert (ids_in(found.features), found.stale) == (["marker"], True)
        await team.peers[0].invalidator.invalidate(LAYER, (WEST,))
        with pytest.raises(UnavailableError, match="No peer holds this feature"):
            await team.peers[1].find(LAYER, "marker")


async def test_a_count_lasts_no_longer_than_the_features(autojump_clock):
    service = MemoryService([], schema=Schema({}, count=1))
    async with team_of(2, service, layer_ages={LAYER: 10}) as team:

        async def counts():
            return {(await peer.schema(LAYER)).count for peer in team.peers}

        assert await counts() == {1}
        await trio.sleep(11)
        assert await counts() == {None}
        service.abilities = Schema({}, count=2)
        await trio.sleep(60)
        assert await counts() == {2}
        await team.peers[1].invalidator.invalidate(LAYER, (WEST,))
        assert await counts() == {None}


async def test_a_peer_without_an_uplink_fetches_through_one_that_has_it(autojump_clock):
    service, cut = MemoryService(scatter(0, 200)), MemoryService([])
    cut.failure = DOWN
    async with team_of(1, service) as team:
        team.service = cut
        for _ in range(3):
            await team.mesh.add()
        page = await read_page(team.peers[3], query(TOWN))
        assert sorted(ids_in(page.features)) == service.touching((TOWN,))
        assert not page.stale
        assert ids_in((await team.peers[2].find(LAYER, "absent")).features) == []


async def test_peers_that_cannot_reach_each_other_talk_through_a_third(autojump_clock):
    service = MemoryService(scatter(0, 200))
    async with team_of(1, service) as team:
        team.with_backend = False
        for _ in range(2):
            await team.mesh.add(has_backend=False)
        holder, _, asker = team.mesh.nodes
        team.mesh.network.cut(holder.id, asker.id)
        await trio.sleep(20)
        page = await read_page(team.caches[asker.id], query(TOWN))
        assert sorted(ids_in(page.features)) == service.touching((TOWN,))
        assert team.total("recoveries") == 0
        assert {member.state for member in asker.members()} == {"alive"}


async def test_the_clients_terms(autojump_clock):
    service = MemoryService(marker("old"))
    async with team_of(3, service) as team:
        with pytest.raises(BackendTimeoutError, match="only-if-cached"):
            await state_at(team.peers[0], only_cached=True)
        assert service.boxes == []
        await state_at(team.peers[0])
        service.load(marker("new"))
        await trio.sleep(10)
        assert await state_at(team.peers[1], only_cached=True) == "old"
        assert await state_at(team.peers[1], max_age=11) == "old"
        assert await state_at(team.peers[1], max_age=9) == "new"


async def test_an_invalidation_drops_every_copy_there_and_nothing_else(autojump_clock):
    service = MemoryService(marker("old"))
    async with team_of(4, service) as team:
        for peer in team.peers:
            await state_at(peer)
            await read_page(peer, query(EAST))
        service.load(marker("new"))
        assert await team.peers[3].invalidator.invalidate(LAYER, (WEST,)) == (4, 0)
        assert [await state_at(peer) for peer in team.peers] == ["new"] * 4
        assert not (await read_page(team.peers[0], query(EAST))).used_backend


async def test_an_invalidation_reaches_the_far_end_of_a_feature(autojump_clock):
    service = MemoryService([feature("road", shapely.LineString([WEST.centre, EAST.centre]))])
    async with team_of(2, service) as team:
        await read_page(team.peers[0], query(EAST))
        beside_the_road = Box(10.006, 50.023, 10.008, 50.024)
        await team.peers[1].invalidator.invalidate(LAYER, (beside_the_road,))
        assert not (await read_page(team.peers[0], query(EAST))).used_backend
        service.load([])
        await team.peers[1].invalidator.invalidate(LAYER, (WEST,))
        assert len((await read_page(team.peers[0], query(EAST))).features) == 0


@pytest.mark.parametrize("away", [0.5, 60])
async def test_a_peer_that_was_cut_off_neither_keeps_nor_spreads_its_copy(away, autojump_clock):
    service = MemoryService(marker("old"))
    async with team_of(3, service) as team:
        for absent in team.mesh.nodes:
            service.load(marker("old"))
            for peer in team.peers:
                await state_at(peer, max_age=0)
            others = [team.caches[node.id] for node in team.mesh.nodes if node is not absent]
            team.mesh.network.partition([absent.id])
            service.load(marker("new"))
            assert await others[0].invalidator.invalidate(LAYER, None) == (2, 1)
            await trio.sleep(away)
            team.mesh.network.heal()
            assert await state_at(others[1]) == "new"
            await trio.sleep(6)
            assert await state_at(team.caches[absent.id]) == "new"


async def test_a_peer_that_slept_catches_up_before_it_answers(autojump_clock):
    service = MemoryService(marker("old"))
    async with team_of(3, service) as team:
        sleeper = team.mesh.nodes[2]
        await state_at(team.peers[2])
        team.mesh.network.partition([sleeper.id])
        service.load(marker("new"))
        await team.peers[0].invalidator.invalidate(LAYER, None)
        team.mesh.network.heal()
        team.skews[sleeper.id] += 600
        assert await state_at(team.peers[2]) == "new"


async def test_a_fetch_in_flight_does_not_undo_an_invalidation(autojump_clock):
    service = MemoryService(marker("old"), delay=5)
    async with team_of(3, service) as team:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(state_at, team.peers[0])
            await trio.sleep(1)
            service.load(marker("new"))
            service.delay = 8
            await team.peers[1].invalidator.invalidate(LAYER, (WEST,))
        assert [await state_at(peer) for peer in team.peers] == ["new"] * 3


@pytest.mark.parametrize("seed", range(5))
def test_logs_stay_small_and_still_cover_all_they_have_heard(seed, monkeypatch):
    monkeypatch.setattr(log, "MAX_ENTRIES", 16)
    rng = random.Random(seed)
    logs, issued = {name: Log() for name in "abc"}, []
    for number in range(1, 300):
        name, other = rng.sample(list(logs), 2)
        last = logs[name].progress.get(name, 0)
        issued.append(Invalidation(name, number, rng.choice("xy"), window(rng), number))
        logs[name].learn(issued[-1:], {})
        logs[other].learn(issued[-1:], {name: last})
        if rng.random() < 0.1:
            logs[other].learn(logs[name].after(logs[other].progress), logs[other].progress)
    for each in logs.values():
        assert len(each.entries) <= 16
        heard = [one for one in issued if one.number <= each.progress.get(one.issuer, 0)]
        assert len(heard) > 100
        for one in heard:
            assert any(
                (entry.layer, one.box.within(entry.box)) == (one.layer, one.box)
                and entry.before >= one.before
                for entry in each.entries
            )


@pytest.mark.parametrize("lost", [0, 1])
async def test_one_feature_comes_through_whichever_peer_still_has_a_route(lost, autojump_clock):
    services = [MemoryService(marker("old")) for _ in range(2)]
    async with team_of(1, services[0]) as team:
        team.service = services[1]
        await team.mesh.add()
        team.with_backend = False
        await team.mesh.add(has_backend=False)
        await trio.sleep(5)
        services[lost].failure = DOWN
        assert ids_in((await team.peers[2].find(LAYER, "marker")).features) == ["marker"]


async def test_a_query_waits_for_the_probe_that_another_has_set_off(autojump_clock):
    service = MemoryService(marker("open"), delay=0.1)
    async with team_of(1, service) as team, trio.open_nursery() as nursery:
        service.failure = DOWN
        with pytest.raises(UnavailableError):
            await state_at(team.peers[0])
        service.failure = None
        await trio.sleep(2)
        nursery.start_soon(state_at, team.peers[0])
        await trio.sleep(0.05)
        assert await state_at(team.peers[0]) == "open"


async def test_a_peer_that_falls_asleep_while_catching_up_asks_again(autojump_clock):
    service = MemoryService(marker("open"))
    async with team_of(2, service) as team, trio.open_nursery() as nursery:
        (sleeper, other), (sleeper_id, _) = team.peers, team.caches
        assert [await state_at(peer) for peer in team.peers] == ["open"] * 2
        team.skews[sleeper_id] += 10
        nursery.start_soon(sleeper.invalidator.caught_up)
        await trio.testing.wait_all_tasks_blocked()
        freezer = Freezer(nursery)
        await trio.sleep(0.01)  # The neighbour answers that there is no news.
        team.mesh.network.partition([sleeper_id])
        service.load(marker("closed"))
        await other.invalidator.invalidate(LAYER, (WEST,))
        team.mesh.network.heal()
        freezer.thaw()
        assert await state_at(sleeper) == "closed"


async def test_a_clock_that_jumps_does_not_backdate_an_invalidation(autojump_clock):
    service = MemoryService(marker("old"))
    async with team_of(2, service) as team:
        (issuer, absent), (issuer_id, _) = team.peers, team.caches
        await state_at(absent)
        team.mesh.network.partition([issuer_id])
        service.load(marker("new"))
        await issuer.invalidator.invalidate(LAYER, (WEST,))
        team.skews[issuer_id] += 600
        team.mesh.network.heal()
        await trio.sleep(3)
        assert await state_at(absent) == "new"


def test_a_clock_that_jumps_during_an_answer_does_not_postdate_it():
    features = features_from([json.dumps(each).encode() for each in marker("old")])
    fetched = Bundle(features.stamped(600), (Parcel(cells.ROOT, 600),), Origin.BACKEND, oldest=600)
    bundle = unpack(pack(fetched, asked_at=0), "owner", asked_at=50)
    assert (bundle.oldest, bundle.parcels[0].fetched_at, *bundle.features.fetched_at) == (50,) * 3
