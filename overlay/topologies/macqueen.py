"""Where a focus of a Delaunay overlay goes next, judged by its own peer."""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...cache.geometry.boxes import Point
from ..balancing import Balancing, Rejoin, View, strain
from ..identity import PeerId
from .points import clamped, median_of, part_way
from .voronoi import VoronoiChart

MIN_POINTS = 24  # of demand, for their mean to be worth following
STRAY_DISTANCE = 3.0  # times the distance that holds nine points in ten
SLACK = 0.5  # of the spread: a focus this near to its goal stays put
SLACK_ERRORS = 2.5  # standard errors of the mean, on top of that
SLACK_PER_TURN = 0.5  # spreads more for each time that it has lately turned back
MAX_TURNS = 3  # that count; by then the slack outweighs any lean
MIN_STEP_DEGREES = 1e-4  # about 10 m
STALE_SHARE = 0.2  # of a fair share: distant peers publish only large changes, so ask early
HEIRS = 2  # neighbours that are taken to inherit the load of a peer that leaves
IDLE = 0.8  # times a fair share: may be spared
GAIN = 2.5  # times the mover's own burden that the host must carry
MIN_REQUESTS_PER_SECOND = 0.05  # on average; less is no load to go by


class _Cloud(NamedTuple):
    """The part of one density that lies on a peer's ground."""

    weight: float
    points: Sequence[Point]
    sampled: bool


def next_move(chart: VoronoiChart, peer: PeerId, view: View) -> Point | Rejoin | None:
    focus = chart.focus(peer)
    if focus is None:
        return None
    density, busy = view.settings.density, view.settings.busy
    areas = chart.sorted_out(view.settings.area if density.area else ())
    loads = {other: view.standings[other].indicator for other in chart.peers}
    if not density.load or sum(loads.values()) < MIN_REQUESTS_PER_SECOND * len(loads):
        loads = dict.fromkeys(loads, 0.0)
    by_load = _shares(loads, density.load)
    by_area = _shares({other: len(areas[other]) for other in chart.peers}, density.area)
    stocks = {other: view.standings[other].stock for other in chart.peers}
    by_data = _shares(stocks, 0 if view.is_full else density.data)
    burdens = _shares({p: by_load[p] + by_area[p] + by_data[p] for p in chart.peers}, 1)
    sizes = _shares({other: view.standings[other].capacity for other in chart.peers}, 1)
    pressures = {other: burdens[other] / sizes[other] for other in chart.peers}

    if (host := _host_for(peer, burdens, pressures, view)) is not None:
        if max(by_load[host], by_data[host]) > by_area[host]:
            of_stock = by_data[host] > by_load[host]
            amounts = stocks if of_stock else loads
            fair = sum(amounts.values()) / len(amounts) * sizes[host]
            return Rejoin(host, busy * fair, _cost_of_leaving(chart, peer, amounts, view), of_stock)
        if pressures[host] > busy and len(areas[host]) > 1 and (there := chart.focus(host)):
            furthest = max(areas[host], key=lambda point: math.dist(point, there))
            return part_way(there, furthest, 0.5)
    clouds = [
        _Cloud(by_area[peer], areas[peer], sampled=False),
        _Cloud(by_load[peer], sample_on_ground(chart, peer, view.demand), sampled=True),
    ]
    if density.data:
        clouds.append(
            _Cloud(density.data, sample_on_ground(chart, peer, view.data()), sampled=True)
        )
    doubt = min(view.noise / loads[peer], 1) if loads[peer] else 0.0
    lean = _lean(chart, peer, focus, pressures)
    return _step(focus, clouds, lean, doubt, _turns(view.trail), view.settings)


def sample_on_ground(chart: VoronoiChart, peer: PeerId, points: Sequence[Point]) -> list[Point]:
    """Those of the points that the peer owns; none if they are too few to go by."""
    own = chart.sorted_out([clamped(point) for point in points])[peer]
    return own if len(own) >= MIN_POINTS else []


def _shares(amounts: Mapping[PeerId, float], mean: float) -> dict[PeerId, float]:
    """The amounts scaled to have that mean, unless all are zero."""
    total = sum(amounts.values())
    return {peer: mean * len(amounts) * (each / (total or 1)) for peer, each in amounts.items()}


def _host_for(
    peer: PeerId, burdens: Mapping[PeerId, float], pressures: Mapping[PeerId, float], view: View
) -> PeerId | None:
    """About as many idle peers set out as there is work for, each to a host drawn by excess."""
    excess = {
        other: pressure - 1
        for other, pressure in pressures.items()
        if pressure > view.settings.busy - STALE_SHARE and burdens[other] > GAIN * burdens[peer]
    }
    idle = sum(pressure < IDLE for pressure in pressures.values())
    left = view.chance * max(sum(excess.values()), idle)
    if pressures[peer] < IDLE:
        for host, share in excess.items():
            if (left := left - share) < 0:
                return host
    return None


def _cost_of_leaving(
    chart: VoronoiChart, peer: PeerId, amounts: Mapping[PeerId, float], view: View
) -> float:
    """At worst, the peer's amount falls to the neighbours that have most."""
    own, *around = (
        view.standings[each]._replace(indicator=amounts[each])
        for each in (peer, *chart.neighbours(peer))
    )
    heirs = sorted(around, key=lambda each: -each.indicator / each.capacity)[:HEIRS]
    added = sum(
        strain(heir.indicator + own.indicator / len(heirs), heir.capacity)
        - strain(heir.indicator, heir.capacity)
        for heir in heirs
    )
    return max(added - strain(own.indicator, own.capacity), 0.0)


def _lean(
    chart: VoronoiChart, peer: PeerId, focus: Point, pressures: Mapping[PeerId, float]
) -> Point:
    """Towards neighbours under more pressure and away from those under less; at most 1 long."""
    x = y = 0.0
    for other in chart.neighbours(peer):
        there, both = chart.focus(other), pressures[other] + pressures[peer]
        if there is not None and both:
            pull = (pressures[other] - pressures[peer]) / both / math.dist(focus, there)
            x, y = x + pull * (there[0] - focus[0]), y + pull * (there[1] - focus[1])
    length = max(math.hypot(x, y), 1.0)
    return x / length, y / length


def _turns(trail: Sequence[Point]) -> int:
    """How many steps went against the one before.

    Demand comes in heaps, one to a parcel. Where no border is fair, a heap would otherwise pass to
    and fro for ever. A focus that follows a moving spot keeps its heading, and so stays nimble.
    """
    steps = [(b[0] - a[0], b[1] - a[1]) for a, b in pairwise(trail)]
    return min(sum(a[0] * b[0] + a[1] * b[1] < 0 for a, b in pairwise(steps)), MAX_TURNS)


def _step(
    focus: Point,
    clouds: Sequence[_Cloud],
    lean: Point,
    doubt: float,
    turns: int,
    settings: Balancing,
) -> Point | None:
    """MacQueen's running mean of the points nearest to a focus, taken for a batch at once.

    `doubt` is the relative error of the load, of which the lean inherits about half.
    """
    clouds = [c._replace(points=_without_strays(c.points)) for c in clouds if c.weight and c.points]
    if not clouds:
        return None
    points = np.array([point for cloud in clouds for point in cloud.points])
    weights = np.array([c.weight / len(c.points) for c in clouds for _ in c.points])
    mean = np.average(points, axis=0, weights=weights)
    spread = math.sqrt(np.average(((points - mean) ** 2).sum(axis=1), weights=weights))
    error = max(1 / math.sqrt(len(cloud.points)) if cloud.sampled else 0 for cloud in clouds)
    x, y = mean.tolist()
    reach = settings.lean * spread
    goal = clamped((x + reach * lean[0], y + reach * lean[1]))
    spreads = SLACK + SLACK_PER_TURN * turns + SLACK_ERRORS * math.hypot(error, doubt / 2)
    slack = max(spreads * spread, MIN_STEP_DEGREES)
    distance = math.dist(focus, goal)
    if distance <= slack:
        return None
    return part_way(focus, goal, max(settings.step, 1 - slack / distance))


def _without_strays(points: Sequence[Point]) -> list[Point]:
    """Outer ground reaches round the world, and one query from there would carry the mean off."""
    middle = median_of(points) or points[0]
    distances = [math.dist(point, middle) for point in points]
    limit = STRAY_DISTANCE * sorted(distances)[len(points) * 9 // 10]
    return [point for point, far in zip(points, distances, strict=True) if far <= limit]
