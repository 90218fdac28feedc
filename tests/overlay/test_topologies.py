"""What holds for every topology, after any history of joins, crashes and partitions."""

import random
from collections import Counter

import pytest
import shapely
from msgspec.structs import replace

from parcelmesh.cache.errors import RequestError
from parcelmesh.cache.geometry.boxes import WORLD, Box
from parcelmesh.overlay.topologies.interface import Placement
from parcelmesh.overlay.topologies.registry import TOPOLOGY_NAMES, topology_named

seeds = pytest.mark.parametrize("seed", range(12))
CORNERS = [(-180.0, -90.0), (180.0, -90.0), (180.0, 90.0), (-180.0, 90.0)]


@pytest.fixture(params=TOPOLOGY_NAMES)
def topology(request):
    return topology_named(request.param)


def in_town(rng, count):
    return [(rng.gauss(-8.61, 0.012), rng.gauss(41.14, 0.009)) for _ in range(count)]


def anywhere(rng, count):
    return [(rng.uniform(-180, 180), rng.uniform(-90, 90)) for _ in range(count)]


def churned(topology, placements, rng, side):
    placements = dict(placements)
    for step in range(rng.randrange(25)):
        peer, event = rng.choice(topology.chart(placements).peers), rng.random()
        if event < 0.65:
            demand = rng.choice([in_town, anywhere])(rng, rng.choice([0, 1, 60]))
            kept, given = topology.share(placements, peer, demand)
            placements[f"{side}{step}"] = replace(given, indicator=rng.randrange(3))
            if event > 0.1:  # else the giver's own record is late
                placements[peer] = kept
        elif event < 0.8:
            placements[peer] = topology.settle(placements, peer)
        elif len(placements) > 1:
            del placements[peer]
    return placements


def healed(topology, rng):
    """The roster just after two sides of a partition meet again."""
    before = churned(topology, {"founder": topology.found([])}, rng, "a")
    sides = [churned(topology, before, rng, side) for side in "bc"]
    return {**sides[0], **sides[1], "newcomer": Placement()}


def test_an_unknown_name_is_refused_with_the_choices():
    with pytest.raises(RequestError, match=r"'ring'.*can, delaunay"):
        topology_named("ring")


@pytest.mark.parametrize("seed", range(4))
def test_a_chart_does_not_depend_on_the_one_before(topology, seed):
    rng = random.Random(seed)
    placements = healed(topology, rng)
    for _ in range(3):
        topology.chart(placements)
        placements = {p: replace(each, indicator=rng.random()) for p, each in placements.items()}
        chart, fresh = topology.chart(placements), topology_named(topology.name).chart(placements)
        for peer in placements:
            assert chart.ground(peer) == fresh.ground(peer)
            assert chart.focus(peer) == fresh.focus(peer)
        placements = {p: topology.settle(placements, p) or Placement() for p in placements}


@seeds
def test_ground_tiles_the_world_in_any_roster_order(topology, seed):
    rng = random.Random(seed)
    placements = healed(topology, rng)
    chart = topology.chart(placements)
    other = topology_named(topology.name).chart(dict(reversed(placements.items())))
    grounds = {peer: chart.ground(peer) for peer in placements}
    assert list(chart.peers) == sorted(peer for peer in grounds if not grounds[peer].is_empty)
    assert sum(ground.area for ground in grounds.values()) == pytest.approx(WORLD.area)
    # Without a grid, GEOS can lose whole polygons whose edges coincide but for rounding.
    union = shapely.union_all(list(grounds.values()), grid_size=1e-9)
    assert union.area == pytest.approx(WORLD.area)
    for point in in_town(rng, 30) + anywhere(rng, 30) + CORNERS:
        assert chart.owner(point) == other.owner(point)
        assert grounds[chart.owner(point)].distance(shapely.Point(point)) < 1e-9
    for peer in chart.peers:
        assert chart.owner(chart.focus(peer)) == peer
        assert list(chart.neighbours(peer)) == sorted(other.neighbours(peer))
        assert all(peer in chart.neighbours(near) for near in chart.neighbours(peer))


@seeds
def test_routes_follow_links_to_the_owner(topology, seed):
    rng = random.Random(seed)
    chart = topology.chart(healed(topology, rng))
    junctions = [tuple(shapely.get_coordinates(chart.ground(p))[0].tolist()) for p in chart.peers]
    for point in in_town(rng, 5) + anywhere(rng, 5) + CORNERS + junctions:
        for peer in chart.peers:
            route = [peer]
            while (hop := chart.next_hop(route[-1], point)) != route[-1]:
                assert hop in chart.neighbours(route[-1])
                assert hop not in route
                route.append(hop)
            assert route[-1] == chart.owner(point)
        assert chart.next_hop("stranger", point) == chart.owner(point)


@seeds
def test_the_owners_of_a_box_are_those_it_touches_and_are_linked(topology, seed):
    rng = random.Random(seed)
    chart = topology.chart(healed(topology, rng))
    grounds = {peer: chart.ground(peer) for peer in chart.peers}
    for _ in range(30):
        xs, ys = map(sorted, zip(*rng.choice([in_town, anywhere])(rng, 2), strict=True))
        box = Box(xs[0], ys[0], rng.choice(xs), rng.choice(ys))  # also lines and points
        owners = chart.owners(box)
        assert list(owners) == [peer for peer in grounds if grounds[peer].intersects(box.shape())]
        reached = [owners[0]]
        for peer in reached:
            reached += set(chart.neighbours(peer)) & set(owners) - set(reached)
        assert sorted(reached) == list(owners)
    assert list(chart.owners(WORLD)) == list(chart.peers)


@seeds
def test_settling_moves_no_ground_and_happens_once(topology, seed):
    rng = random.Random(seed)
    placements = healed(topology, rng)
    before = topology.chart(placements)
    claims = {peer: topology.settle(placements, peer) for peer in placements}
    assert sorted(peer for peer in claims if claims[peer] is not None) == list(before.peers)
    for share_heard in (0.3, 0.7, 1):
        heard = {peer: claims[peer] for peer in before.peers if rng.random() < share_heard}
        after = topology.chart(placements | heard)
        assert all(after.ground(peer).equals(before.ground(peer)) for peer in before.peers)
        assert {peer: topology.settle(placements | heard, peer) for peer in claims} == claims


@pytest.mark.parametrize("topology", [topology_named("can"), topology_named("delaunay")])
@pytest.mark.parametrize("heaped", [False, True])
def test_each_joiner_takes_about_half_of_the_busiest_peers_demand(topology, heaped):
    demand = in_town(random.Random(0), 1000)
    if heaped:  # as when demand is counted by parcel
        demand = [(round(x / 0.002) * 0.002, round(y / 0.002) * 0.002) for x, y in demand]
    placements = {"0": topology.found([])}
    for joiner in map(str, range(1, 12)):
        chart = topology.chart(placements)
        [(busiest, load)] = Counter(map(chart.owner, demand)).most_common(1)
        its = [point for point in demand if chart.owner(point) == busiest]
        placements[busiest], placements[joiner] = topology.share(placements, busiest, demand)
        taken = Counter(map(topology.chart(placements).owner, its))[joiner]
        assert 0.3 <= taken / load <= 0.7


@pytest.mark.parametrize("demand", [[], [(-8.61, 41.14)] * 3, [(180.0, 90.0)], [(200.0, 0.0)]])
def test_joins_succeed_when_demand_cannot_be_halved(topology, demand):
    placements = {"0": topology.found(demand)}
    for joiner in map(str, range(1, 8)):
        peer = topology.chart(placements).owner((demand or CORNERS)[0])
        placements[peer], placements[joiner] = topology.share(placements, peer, demand)
        assert list(topology.chart(placements).peers) == sorted(placements)


def test_one_peer_takes_the_world_when_nobody_claims_it(topology):
    placements = {"b": Placement(), "a": Placement()}
    chart = topology.chart(placements)
    assert list(chart.peers) == ["a"]
    assert chart.ground("a").equals(WORLD.shape())
    assert topology.settle(placements, "a") != Placement()
    assert topology.share(placements, "a", []) is not None
    for landless in ("b", "stranger"):
        assert not chart.neighbours(landless)
        assert chart.focus(landless) is None
        assert chart.ground(landless).is_empty
        assert topology.settle(placements, landless) is None
        assert topology.share(placements, landless, []) is None
