"""The chart of a Delaunay overlay: a point belongs to the nearest focus."""

import copy
import math
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import cast

import numpy as np
import shapely

from ...cache.geometry.boxes import WORLD, Box, Point
from ..identity import PeerId
from .interface import Placement
from .points import clamped
from .triangulation import Border, Triangulation, as_integers

# About a micrometre, and far more than the rounding in a distance or a border. Anything closer is
# decided exactly (`owner`) or counts as touching (`owners`).
_DOUBT_DEGREES = 1e-11


class VoronoiChart:
    """Distance is in the plane of longitude and latitude. Links are drawn when first needed."""

    def __init__(self, placements: Mapping[PeerId, Placement]) -> None:
        self._claims = _foci_of(placements)
        holders: dict[Point, PeerId] = {}
        for peer in sorted(placements):
            focus = placements[peer].focus
            if focus is not None and all(map(math.isfinite, focus)):
                holders.setdefault(clamped(focus), peer)
        holders = holders or {WORLD.centre: min(placements)}
        self._foci = sorted(holders)
        self._ids = [holders[focus] for focus in self._foci]
        self._sites = {peer: site for site, peer in enumerate(self._ids)}
        self._borders: dict[int, list[tuple[int, Border]]] = {}
        self._grounds: dict[PeerId, shapely.Geometry] = {}
        self.peers: Sequence[PeerId] = tuple(sorted(self._ids))

    def restated(self, placements: Mapping[PeerId, Placement]) -> "VoronoiChart | None":
        """The chart of these placements, if it can share this one's drawing."""
        return copy.copy(self) if _foci_of(placements) == self._claims else None

    def owner(self, point: Point) -> PeerId:
        return self._ids[_nearest(self._foci, clamped(point))]

    def owners(self, box: Box) -> Sequence[PeerId]:
        corner = clamped((box.west, box.south))
        reach = Box(*corner, *clamped((box.east, box.north))).padded(_DOUBT_DEGREES)
        pending = [_nearest(self._foci, corner)]
        found = set(pending)
        while pending:
            for other, border in self._borders_of(pending.pop()):
                if other not in found and border.ends_within(reach):
                    found.add(other)
                    pending.append(other)
        return sorted(self._ids[site] for site in found)

    def neighbours(self, peer: PeerId) -> Sequence[PeerId]:
        return self._links.get(peer, ())

    def next_hop(self, peer: PeerId, point: Point) -> PeerId:
        site = self._sites.get(peer)
        if site is None:
            return self.owner(point)
        around = sorted([site, *self._triangulation.links[site]])
        return self._ids[around[_nearest([self._foci[near] for near in around], clamped(point))]]

    def focus(self, peer: PeerId) -> Point | None:
        return self._foci[self._sites[peer]] if peer in self._sites else None

    def ground(self, peer: PeerId) -> shapely.Geometry:
        if peer not in self._grounds:
            hull = shapely.convex_hull(shapely.multipoints(np.reshape(self.corners(peer), (-1, 2))))
            self._grounds[peer] = cast(shapely.Geometry, hull)
        return self._grounds[peer]

    def sorted_out(self, points: Sequence[Point]) -> dict[PeerId, list[Point]]:
        """The points by nearest focus. Quick, but one on a border may go to either side."""
        owned: dict[PeerId, list[Point]] = {peer: [] for peer in self._ids}
        if points:
            (xs, ys), (at_x, at_y) = np.transpose(points), np.transpose(self._foci)
            squares = np.subtract.outer(xs, at_x) ** 2 + np.subtract.outer(ys, at_y) ** 2
            for point, site in zip(points, squares.argmin(axis=1).tolist(), strict=True):
                owned[self._ids[site]].append(point)
        return owned

    def corners(self, peer: PeerId) -> list[Point]:
        """The corners of the peer's ground, which is convex, in no order and with repeats."""
        if peer not in self._sites:
            return []
        west, south, east, north = WORLD
        outer = ((west, south), (east, south), (east, north), (west, north))
        return [corner for corner in outer if self.next_hop(peer, corner) == peer] + [
            clamped(end)
            for _, border in self._borders_of(self._sites[peer])
            for end in border.ends_within(WORLD)
        ]

    @cached_property
    def _triangulation(self) -> Triangulation:
        return Triangulation(self._foci)

    @cached_property
    def _links(self) -> dict[PeerId, tuple[PeerId, ...]]:
        return {
            peer: tuple(sorted(self._ids[other] for other in others))
            for peer, others in zip(self._ids, self._triangulation.links, strict=True)
        }

    def _borders_of(self, site: int) -> list[tuple[int, Border]]:
        if site not in self._borders:
            mesh = self._triangulation
            self._borders[site] = [(other, mesh.border(site, other)) for other in mesh.links[site]]
        return self._borders[site]


def _foci_of(placements: Mapping[PeerId, Placement]) -> dict[PeerId, Point | None]:
    return {peer: placement.focus for peer, placement in placements.items()}


def _nearest(foci: Sequence[Point], point: Point) -> int:
    """The index of the nearest of some sorted foci; the first of those that are equally near.

    That tie-break is the same as nudging the point west and a little south, off every border.
    One by peer id would not be, and greedy routing could stop short among cocircular foci.
    """
    distances: dict[int, float] = {}
    limit, start = math.inf, bisect_left(foci, point)
    for outwards in (range(start, len(foci)), range(start - 1, -1, -1)):
        for index in outwards:
            if abs(foci[index][0] - point[0]) > limit:
                break
            if (distance := math.dist(foci[index], point)) <= limit:
                distances[index], limit = distance, min(limit, distance + _DOUBT_DEGREES)
    close = sorted([index for index, distance in distances.items() if distance <= limit])
    if len(close) == 1:
        return close[0]
    _, ((x, y), *rivals) = as_integers([point, *(foci[index] for index in close)])
    squares = [(rival_x - x) ** 2 + (rival_y - y) ** 2 for rival_x, rival_y in rivals]
    return close[squares.index(min(squares))]
