"""Short cuts that make a large overlay affordable, and leave it as it would have been."""

import copy
import random
from collections import defaultdict, deque
from collections.abc import Mapping
from typing import cast

from shapely.geometry.base import BaseGeometry

from ..cache.boxes import Point
from ..overlay.charter import Charter
from ..overlay.identity import PeerId
from ..overlay.needs import MIN_PORTION
from ..overlay.topologies.interface import Chart, Placement, Topology

MAX_REMEMBERED_CHARTS = 32


def remembering_charts(topology: Topology) -> Topology:
    """For peers to share: those that know the same claims then draw their chart only once."""
    recent = deque[tuple[dict[PeerId, Placement], Chart]](maxlen=MAX_REMEMBERED_CHARTS)

    def chart(placements: Mapping[PeerId, Placement]) -> Chart:
        for known, drawn in recent:
            if known == placements:
                return drawn
        recent.appendleft((dict(placements), topology.chart(placements)))
        return recent[0][1]

    # A wrapper would miss the charts that the topology's other methods draw.
    remembering = copy.copy(topology)
    remembering.chart = chart
    return remembering


def deal_ground(
    topology: Topology, charter: Charter, capacities: Mapping[PeerId, int], rng: random.Random
) -> dict[PeerId, Placement]:
    """The claims that these peers would get by joining an idle overlay, one after another."""
    founder, *joiners = capacities
    claims = {founder: topology.found(charter.demand)}
    for joiner in joiners:
        chart = topology.chart(claims)
        demand = defaultdict[PeerId, list[Point]](list)
        for point in charter.demand:
            demand[chart.owner(point)].append(point)
        hosts = {peer: len(demand[peer]) / capacities[peer] for peer in chart.peers}
        claims[joiner] = Placement()  # If nobody can divide, it keeps asking once it runs.
        while hosts:
            by_chance = charter.balancing.indicator == "none"
            host = rng.choice([*hosts]) if by_chance else _neediest(hosts, chart, capacities)
            portion = capacities[joiner] / (capacities[joiner] + capacities[host])
            portion = min(max(portion, MIN_PORTION), 1 - MIN_PORTION)
            others = {peer: claim for peer, claim in claims.items() if peer != joiner}
            if shares := topology.share(others, host, demand[host], portion):
                claims[host], claims[joiner] = shares
                break
            del hosts[host]
    return claims


def _neediest(
    expected: Mapping[PeerId, float], chart: Chart, capacities: Mapping[PeerId, int]
) -> PeerId:
    most = max(expected.values())
    return max(
        (peer for peer in expected if expected[peer] == most),
        key=lambda peer: cast(BaseGeometry, chart.ground(peer)).area / capacities[peer],
    )
