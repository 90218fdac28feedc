"""The grid of springs."""

import math
import random
from itertools import product

import msgspec
import pytest
import trio
from msgspec.structs import replace

from parcelmesh.cache.geometry.boxes import Box
from parcelmesh.cache.parcels.store import Store
from parcelmesh.overlay.balancing import Balancing, Standing, View
from parcelmesh.overlay.membership.records import is_sound
from parcelmesh.overlay.topologies import lattice
from parcelmesh.overlay.topologies.interface import Particle, Placement
from parcelmesh.overlay.topologies.springs import Springs
from support.foci import CITY, EAST, WEST, around, busiest_share, joined, rest
from support.nodes import assert_one_overlay, connected_nodes

SPRINGS = Springs()


async def visit(mesh, spots, per_second, seconds, spread=0.004):
    rng, by_id = random.Random(1), {node.id: node for node in mesh.nodes}
    for _ in range(seconds * per_second):
        await trio.sleep(rng.expovariate(per_second))
        (point,) = around(rng.choice(spots), 1, rng, spread)
        by_id[mesh.nodes[0].chart.owner(point)].note_demand([point])


def test_several_tight_hot_spots_are_shared_out():
    rng = random.Random(4)
    demand = [point for spot in (WEST, EAST, (-8.6, 41.1)) for point in around(spot, 300, rng)]
    placements = joined(SPRINGS, 12)
    assert busiest_share(rest(SPRINGS, placements, demand), demand) < 2 / 12
    assert sorted(own.particle.seat for own in placements.values()) == list(range(12))


def test_a_much_bigger_cache_takes_much_more_of_the_load():
    demand = around(WEST, 900, random.Random(3))
    chart = rest(SPRINGS, joined(SPRINGS, 9), demand, sizes={"03": 6})
    assert len(chart.sorted_out(demand)["03"]) > 1.5 * 900 / 9


def test_a_joiner_moors_by_a_busy_host_and_goes_to_its_seat_once_idle():
    placements, demand = joined(SPRINGS, 8), around(WEST, 100, random.Random(5), 0.001)
    host = rest(SPRINGS, placements).owner(WEST)
    _, seated = SPRINGS.share(placements, host, demand)
    placements[host] = replace(placements[host], indicator=10.0)
    placements[host], placements["08"] = SPRINGS.share(placements, host, demand)
    assert placements["08"].particle.seat == seated.particle.seat == 8
    assert 30 < len(rest(SPRINGS, placements).sorted_out(demand)["08"]) < 70
    even = dict.fromkeys(placements, Standing(10.0))
    assert SPRINGS.rebalance(placements, "08", View(Balancing(), even)) is None
    freed = SPRINGS.rebalance(placements, "08", View(Balancing(), even | {"08": Standing()}))
    assert math.dist(freed.focus, seated.focus) < math.dist(freed.focus, WEST) / 3


@pytest.mark.parametrize("indicator", ["load", "none"])
async def test_the_next_joiner_relieves_a_peer_that_calls_for_help(autojump_clock, indicator):
    balancing = Balancing(enabled=False, indicator=indicator, overload=7)
    async with connected_nodes(3, "springs", demand=CITY, balancing=balancing) as mesh:
        await visit(mesh, [WEST], 12, 24, spread=0.0005)
        assert sum(member.wants_help for member in mesh.nodes[0].members()) == 1
        joiner = await mesh.add()
        await trio.sleep(1)
        probes = around(WEST, 100, random.Random(2), 0.0005)
        assert 25 < len(mesh.nodes[0].chart.sorted_out(probes)[joiner.id]) < 75


async def test_a_peer_with_denser_data_shows_more_gravity(autojump_clock, monkeypatch):
    async with connected_nodes(2, "springs", demand=CITY, balancing=Balancing(alpha=1)) as mesh:
        for node, density in zip(mesh.nodes, (300.0, 100.0), strict=True):
            store = Store(1 << 20)
            monkeypatch.setattr(store, "density", lambda density=density: density)
            node.gauge(store)
        await visit(mesh, [WEST], 4, 10)
        dense, sparse = mesh.nodes
        assert sparse.gravities() == pytest.approx({dense.id: 1 + 4 * 1.5, sparse.id: 1 + 4 * 0.5})


def test_particles_pass_between_peers_that_moor_and_those_that_do_not():
    class Earlier(msgspec.Struct, array_like=True):
        seat: int
        reach: Box
        load: float
        density: float

    particle = Particle(3, Box(0, 0, 1, 1), 2.0, 5.0, moored=True)
    earlier = msgspec.msgpack.decode(msgspec.msgpack.encode(particle), type=Earlier)
    returned = msgspec.msgpack.decode(msgspec.msgpack.encode(earlier), type=Particle)
    assert returned == replace(particle, moored=False)


def test_seats_fill_a_column_and_then_a_row():
    places = [lattice.place_of(seat) for seat in range(7)]
    assert places == [(0, 0), (0, 1), (1, 0), (1, 1), (0, 2), (1, 2), (2, 0)]


@pytest.mark.parametrize("count", [1, 2, 6, 9, 20])
def test_the_forces_on_a_relaxed_seat_cancel(count):
    rng, (rows, columns) = random.Random(count), lattice.shape_for(count)
    gravities = {seat: rng.uniform(1, 50) for seat in range(count)}
    rests = lattice.relaxed(gravities, count, Box(-1, -1, columns, rows))
    ends = {lattice.place_of(seat): (rests[seat], gravities[seat]) for seat in gravities}
    for (row, column), (at, gravity) in ends.items():
        near = product(range(row - 1, row + 2), range(column - 1, column + 2))
        springs = [ends.get((y, x), ((x, y), 1)) for y, x in near]
        for axis in (0, 1):
            force = sum((end[axis] - at[axis]) * (gravity + other) for end, other in springs)
            assert force == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("alpha", "beta", "drawn"), [(0, 4, "load"), (1, 4, "density"), (0.5, 0, None)]
)
@pytest.mark.parametrize("measure", ["load", "density"])
def test_alpha_and_beta_say_what_contracts_the_springs(alpha, beta, drawn, measure):
    settings, gaps = Balancing(alpha=alpha, beta=beta), []
    for value in (1.0, 100.0):
        placements = joined(SPRINGS, 9)
        for peer, own in placements.items():
            measures = {"load": 1.0, "density": 1.0} | ({measure: value} if peer == "03" else {})
            particle = replace(own.particle, **measures)
            placements[peer] = replace(own, focus=(float(peer), 0.0), particle=particle)
        chart = rest(SPRINGS, placements, (), settings)
        gaps.append(math.dist(chart.focus("03"), chart.focus("01")))
    assert (gaps[1] < 0.8 * gaps[0]) == (measure == drawn)


def test_the_last_to_join_replaces_a_failed_peer_while_its_neighbours_hold_still():
    placements = joined(SPRINGS, 16)
    rest(SPRINGS, placements)
    gone = placements.pop("00")
    for peer in ("01", "08"):  # beside the gap, and far from it
        placements[peer] = replace(placements[peer], focus=(float(peer), 0.0))
    view = View(Balancing(), dict.fromkeys(placements, Standing()))
    assert SPRINGS.rebalance(placements, "01", view) is None
    assert SPRINGS.rebalance(placements, "08", view) is not None
    placements["15"] = SPRINGS.rebalance(placements, "15", view)
    assert placements["15"].particle.seat == 0
    assert math.dist(placements["15"].focus, gone.focus) < 0.005
    assert SPRINGS.rebalance(placements, "01", view) is not None


@pytest.mark.parametrize("seed", range(10))
def test_any_claims_give_one_seating_without_gaps(seed):
    rng = random.Random(seed)
    claims = {str(peer): rng.randrange(15) for peer in range(rng.randint(1, 12))}
    seats = lattice.seating(claims)
    assert sorted(seats.values()) == list(range(len(claims)))
    assert lattice.seating(dict(reversed(claims.items()))) == seats
    for peer in claims:
        assert lattice.seating(claims | {peer: seats[peer]}) == seats


async def test_the_grid_closes_after_crashes_and_simultaneous_joins(autojump_clock):
    async with connected_nodes(4, "springs", demand=CITY) as mesh:
        mesh.crash(mesh.nodes[1])
        async with trio.open_nursery() as nursery:
            for _ in range(3):
                nursery.start_soon(mesh.add)
        await trio.sleep(12)
        assert_one_overlay(mesh.nodes)
        chart = mesh.nodes[0].chart
        xs, ys = zip(*map(chart.focus, chart.peers), strict=True)
        assert (len(bunches(xs)), len(bunches(ys))) == (3, 2)
        await trio.sleep(5)
        assert mesh.nodes[0].chart is chart


def bunches(values):
    """The first of each run of nearly equal values."""
    row = sorted(values)
    return [b for a, b in zip([-math.inf, *row], row, strict=False) if b - a > 0.012]


def test_a_reach_off_the_map_is_unsound():
    assert not is_sound(Placement(focus=WEST, particle=Particle(0, Box(0, 0, math.nan, 1))))
