import random
from collections import Counter

import pytest
import shapely
import trio

from parcelmesh.overlay.balancing import Balancing
from support.nodes import assert_one_overlay, connected_nodes

both = pytest.mark.parametrize("topology", ["can", "delaunay"])
every = pytest.mark.parametrize("topology", ["can", "delaunay", "springs"])


def city(count):
    rng = random.Random(0)
    return [(rng.gauss(-8.61, 0.02), rng.gauss(41.15, 0.02)) for _ in range(count)]


def serve(node, requests):
    """Spread requests over the part of the city that the node owns, and return their points."""
    points = [point for point in city(2000) if node.chart.owner(point) == node.id][:requests]
    for point in points:
        node.note_demand([point])
    return points


@both
async def test_without_load_joiners_share_the_expected_demand(autojump_clock, topology):
    async with connected_nodes(8, topology, demand=city(400)) as mesh:
        shares = Counter(mesh.nodes[0].chart.owner(point) for point in city(400))
        assert len(shares) == 8
        assert max(shares.values()) <= 2 * 400 / 8


async def test_without_load_or_prior_joiners_share_the_area(autojump_clock):
    async with connected_nodes(8) as mesh:
        assert {node.chart.ground(node.id).area for node in mesh.nodes} == {360 * 180 / 8}


@both
async def test_a_join_climbs_to_the_busiest_peer_and_halves_its_demand(autojump_clock, topology):
    async with connected_nodes(8, topology, demand=city(400)) as mesh:
        # Loads too small to be published, so only heartbeats between neighbours tell of them.
        by_id = {node.id: node for node in mesh.nodes}
        chart = mesh.nodes[0].chart
        busiest = min(by_id, key=Counter(map(chart.owner, city(400))).get)
        for peer, node in by_id.items():
            if peer == busiest or peer in chart.neighbours(busiest):
                serve(node, 3 if peer == busiest else 2)
            elif set(chart.neighbours(peer)) & set(chart.neighbours(busiest)):
                serve(node, 1)
        await trio.sleep(1.1)
        assert mesh.nodes[0].chart is chart
        joiner = await mesh.add()
        await trio.sleep(0.1)
        assert chart.owner(joiner.chart.focus(joiner.id)) == busiest
        expected = [point for point in city(400) if chart.owner(point) == busiest]
        taken = sum(joiner.chart.owner(point) == joiner.id for point in expected)
        assert 0.3 < taken / len(expected) < 0.7


@both
async def test_a_second_joiner_goes_to_the_next_busiest(autojump_clock, topology):
    async with connected_nodes(6, topology, demand=city(400)) as mesh:
        first, second = mesh.nodes[4], mesh.nodes[1]
        serve(first, 150)
        serve(second, 110)
        await trio.sleep(1.1)
        chart = first.chart
        for relieved in (first, second):
            joiner = await mesh.add()
            await trio.sleep(1.1)
            assert chart.owner(joiner.chart.focus(joiner.id)) == relieved.id


@pytest.mark.parametrize("idlest", range(2))
async def test_the_neighbour_with_the_lowest_indicator_takes_over_a_zone(autojump_clock, idlest):
    async with connected_nodes(4, demand=city(400)) as mesh:
        victim = mesh.nodes[0]
        ground = victim.chart.ground(victim.id)
        heir = victim.chart.neighbours(victim.id)[idlest]
        for node in mesh.nodes:
            serve(node, 20 if node.id == heir else 200)
        await trio.sleep(2)
        mesh.crash(victim)
        await trio.sleep(6)
        assert all(node.chart.ground(heir).covers(ground) for node in mesh.nodes)
        # Once settled, the ground stays put when the heir becomes the busiest.
        serve(next(node for node in mesh.nodes if node.id == heir), 2000)
        await trio.sleep(6)
        assert all(node.chart.ground(heir).covers(ground) for node in mesh.nodes)


@every
@pytest.mark.parametrize("loss", [0, 0.1])
async def test_simultaneous_joins_all_get_ground(autojump_clock, topology, loss):
    async with connected_nodes(2, topology, demand=city(200)) as mesh:
        mesh.network.loss = loss
        async with trio.open_nursery() as nursery:
            for _ in range(10):
                nursery.start_soon(mesh.add)
        mesh.network.loss = 0
        await trio.sleep(4)
        assert_one_overlay(mesh.nodes)


@every
async def test_a_join_outlasts_the_crash_of_the_peer_it_asks(autojump_clock, topology):
    async with connected_nodes(2, topology, demand=city(200)) as mesh:
        busiest = mesh.nodes[1]
        serve(busiest, 100)
        await trio.sleep(2)
        mesh.crash(busiest)
        await mesh.add()
        await trio.sleep(6)
        assert_one_overlay(mesh.nodes)


@both
async def test_steady_load_lets_the_chart_come_to_rest(autojump_clock, topology):
    still = Balancing(enabled=False)
    async with connected_nodes(3, topology, demand=city(200), balancing=still) as mesh:
        node, witness = mesh.nodes[:2]
        ground = witness.chart.ground(node.id)
        times = []
        witness.on_chart(lambda old, new: times.append(trio.current_time()))
        start = trio.current_time()
        for _ in range(60):
            for _ in range(10):
                node.note_demand([(-8.61, 41.15)])
            await trio.sleep(1)
        assert 1 <= len(times) <= 5
        assert times[-1] < start + 45
        assert shapely.equals(witness.chart.ground(node.id), ground)
