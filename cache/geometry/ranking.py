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

from ..features import Features, Indices, Objects, envelopes_meet, objects, points_inside
from . import cells
from .boxes import WORLD, Box, Region
from .cells import Positions
from .outlines import Outlines, geometry_of, may_have_area

OUTSIDE = -1

_Rows = NDArray[np.float64]


def positions_in(features: Features, region: Region | None) -> Positions:
    """Each feature's position, or `OUTSIDE` if it does not touch the region."""
    points = np.array(features.anchors, order="F")  # by column, as they are compared
    pending = np.ones(len(features), dtype=bool)
    for box in (WORLD,) if region is None else region:
        pending &= ~points_inside(points, [box])
        rim = pending.nonzero()[0]
        rim = rim[envelopes_meet(features.envelopes[rim], [box])]
        if len(rim):
            touching, shared = _shared_points(features.shapes[rim], features.envelopes[rim], box)
            touching = rim[touching]
            envelopes = features.envelopes[touching]
            points[touching] = np.minimum(np.maximum(shared, envelopes[:, :2]), envelopes[:, 2:])
            # A stray hole may lie outside the envelope, where no parcel holds the feature.
            for stray in touching[(points[touching] != shared).any(axis=1)]:
                own = features.take(np.array([stray]))
                held = box.within(Box(*own.envelopes[0].tolist()))
                for point in _shared_points(own.shapes, own.envelopes, held)[1]:
                    points[stray] = point
            pending[touching] = False
    points[pending] = 0.0  # some have no number
    positions = cells.positions_of(points)
    positions[pending] = cells.UNPLACED_POSITION if region is None else OUTSIDE
    return positions


def _shared_points(shapes: Objects, envelopes: _Rows, box: Box) -> tuple[Indices, _Rows]:
    """Which shapes touch the box, and a point of each inside it."""
    outlines = Outlines.of(shapes.tolist())
    edges = outlines.edges_near(box)
    starts, owners = outlines.vertices[edges], outlines.owners_of(edges)
    inside = points_inside(starts, [box]).nonzero()[0]
    first = np.full(len(shapes), len(edges))
    np.minimum.at(first, owners[inside], inside)
    is_found = first < len(edges)
    touching, points = is_found.nonzero()[0], starts[first[is_found]]

    # What has no vertex in the box may still enclose it or cross it.
    west, south, east, north = envelopes.T
    unsure = (west <= box.west) & (east >= box.east) & (south <= box.south) & (north >= box.north)
    unsure[unsure] = [may_have_area(shape) for shape in shapes[unsure]]
    unsure[owners] = True
    others = (unsure & ~is_found).nonzero()[0]
    if not len(others):
        return touching, points
    geometries = objects([geometry_of(shape) for shape in shapes[others]])
    shape = box.shape()
    shapely.prepare(shape)
    meets = shapely.intersects(shape, geometries)
    if not len(crossing := others[meets]):
        return touching, points
    contacts = shapely.get_coordinates(shapely.shortest_line(geometries[meets], shape))
    contacts = np.minimum(np.maximum(contacts[::2], box[:2]), box[2:])
    real = ~np.isnan(contacts[:, 0])  # absurd coordinates overflow
    return np.concatenate([touching, crossing[real]]), np.concatenate([points, contacts[real]])
