"""The exact test against a region, which also gives each feature its place in the answer.

A feature's place is the position of one point that it shares with the region. That depends on
nothing but the two, so every peer agrees on the order; and the parcel at that position holds the
feature, so an answer can be read parcel by parcel, with no memory of the ones before.
"""

# Shapely's stubs leave the keyword arguments of its array functions untyped.
# pyright: reportUnknownMemberType=false

import numpy as np
import shapely
from numpy.typing import NDArray

from . import cells
from .boxes import WORLD, Box, Region
from .cells import Positions
from .features import Features, Objects, envelopes_meet, points_inside

OUTSIDE = -1


def positions_in(features: Features, region: Region | None) -> Positions:
    """Each feature's position, or `OUTSIDE` if it does not touch the region."""
    points = np.zeros((len(features), 2))
    pending = np.ones(len(features), dtype=bool)
    for box in (WORLD,) if region is None else region:
        anchored = pending & points_inside(features.anchors, [box])
        points[anchored] = features.anchors[anchored]
        pending &= ~anchored
        rim = np.flatnonzero(pending & envelopes_meet(features.envelopes, [box]))
        if len(rim):
            shared = _shared_points(features.take(rim).geometries(), box)
            # A stray hole may lie outside the envelope, where no parcel holds the feature.
            shared = shared.clip(features.envelopes[rim, :2], features.envelopes[rim, 2:])
            touching = ~np.isnan(shared[:, 0])
            points[rim[touching]] = shared[touching]
            pending[rim[touching]] = False
    positions = cells.positions_of(points)
    positions[pending] = cells.UNPLACED_POSITION if region is None else OUTSIDE
    return positions


def _shared_points(geometries: Objects, box: Box) -> NDArray[np.float64]:
    """A point of each geometry inside the box, or NaN if it has none."""
    points = np.full((len(geometries), 2), np.nan)
    vertices, owners = shapely.get_coordinates(geometries, return_index=True)
    inside = np.flatnonzero(points_inside(vertices, [box]))
    found, first = np.unique(owners[inside], return_index=True)
    points[found] = vertices[inside[first]]

    # What has no vertex in the box may still cross it or enclose it.
    shape = box.shape()
    shapely.prepare(shape)
    others = np.flatnonzero(np.isnan(points[:, 0]))
    crossing = others[shapely.intersects(shape, geometries[others])]
    if len(crossing):
        contacts = shapely.get_coordinates(shapely.shortest_line(geometries[crossing], shape))
        points[crossing] = np.clip(contacts[::2], box[:2], box[2:])
    return points
