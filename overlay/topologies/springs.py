"""Foci hang in a grid of springs, which contract where there is load or data.

Ground is all that is nearest to a focus, as in a Delaunay overlay, so the chart does not depend on
the grid: springs only say where foci go next, and a torn grid leaves no point without an owner.

Springs alone cannot gather foci at several small spots, nor bring a joiner from the grid's edge to
a busy peer. So a peer that is placed by load *moors*: it moves as in a Delaunay overlay until it
falls idle, and then returns to its seat.
"""

import math
from collections.abc import Mapping, Sequence
from statistics import fmean

import numpy as np
from msgspec.structs import replace

from ...cache.geometry.boxes import WORLD, Box, Point
from ..balancing import Balancing, Rejoin, View
from ..identity import PeerId
from . import lattice
from .delaunay import Delaunay
from .interface import Particle, Placement
from .macqueen import sample_on_ground
from .points import clamped, part_way

FRAME_MARGIN = 0.7  # of the length of the demand's middle half, added on each side
OUTER_MARGIN = 0.25  # of the same: how far the frame may pass the outermost demand
MIN_FRAME_DEGREES = 0.004  # about 400 m
SLACK = 0.25  # of the distance to the nearest seat: a focus this near to its rest stays put
FRAME_SLACK = 0.08  # of the frame's shorter side, if more: a large grid shifts at every measure
APPROACH = 0.99  # of the way to a seat, so that two peers that head for it do not coincide
MATERIAL_RATIO = 1.6
MATERIAL_SHARE = 0.3  # of the mean
MATERIAL_ERRORS = 3.0  # standard errors
MATERIAL_SHIFT = 1.0  # of a reach's size
IDLE_SHARE = 0.25  # of a fair share of the load: a moored peer with less returns to its seat
BIG_CACHE = 1.5  # times the mean: springs give a seat hardly more ground than the next
MIN_REQUESTS_PER_SECOND = 0.05  # on average; below it the grid keeps its last shape

_HEAPS = (-0.25, 0.25, 0.75, 1.25)  # in lengths of a reach, from its start


class Springs(Delaunay):
    name = "springs"

    def found(self, demand: Sequence[Point]) -> Placement:
        reach = _reach_of(demand) if demand else WORLD
        return Placement(focus=reach.centre, particle=Particle(0, reach))

    def share(
        self,
        placements: Mapping[PeerId, Placement],
        peer: PeerId,
        demand: Sequence[Point],
        portion: float = 0.5,
    ) -> tuple[Placement, Placement] | None:
        """The joiner takes the next seat at the grid's edge, and moors by a host under load."""
        kept = self.settle(placements, peer)
        if kept is None or kept.focus is None or kept.particle is None:
            return None
        particles = _particles({**placements, peer: kept})
        seat = len(particles)
        is_loaded = kept.indicator or kept.requests
        if is_loaded and (pair := super().share(placements, peer, demand, portion)):
            load = kept.particle.load
            host = replace(kept.particle, load=load * (1 - portion), moored=True)
            guest = replace(host, seat=seat, load=load * portion)
            return replace(pair[0], particle=host), replace(pair[1], particle=guest)
        rest = lattice.relaxed({}, seat + 1, _frame(particles))[seat]
        taken = {placement.focus for placement in placements.values()} | {kept.focus}
        nudged = [part_way(kept.focus, rest, APPROACH**n) for n in range(1, len(taken) + 1)]
        beside = clamped(part_way(rest, WORLD.centre, 1e-6))
        focus = next((new for new in (*nudged, beside) if new not in taken), None)
        if focus is None:
            return None
        guest = replace(kept.particle, seat=seat, load=0.0, moored=False)
        return kept, Placement(focus=focus, particle=guest)

    def settle(self, placements: Mapping[PeerId, Placement], peer: PeerId) -> Placement | None:
        focus = self.chart(placements).focus(peer)
        if focus is None:
            return None
        own = placements[peer]
        return replace(own, focus=focus, particle=own.particle or Particle(0, WORLD))

    def rebalance(
        self, placements: Mapping[PeerId, Placement], peer: PeerId, view: View
    ) -> Placement | Rejoin | None:
        own = placements[peer]
        if own.focus is None or own.particle is None:
            return None
        particles = _particles(placements)
        seats = lattice.seating({other: each.seat for other, each in particles.items()})
        seat = seats[peer]
        empty = set(seats.values()) - {particle.seat for particle in particles.values()}
        if seat not in empty and any(lattice.are_linked(seat, gap) for gap in empty):
            return None  # Hold still until the replacement has arrived.
        by_load = super().rebalance(placements, peer, view) if _heeds_load(view.settings) else None
        if isinstance(by_load, Rejoin) and own.particle.moored and seat not in empty:
            return by_load
        demand = sample_on_ground(self.chart(placements), peer, view.demand)
        moored = _moors(own.particle, peer, view)
        measured = _measured(particles, peer, demand, view)
        particles[peer] = replace(measured, seat=seat, moored=moored)
        if moored:
            moved = by_load if isinstance(by_load, Placement) else own
        else:
            moved = replace(own, focus=_relaxed(own.focus, peer, particles, seats, view))
        moved = replace(moved, particle=particles[peer])
        if moved != own:
            return moved
        # The grid goes first, since a host may refuse turn after turn.
        return by_load if isinstance(by_load, Rejoin) else None


def gravities(
    placements: Mapping[PeerId, Placement], capacities: Mapping[PeerId, float], settings: Balancing
) -> dict[PeerId, float]:
    """As the springs feel them; empty for another topology's placements."""
    return _gravities(_particles(placements), capacities, settings)


def _gravities(
    particles: Mapping[PeerId, Particle], capacities: Mapping[PeerId, float], settings: Balancing
) -> dict[PeerId, float]:
    """1 + beta (alpha rho + (1 - alpha) omega), each per byte of cache and over its mean."""

    def relative(values: Sequence[float]) -> list[float]:
        sized = [value / capacities[peer] for peer, value in zip(particles, values, strict=True)]
        total = sum(sized)
        return [value / total * len(sized) if total else 0.0 for value in sized]

    densities = relative([particle.density for particle in particles.values()])
    loads = relative([particle.load for particle in particles.values()])
    return {
        peer: lattice.REST_GRAVITY
        + settings.beta * (settings.alpha * density + (1 - settings.alpha) * load)
        for peer, density, load in zip(particles, densities, loads, strict=True)
    }


def _heeds_load(settings: Balancing) -> bool:
    return settings.beta > 0 and settings.alpha < 1


def _moors(particle: Particle, peer: PeerId, view: View) -> bool:
    if not _heeds_load(view.settings):
        return False
    own, everyone = view.standings[peer], view.standings.values()
    mean_load = fmean(standing.indicator for standing in everyone)
    if mean_load < MIN_REQUESTS_PER_SECOND:
        return particle.moored
    size = own.capacity / fmean(standing.capacity for standing in everyone)
    if size > BIG_CACHE:
        return True
    if particle.moored:
        return own.indicator + view.noise > IDLE_SHARE * size * mean_load
    return own.indicator - MATERIAL_ERRORS * view.noise > view.settings.busy * size * mean_load


def _relaxed(
    focus: Point,
    peer: PeerId,
    particles: Mapping[PeerId, Particle],
    seats: Mapping[PeerId, int],
    view: View,
) -> Point:
    """Where the springs take the peer's focus."""
    capacities = {other: view.standings[other].capacity for other in particles}
    pulls = _gravities(particles, capacities, view.settings)
    frame = _frame(particles)
    rests = lattice.relaxed({seats[other]: pulls[other] for other in seats}, len(seats), frame)
    rest = rests.pop(seats[peer])
    room = min((math.dist(rest, other) for other in rests), default=math.inf)
    side = min(frame.east - frame.west, frame.north - frame.south)
    if math.dist(focus, rest) <= max(SLACK * room, FRAME_SLACK * side):
        return focus
    return clamped(part_way(focus, rest, _approach(focus, rest, room)))


def _approach(focus: Point, rest: Point, room: float) -> float:
    """The part of the way to go: all but a little of the room, however far away the rest is."""
    return 1 - (1 - APPROACH) * min(room / math.dist(focus, rest), 1)


def _particles(placements: Mapping[PeerId, Placement]) -> dict[PeerId, Particle]:
    return {peer: each for peer in sorted(placements) if (each := placements[peer].particle)}


def _measured(
    particles: Mapping[PeerId, Particle], peer: PeerId, demand: Sequence[Point], view: View
) -> Particle:
    """The peer's particle, brought up to date only if it is wrong by more than chance."""
    own, load = particles[peer], view.standings[peer].indicator
    mean_load = fmean(standing.indicator for standing in view.standings.values())
    if mean_load < MIN_REQUESTS_PER_SECOND:
        return own
    # The meter lags behind a move, so leave out what fell on ground that has been lost.
    # Too small a sample shows no new reach, and only a load that has fallen.
    load = load * len(demand) / len(view.demand) if demand else min(load, own.load)
    reach = _reach_of(demand) if demand else own.reach
    mean_density = fmean(particle.density for particle in particles.values())
    if not (
        _differ(own.load, load, max(MATERIAL_SHARE * mean_load, MATERIAL_ERRORS * view.noise))
        or (
            view.settings.alpha
            and _differ(own.density, view.density, MATERIAL_SHARE * mean_density)
        )
        or (load > MATERIAL_SHARE * mean_load and _has_shifted(own.reach, reach))
    ):
        return own
    return Particle(own.seat, reach, load, view.density)


def _differ(one: float, other: float, margin: float) -> bool:
    return max(one, other) > MATERIAL_RATIO * min(one, other) + margin


def _has_shifted(old: Box, new: Box) -> bool:
    size = max(min(math.dist(box[:2], box[2:]) for box in (old, new)), MIN_FRAME_DEGREES)
    return max(abs(a - b) for a, b in zip(old, new, strict=True)) > MATERIAL_SHIFT * size


def _reach_of(demand: Sequence[Point]) -> Box:
    low, high = np.quantile([clamped(point) for point in demand], [0.25, 0.75], axis=0)
    return Box(*low.tolist(), *high.tolist())


def _frame(particles: Mapping[PeerId, Particle]) -> Box:
    """Where the anchors stand: round the middle half of all demand, and as much again.

    Each peer's demand counts as four even heaps, two of them within its reach.
    """
    reaches = np.array([particle.reach for particle in particles.values()])
    loads = np.array([particle.load for particle in particles.values()])
    loads = loads if loads.any() else loads + 1
    reaches, weights = reaches[loads > 0], np.repeat(loads[loads > 0] / loads.max(), len(_HEAPS))

    def span(axis: int) -> tuple[float, float]:
        starts, lengths = reaches[:, axis], reaches[:, axis + 2] - reaches[:, axis]
        heaps = (starts[:, None] + np.outer(lengths, _HEAPS)).ravel()
        order = np.argsort(heaps, kind="stable")
        below = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
        first, low, high, last = np.interp([0, 0.25, 0.75, 1], below, heaps[order]).tolist()
        middle = high - low
        start = max(low - FRAME_MARGIN * middle, first - OUTER_MARGIN * middle)
        end = min(high + FRAME_MARGIN * middle, last + OUTER_MARGIN * middle)
        short = max(MIN_FRAME_DEGREES - (end - start), 0)
        return start - short / 2, end + short / 2

    (west, east), (south, north) = span(0), span(1)
    return Box(*clamped((west, south)), *clamped((east, north)))
