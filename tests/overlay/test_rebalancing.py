import random
from collections import Counter

import pytest
import trio
from msgspec.structs import replace

from parcelmesh.cache.geometry.boxes import WORLD
from parcelmesh.cache.parcels.store import Store
from parcelmesh.overlay.balancing import Balancing, Standing, View
from parcelmesh.overlay.membership.roster import VITALS_FRESH_SECONDS
from parcelmesh.overlay.placement.needs import requests_of
from parcelmesh.overlay.topologies.can import Can
from support.nodes import assert_one_overlay, connected_nodes

CAN = Can()
WEST, EAST = (-8.68, 41.12), (-8.53, 41.18)


def around(spot, count, rng, spread=0.004):
    return [(rng.gauss(spot[0], spread), rng.gauss(spot[1], spread)) for _ in range(count)]


CITY = around((-8.61, 41.15), 100, random.Random(0), 0.04)


async def visit(mesh, spot, per_second, seconds, spread=0.004):
    """Requests arrive at random, each at the peer that owns its point."""
    rng, end = random.Random(1), trio.current_time() + seconds
    while trio.current_time() < end:
        await trio.sleep(rng.expovariate(per_second))
        (point,) = around(spot, 1, rng, spread)
        owner = mesh.nodes[0].chart.owner(point)
        next(node for node in mesh.nodes if node.id == owner).note_demand([point])


def shares(chart, points):
    return {peer: n / len(points) for peer, n in Counter(map(chart.owner, points)).items()}


def grounds(mesh):
    chart = mesh.nodes[0].chart
    return {peer: chart.zones(peer) for peer in chart.peers}


def calling(node):
    return [member.id for member in node.members() if member.wants_help]


async def test_six_peers_follow_a_hot_spot_that_moves(autojump_clock):
    async with connected_nodes(6, demand=CITY) as mesh:
        for spot in (WEST, EAST):
            probes = around(spot, 1000, random.Random(2))
            assert max(shares(mesh.nodes[0].chart, probes).values()) > 3 / 6
            await visit(mesh, spot, 15, 40)
            assert max(shares(mesh.nodes[0].chart, probes).values()) < 2 / 6
        await trio.sleep(8)
        assert_one_overlay(mesh.nodes)
        assert all(len(zones) == 1 for zones in grounds(mesh).values())


async def test_noise_in_a_steady_load_moves_nothing_and_nor_does_its_end(autojump_clock):
    async with connected_nodes(4, demand=CITY) as mesh:
        before, charts = grounds(mesh), []
        await visit(mesh, (-8.61, 41.15), 2, 120, spread=0.04)
        mesh.nodes[0].on_chart(lambda old, new: charts.append(new))
        await visit(mesh, (-8.61, 41.15), 2, 180, spread=0.04)
        assert charts == []
        await trio.sleep(60)
        assert grounds(mesh) == before


@pytest.mark.parametrize(
    ("balancing", "spread"),
    [(Balancing(enabled=False), 0.004), (Balancing(indicator="none"), 0.004), (Balancing(), 0)],
    ids=["switched off", "no indicator", "one point cannot be divided"],
)
async def test_nobody_moves(autojump_clock, balancing, spread):
    async with connected_nodes(4, demand=CITY, balancing=balancing) as mesh:
        before = grounds(mesh)
        await visit(mesh, WEST, 10, 20, spread)
        assert grounds(mesh) == before


async def test_a_bigger_cache_takes_more_of_the_demand(autojump_clock):
    budgets = iter([1_000_000, 3_000_000])
    async with connected_nodes(
        2, demand=CITY, prepare=lambda node, _: node.gauge(Store(next(budgets)))
    ) as mesh:
        assert shares(mesh.nodes[0].chart, CITY)[mesh.nodes[1].id] == pytest.approx(0.75, abs=0.06)


async def test_an_overloaded_peer_calls_for_help_and_gets_the_next_joiner(autojump_clock):
    # With no indicator, only the call can lead the joiner there.
    balancing = Balancing(enabled=False, indicator="none", overload=7)
    async with connected_nodes(5, demand=CITY, balancing=balancing) as mesh:
        witness = mesh.nodes[0]
        await visit(mesh, WEST, 10, 30, spread=0.0005)
        chart = witness.chart
        assert all(calling(node) == [chart.owner(WEST)] for node in mesh.nodes)
        joiner = await mesh.add()
        await trio.sleep(2)
        assert chart.owner(joiner.chart.focus(joiner.id)) == chart.owner(WEST)
        assert calling(witness) == []


async def test_a_peer_calls_only_if_its_neighbours_are_busy_too(autojump_clock):
    async with connected_nodes(3, demand=CITY, balancing=Balancing(overload=8)) as mesh:
        await visit(mesh, WEST, 10, 25, spread=0)
        assert calling(mesh.nodes[0]) == []
        await visit(mesh, (-8.61, 41.15), 50, 15, spread=0.04)
        assert calling(mesh.nodes[0])


def test_the_midpoint_ignores_the_demand():
    placements = {"a": CAN.found(CITY)}
    kept, given = Can("midpoint").share(placements, "a", CITY)
    assert kept.zones[0].box == WORLD._replace(east=0)
    assert given.zones[0].box == WORLD._replace(west=0)


def settled(placements):
    claims = {peer: CAN.settle(placements, peer) for peer in placements}
    return {peer: claim for peer, claim in claims.items() if claim}


@pytest.mark.parametrize("seed", [*range(12), 59])
def test_zones_merge_to_one_box_a_peer_after_any_crashes(seed):
    rng = random.Random(seed)
    placements = {"0": CAN.found(CITY)}
    for joiner in map(str, range(1, 14)):
        host = rng.choice(list(placements))
        demand = around((-8.61, 41.15), 60, rng, 0.04)
        placements[host], given = CAN.share(placements, host, demand)
        placements[joiner] = replace(given, indicator=rng.random())
    survivors = rng.sample(list(placements), rng.randrange(2, 14))
    placements = settled({peer: placements[peer] for peer in survivors})
    view = View(Balancing(), dict.fromkeys(survivors, Standing()))
    for _ in range(100):
        rng.shuffle(survivors)
        moves = ((peer, CAN.rebalance(placements, peer, view)) for peer in survivors)
        move = next((each for each in moves if each[1]), None)
        if move is None:
            break
        placements = settled(placements | dict([move]))
    assert move is None
    assert [len(placements[peer].zones) for peer in survivors] == [1] * len(survivors)
    assert sum(each.zones[0].box.area for each in placements.values()) == pytest.approx(WORLD.area)


async def test_idle_peers_go_where_the_misses_are(autojump_clock):
    async with connected_nodes(4, demand=CITY, balancing=Balancing(indicator="misses")) as mesh:
        rng, by_id = random.Random(1), {node.id: node for node in mesh.nodes}
        probes = around(WEST, 300, rng)
        assert max(shares(mesh.nodes[0].chart, probes).values()) > 0.9
        for _ in range(30):
            for point in around(WEST, 15, rng):
                owner = by_id[mesh.nodes[0].chart.owner(point)]
                owner.note_demand([point])
                owner.note_miss()
            await trio.sleep(1)
        assert max(shares(mesh.nodes[0].chart, probes).values()) < 0.6


async def test_the_request_rate_is_known_without_heartbeats_whatever_the_indicator(autojump_clock):
    async with connected_nodes(2, demand=CITY, balancing=Balancing(indicator="none")) as mesh:
        await visit(mesh, WEST, 20, 30)
        witness = mesh.nodes[0]
        busy = witness.chart.owner(WEST)
        assert witness.requests_of(busy) == pytest.approx(20, rel=0.3)
        unheard = trio.current_time() + 2 * VITALS_FRESH_SECONDS
        assert requests_of(witness._roster.living[busy], unheard) == pytest.approx(20, rel=0.45)
