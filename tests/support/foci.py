"""Foci that move in rounds under a made-up demand, with no network between their peers."""

import math
import random
from collections import Counter

import pytest
from msgspec.structs import replace

from parcelmesh.overlay.balancing import Balancing, Rejoin, Standing, View

WEST, EAST = (-8.66, 41.13), (-8.56, 41.17)


def around(spot, count, rng, spread=0.004):
    return [(rng.gauss(spot[0], spread), rng.gauss(spot[1], spread)) for _ in range(count)]


CITY = around((-8.61, 41.15), 100, random.Random(0), 0.04)


def joined(topology, count):
    placements = {"00": topology.found(CITY)}
    for joiner in range(1, count):
        [(host, _)] = Counter(map(topology.chart(placements).owner, CITY)).most_common(1)
        placements[host], placements[f"{joiner:02}"] = topology.share(placements, host, CITY)
    return placements


def play_round(topology, placements, rng, demand=(), settings=None, sizes=None, data=tuple):
    """Each peer in turn considers a move, under ten seconds of demand. Returns who moved."""
    moved, owned = [], None
    for peer in list(placements):
        owned = owned or topology.chart(placements).sorted_out(demand)
        loads = {other: len(points) / 10 for other, points in owned.items()}
        standings = {p: Standing(loads[p], capacity=(sizes or {}).get(p, 1)) for p in placements}
        noise = math.sqrt(len(owned[peer]) + 1) / 10
        view = View(settings or Balancing(), standings, owned[peer], data, noise, rng.random())
        move = topology.rebalance(placements, peer, view)
        if isinstance(move, Rejoin):
            if loads[move.host] - 2.5 * math.sqrt(loads[move.host] / 10) <= move.above:
                continue
            host, size = move.host, standings[peer].capacity
            placements[host] = replace(placements[host], indicator=loads[host])
            portion = size / (size + standings[host].capacity)
            placements[host], move = topology.share(placements, host, owned[host], portion)
        if move is not None:
            placements[peer], owned = move, None
            moved.append(peer)
    return moved


def rest(topology, placements, *arguments, **more):
    rng, quiet = random.Random(0), 0
    for _ in range(60):
        quiet = 0 if play_round(topology, placements, rng, *arguments, **more) else quiet + 1
        if quiet == 3:
            return topology.chart(placements)
    pytest.fail("The foci never came to rest.")


def busiest_share(chart, points):
    return max(Counter(map(chart.owner, points)).values()) / len(points)
