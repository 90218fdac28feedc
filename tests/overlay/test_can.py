import math
import random
from itertools import product

import pytest

from parcelmesh.cache.geometry.boxes import WORLD, Box
from parcelmesh.cache.geometry.cells import FINEST_LEVEL, ROOT, box_of
from parcelmesh.overlay.topologies.can import MAX_ZONES, Can
from parcelmesh.overlay.topologies.interface import Placement, Zone

CAN = Can()
SQUARES = list(product(range(-180, 180, 30), range(-90, 90, 30)))


def claim(*boxes, epoch=1, indicator=0.0, focus=None):
    return Placement(tuple(Zone(Box(*box), epoch) for box in boxes), focus, indicator)


def strip(west, east):
    return Box(west, -90, east, 90)


def boxes_of(placement):
    return [zone.box for zone in placement.zones]


def beside(x, y):
    return {(x - 30, y), (x + 30, y), (x, y - 30), (x, y + 30)} & set(SQUARES)


def owners_by_brute_force(placements):
    claimed = {}
    for x, y in SQUARES:
        rivals = [
            (-zone.epoch, peer)
            for peer, placement in placements.items()
            for zone in placement.zones
            if zone.box.west <= x < zone.box.east and zone.box.south <= y < zone.box.north
        ]
        if rivals:
            claimed[x, y] = min(rivals)[1]
    owners = dict(claimed)
    for square in set(SQUARES) - set(claimed):
        gap, rim = [square], set()
        for inside in gap:
            rim |= {claimed[near] for near in beside(*inside) if near in claimed}
            gap += beside(*inside) - set(claimed) - set(gap)
        owners[square] = min(rim or placements, key=lambda p: (placements[p].indicator, p))
    return owners


@pytest.mark.parametrize("seed", range(40))
def test_arbitrary_claims_are_charted_as_by_brute_force(seed):
    rng = random.Random(seed)

    def zone():
        x, y = rng.choice(SQUARES)
        box = Box(x, y, x + 30 * rng.randrange(5), y + 30 * rng.randrange(4))
        return Zone(box, rng.randrange(3))

    placements = {
        peer: Placement(tuple(zone() for _ in range(rng.randrange(5))), None, rng.randrange(3))
        for peer in "abcdefghijkl"[: rng.randint(1, 12)]
    }
    expected = owners_by_brute_force(placements)
    chart = CAN.chart(placements)
    assert {square: chart.owner(square) for square in SQUARES} == expected
    for peer in chart.peers:
        near = {expected[n] for s in SQUARES if expected[s] == peer for n in beside(*s)}
        assert list(chart.neighbours(peer)) == sorted(near - {peer})
        placements[peer] = CAN.settle(placements, peer)
        assert owners_by_brute_force(placements) == expected
    settled = [box for peer in chart.peers for box in boxes_of(placements[peer])]
    assert sum(box.area for box in settled) == WORLD.area


def test_a_border_belongs_to_the_east_and_the_worlds_edge_to_the_zone_along_it():
    chart = CAN.chart({"west": claim(strip(-180, 0)), "east": claim(strip(0, 180))})
    assert [chart.owner((x, 90)) for x in (-180, -1e-300, 0, 180)] == ["west"] * 2 + ["east"] * 2
    assert chart.owners(Box(0, 0, 1, 1)) == ["east"]
    assert chart.owners(Box(-1, 0, 0, 1)) == ["east", "west"]


def test_the_idlest_neighbour_takes_over_and_merges_the_zones():
    placements = {
        "busy": claim(strip(-180, -90), indicator=9),
        "calm": claim(strip(0, 90), indicator=2, epoch=4),
        "idle but far": claim(strip(90, 180)),
    }
    assert CAN.settle(placements, "calm") == claim(strip(-90, 90), indicator=2, epoch=4)
    assert CAN.settle(placements, "busy") == placements["busy"]


def test_nonsense_zones_are_ignored():
    nonsense = claim((math.nan, 0, 1, 1), (5, 5, 1, 1), (200, 0, 210, 1), epoch=9)
    assert CAN.chart({"a": nonsense, "b": CAN.found([])}).peers == ("b",)


def test_ragged_ground_is_kept_with_a_bounded_claim():
    placements = {
        f"island {n}": claim((5 * n, 2 * n, 5 * n + 1, 2 * n + 1), indicator=1) for n in range(30)
    }
    placements["sea"] = claim(strip(-180, -90))
    ground = CAN.chart(placements).ground("sea")
    placements["sea"] = CAN.settle(placements, "sea")
    assert len(placements["sea"].zones) == MAX_ZONES
    assert CAN.chart(placements).ground("sea").equals(ground)
    assert CAN.settle(placements, "sea") == placements["sea"]
    halves = CAN.share(placements, "sea", [(-100, 0), (-50, 0)])
    assert all(0 < len(half.zones) <= MAX_ZONES for half in halves)


def test_without_demand_the_longer_side_is_halved():
    kept, given = CAN.share({"a": CAN.found([])}, "a", [])
    assert sorted(boxes_of(kept) + boxes_of(given)) == [strip(-180, 0), strip(0, 180)]


def test_the_cut_is_the_coarsest_cell_boundary_near_the_median():
    demand = [(40 + step / 10, 10) for step in range(110)]  # the median is 45.5
    kept, given = CAN.share({"a": CAN.found([(41, 10)])}, "a", demand)
    assert (boxes_of(kept), boxes_of(given)) == ([strip(-180, 45)], [strip(45, 180)])


def test_a_grant_holds_before_the_givers_new_claim_is_heard():
    founder = CAN.found([])
    _, given = CAN.share({"a": founder}, "a", [])
    assert CAN.chart({"a": founder, "b": given}).ground("b").equals(given.zones[0].box.shape())


def test_an_adopted_zone_is_given_away_whole_if_that_is_fair():
    placements = {"a": claim((-180, -90, 0, 0), focus=(-9, -9)), "b": claim((0, -90, 180, 0))}
    placements["c"] = claim((-180, 0, -90, 90), (0, 0, 180, 90))
    kept, given = CAN.share(placements, "a", [(-9, -9), (-20, 30)])
    assert (boxes_of(kept), boxes_of(given)) == ([(-180, -90, 0, 0)], [(-90, 0, 0, 90)])


def test_the_finest_cell_cannot_be_shared():
    speck = box_of(ROOT << 2 * FINEST_LEVEL)
    placements = {"a": claim(speck, epoch=2), "b": claim(WORLD)}
    assert CAN.share(placements, "a", [speck.centre]) is None
