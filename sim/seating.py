"""Short cuts that make a large overlay affordable."""

import copy
import random
from collections import deque
from collections.abc import Mapping, Sequence
from typing import cast

from shapely.geometry.base import BaseGeometry

from ..cache.geometry.boxes import Point
from ..overlay.charter import Charter
from ..overlay.identity import PeerId
from ..overlay.placement.needs import MIN_PORTION
from ..overlay.topologies.interface import Chart, Placement, Topology
from ..overlay.topologies.voronoi import VoronoiChart
from ..overlay.topologies.zones import ZoneChart

MAX_REMEMBERED_CHARTS = 32
GROWTH_PER_SURVEY = 0.05  # From 20 peers on, several join before demand is counted again.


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
    """The claims that these peers would get by joining an idle overlay, in this order.

    One for whom nobody can divide gets none, and keeps asking once it runs.
    """
    joiners = deque(capacities)
    claims = {joiners.popleft(): topology.found(charter.demand)}
    while joiners:
        chart = topology.chart(claims)
        demand = _demand_by_owner(chart, charter.demand)
        hosts = list(chart.peers)
        if charter.balancing.indicator == "none":
            rng.shuffle(hosts)
        else:
            hosts = _neediest_first(chart, demand, capacities)
        before = len(claims)
        # Splitting a zone leaves the others alone, so one chart serves the whole round.
        known = dict(claims) if isinstance(chart, ZoneChart) else claims
        for host in hosts:
            portion = capacities[joiners[0]] / (capacities[joiners[0]] + capacities[host])
            portion = min(max(portion, MIN_PORTION), 1 - MIN_PORTION)
            if shares := topology.share(known, host, demand[host], portion):
                claims[host], claims[joiners.popleft()] = shares
            if not joiners or len(claims) > before * (1 + GROWTH_PER_SURVEY):
                break
        if len(claims) == before:
            claims[joiners.popleft()] = Placement()
    return claims


def _demand_by_owner(chart: Chart, points: Sequence[Point]) -> dict[PeerId, list[Point]]:
    if isinstance(chart, VoronoiChart):
        return chart.sorted_out(points)
    demand: dict[PeerId, list[Point]] = {peer: [] for peer in chart.peers}
    for point in points:
        demand[chart.owner(point)].append(point)
    return demand


def _neediest_first(
    chart: Chart, demand: Mapping[PeerId, list[Point]], capacities: Mapping[PeerId, int]
) -> list[PeerId]:
    """By expected demand, and then by area, each for the size of the cache."""

    def area(peer: PeerId) -> float:
        return cast(BaseGeometry, chart.ground(peer)).area / capacities[peer]

    expected = {peer: len(demand[peer]) / capacities[peer] for peer in chart.peers}
    most = max(expected.values())
    # Areas are costly, and seldom matter below the top.
    return sorted(chart.peers, key=lambda p: (-expected[p], -area(p) if expected[p] == most else 0))
