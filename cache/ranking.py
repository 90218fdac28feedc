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
from .features import Features, Indices, Objects, envelopes_meet, points_inside

OUTSIDE = -1


def positions_in(features: Features, region: Region | None) -> Positions:
    """Each feature's position, or `OUTSIDE` if it does not touch the region."""
    points = np.array(features.anchors, order="F")  # by column, as they are compared
    pending = np.ones(len(features), dtype=bool)
    for box in (WORLD,) if region is None else region:
        pending &= ~points_inside(points, [box])
        rim = pending.nonzero()[0]
        rim = rim[envelopes_meet(features.envelopes[rim], [box])]
        if len(rim):
            near = features.take(rim)
            touching, shared = _shared_points(near.geometries(), box)
            # A stray hole may lie outside the envelope, where no parcel holds the feature.
            envelopes = near.envelopes[touching]
            points[rim[touching]] = shared.clip(envelopes[:, :2], envelopes[:, 2:])
            pending[rim[touching]] = False
    points[pending] = 0.0  # some have no number
    positions = cells.positions_of(points)
    positions[pending] = cells.UNPLACED_POSITION if region is None else OUTSIDE
    return positions


def _shared_points(geometries: Objects, box: Box) -> tuple[Indices, NDArray[np.float64]]:
    """Which geometries touch the box, and a point of each inside it."""
    vertices, owners = shapely.get_coordinates(geometries, return_index=True)
    inside = points_inside(vertices, [box]).nonzero()[0]
    first = np.full(len(geometries), len(vertices))
    np.minimum.at(first, owners[inside], inside)
    is_found = first < len(vertices)
    touching, points = is_found.nonzero()[0], vertices[first[is_found]]
    if len(touching) == len(geometries):
        return touching, points

    # What has no vertex in the box may still cross it or enclose it.
    shape = box.shape()
    shapely.prepare(shape)
    others = (~is_found).nonzero()[0]
    crossing = others[shapely.intersects(shape, geometries[others])]
    if not len(crossing):
        return touching, points
    contacts = shapely.get_coordinates(shapely.shortest_line(geometries[crossing], shape))
    contacts = contacts[::2].clip(box[:2], box[2:])
    real = ~np.isnan(contacts[:, 0])  # absurd coordinates overflow
    return np.concatenate([touching, crossing[real]]), np.concatenate([points, contacts[real]])
