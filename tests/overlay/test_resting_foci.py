"""Delaunay foci under demand that comes in heaps, as that of parcels does."""

import random
from collections import deque
from itertools import product

from parcelmesh.overlay.balancing import Balancing, Standing, View
from parcelmesh.overlay.placement.placing import MAX_TRAIL_FOCI
from parcelmesh.overlay.topologies.delaunay import Delaunay
from parcelmesh.overlay.topologies.interface import Placement

DELAUNAY = Delaunay()
CAPACITIES = dict(zip("abcdef", [1, 3] * 3, strict=True))


class Foci:
    def __init__(self, seed):
        rng = random.Random(seed)
        self.placements = {
            peer: Placement(focus=(rng.gauss(0, 0.003), rng.gauss(0, 0.003))) for peer in CAPACITIES
        }
        self.trails = {peer: deque(maxlen=MAX_TRAIL_FOCI) for peer in CAPACITIES}

    def step(self, demand):
        """Each in turn, without rejoins. Returns how many moved."""
        moves = 0
        for peer, trail in self.trails.items():
            owned = DELAUNAY.chart(self.placements).sorted_out(demand)
            standings = {p: Standing(len(owned[p]), capacity=CAPACITIES[p]) for p in owned}
            view = View(Balancing(), standings, owned[peer], chance=1.0, trail=trail)
            if isinstance(move := DELAUNAY.rebalance(self.placements, peer, view), Placement):
                self.placements[peer], moves = move, moves + 1
                trail.append(move.focus)
        return moves


def heaps(east=0.0):
    weights = {-2: 2, -1: 6, 0: 10, 1: 6, 2: 2}
    return [
        (east + x * 0.0027, y * 0.0014)
        for x, y in product(weights, repeat=2)
        for _ in range(weights[x] * weights[y])
    ]


def test_unequal_caches_do_not_pass_a_heap_to_and_fro():
    foci = Foci(15)  # a start from which no border is fair
    assert not all(foci.step(heaps()) for _ in range(15))


def test_a_focus_that_has_turned_back_still_keeps_up_with_a_spot_that_moves_on():
    foci = Foci(15)
    for turn in range(-10, 30):
        foci.step(heaps(east=max(turn, 0) * 0.001))
    assert min(abs(each.focus[0] - 0.029) for each in foci.placements.values()) < 0.003
