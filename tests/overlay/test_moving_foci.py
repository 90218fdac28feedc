"""Foci that follow the load, in Delaunay and springs overlays."""

import math
import random
from collections import Counter
from itertools import product

import pytest
import trio

from parcelmesh.cache.geometry.boxes import Box
from parcelmesh.overlay.balancing import Balancing, Density
from parcelmesh.overlay.topologies.delaunay import Delaunay
from parcelmesh.overlay.topologies.interface import Placement
from parcelmesh.overlay.topologies.springs import Springs
from support.foci import CITY, EAST, WEST, around, busiest_share, joined, play_round, rest
from support.nodes import connected_nodes

DELAUNAY, SPRINGS = Delaunay(), Springs()
both = pytest.mark.parametrize("topology", [DELAUNAY, SPRINGS], ids=lambda each: each.name)


@both
async def test_six_peers_gather_at_a_hot_spot(autojump_clock, topology):
    rng = random.Random(1)
    async with connected_nodes(6, topology.name, demand=CITY) as mesh:
        by_id, witness = {node.id: node for node in mesh.nodes}, mesh.nodes[0]
        probes = around(WEST, 300, rng)
        assert busiest_share(witness.chart, probes) > 3 / 6
        for _ in range(30):
            for point in around(WEST, 20, rng):
                by_id[witness.chart.owner(point)].note_demand([point])
            await trio.sleep(1)
            if busiest_share(witness.chart, probes) < 2 / 6:
                return
        pytest.fail("The hot spot was not shared out within 30 s.")


@both
@pytest.mark.parametrize("seed", range(2))
def test_foci_follow_a_hot_spot_seldom_move_on_its_noise_and_rest_at_its_end(topology, seed):
    rng, placements = random.Random(seed), joined(topology, 6)

    def moves_in(rounds):
        demands = (around(WEST, 600, rng) for _ in range(rounds))
        return sum(len(play_round(topology, placements, rng, demand)) for demand in demands)

    rest(topology, placements, around(EAST, 600, rng))
    moves_in(15)
    assert busiest_share(topology.chart(placements), around(WEST, 600, rng)) < 2 / 6
    # Each round's sample is drawn afresh, so now and then one passes for a change.
    assert moves_in(30) < 0.1 * 30 * len(placements)
    assert busiest_share(topology.chart(placements), around(WEST, 600, rng)) < 2 / 6
    settled = dict(placements)
    rest(topology, placements)
    assert placements == settled


@pytest.mark.parametrize(("topology", "gain"), [(DELAUNAY, 1.2), (SPRINGS, 1)])
def test_a_bigger_cache_takes_more_of_the_load(topology, gain):
    demand, taken = around(WEST, 900, random.Random(3)), []
    for size in (1, 6):
        chart = rest(topology, joined(topology, 9), demand, sizes={"03": size})
        taken.append(len(chart.sorted_out(demand)["03"]))
    assert taken[1] > gain * taken[0]


def test_delaunay_shares_out_several_hot_spots():
    rng = random.Random(4)
    demand = [point for spot in (WEST, EAST, (-8.6, 41.1)) for point in around(spot, 500, rng)]
    assert busiest_share(rest(DELAUNAY, joined(DELAUNAY, 15), demand), demand) < 2 / 15


@pytest.mark.parametrize("portion", [0.2, 0.8])
def test_a_delaunay_joiner_takes_its_portion(portion):
    kept, given = DELAUNAY.share({"a": DELAUNAY.found(CITY)}, "a", CITY, portion)
    owners = Counter(map(DELAUNAY.chart({"a": kept, "b": given}).owner, CITY))
    assert owners["b"] / len(CITY) == pytest.approx(portion, abs=0.05)


def test_an_area_draws_every_focus_onto_it_whatever_the_load():
    island = tuple((-8.4 + x / 200, 41.3 + y / 200) for x, y in product(range(16), repeat=2))
    settings = Balancing(density=Density(area=1, load=0), area=island)
    chart = rest(DELAUNAY, joined(DELAUNAY, 8), around(WEST, 300, random.Random(5)), settings)
    assert all(Box(*island[0], *island[-1]).meets(Box(*chart.focus(p) * 2)) for p in chart.peers)
    assert busiest_share(chart, island) < 2 / 8


@pytest.mark.parametrize("data", [0, 0.25, 1])
def test_a_focus_goes_towards_the_weighted_mean_of_load_and_data(data):
    rng, settings = random.Random(6), Balancing(density=Density(data=data, load=1 - data))
    cached, placements = around(EAST, 200, rng), {"a": Placement(focus=(0.0, 0.0))}
    demand = [*around(WEST, 400, rng), (170.0, -80.0)]
    chart = rest(DELAUNAY, placements, demand, settings, data=lambda: cached)
    mean = [west + data * (east - west) for west, east in zip(WEST, EAST, strict=True)]
    assert math.dist(chart.focus("a"), mean) < (0.04 if 0 < data < 1 else 0.005)
