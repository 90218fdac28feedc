"""True metres from a point to geometries whose edges are straight in longitude and latitude.

Such an edge is no geodesic, and the distance along a long one may fall and rise several times.
So edges that could beat the nearest vertex are cut up until each piece has one dip at most, and
the bottom of the dip is found where the way back to the point is square to the piece.

As for a box, only the part of a geometry that lies inside the world counts.
"""

# Shapely's stubs leave the keyword arguments of its array functions untyped.
# pyright: reportUnknownMemberType=false

import math
from typing import NamedTuple

import numpy as np
import shapely

from ..features import Features, Indices, Mask, Objects, envelopes_meet, objects
from ..source import PARCEL_MARGIN_DEGREES
from .boxes import WORLD, Box, Point
from .ellipsoid import (
    Floats,
    distance_bounds,
    geodesics,
    ground_steps,
    max_lengths,
    region_around,
    rough_distances,
)
from .outlines import Outlines, geometry_of, may_have_area, may_have_holes

MAX_PIECE_DEGREES = 0.1
PIECES_PER_CUT = 8
TOLERANCE_METRES = 1e-4
MAX_REFINEMENTS = 24  # two or three are the rule
MAX_FEATURES_AT_ONCE = 512  # bounds the memory that pieces take
MAX_QUICK_FEATURE_BYTES = 128 << 10  # some 3,000 vertices


class _Chains(NamedTuple):
    """Vertices. An edge joins each to the next, if they are of one chain."""

    vertices: Floats
    chains: Indices
    owners: Indices


def bounds_to(point: Point, features: Features) -> tuple[Floats, Floats]:
    """Cheap lower and upper bounds on what `distances_to` gives."""
    lower, upper = np.zeros(len(features)), np.full(len(features), np.inf)
    inside = _in_world(features)
    lower[inside], upper[inside] = distance_bounds(point, features.envelopes[inside])
    return lower, upper


def distances_to(point: Point, features: Features, within: float = math.inf) -> Floats:
    """Metres to each feature: 0 inside a polygon, infinite without a geometry in the world.

    A distance of more than `within` may be given as infinite too.
    """
    metres = np.full(len(features), np.inf)
    extended, inside = features.shapes.astype(bool), _in_world(features)
    if len(points := (inside & ~extended).nonzero()[0]):
        metres[points], _ = geodesics(point, features.anchors[points])
    others = extended.nonzero()[0]
    for start in range(0, len(others), MAX_FEATURES_AT_ONCE):
        chosen = others[start : start + MAX_FEATURES_AT_ONCE]
        shapes, envelopes = features.shapes[chosen], features.envelopes[chosen]
        for index in (~inside[chosen]).nonzero()[0]:
            shapes[index], envelopes[index] = _worldly_part(shapes[index])
        metres[chosen] = _to_shapes(point, shapes, envelopes, within)
    return metres


def is_quick_to_measure(features: Features) -> bool:
    """None is huge, or has to be cut at the world's edge, which can take quadratic time."""
    return bool((_in_world(features) & (features.sizes <= MAX_QUICK_FEATURE_BYTES)).all())


def _in_world(features: Features) -> Mask:
    west, south, east, north = features.envelopes.T
    return (
        (west >= WORLD.west)
        & (east <= WORLD.east)
        & (south >= WORLD.south)
        & (north <= WORLD.north)
    )


def _worldly_part(shape: bytes) -> tuple[bytes, Floats]:
    """With its envelope."""
    parts, _ = _simple_parts(objects([geometry_of(shape)]))
    inside = shapely.intersection(shapely.make_valid(parts), WORLD.shape())
    whole = shapely.GeometryCollection(list(inside))
    # GEOS overflows in cutting a shell with a vertex that is very far off.
    return whole.wkb, shapely.bounds(whole).clip(WORLD[:2] * 2, WORLD[2:] * 2)


def _simple_parts(geometries: Objects) -> tuple[Objects, Indices]:
    """Points, lines and polygons, each with the index of the geometry that it is part of."""
    parts, owners = geometries, np.arange(len(geometries))
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts, wholes = shapely.get_parts(parts, return_index=True)
        owners = owners[wholes]
    return parts, owners


def _to_shapes(point: Point, shapes: Objects, envelopes: Floats, within: float) -> Floats:
    best = np.full(len(shapes), np.inf)
    best[_enclosing(point, shapes, envelopes)] = 0.0
    others = best.nonzero()[0]
    vertices, chains, owners = _chains_within(point, shapes[others], envelopes[others], within)
    if len(vertices):
        pending = _near_stretches(best, point, _Chains(vertices, chains, others[owners]))
        while pending is not None:  # ends, because the pieces shrink
            pending = _improve(best, point, pending)
    best[best > within] = np.inf  # a nearer edge may have been left out
    return best


def _enclosing(point: Point, shapes: Objects, envelopes: Floats) -> Indices:
    around = envelopes_meet(envelopes, [Box(*point, *point)]).nonzero()[0]
    around = around[[may_have_area(shape) for shape in shapes[around]]]
    if not len(around):
        return around
    # Part by part, because the parts of an invalid geometry may overlap.
    parts, owners = _simple_parts(objects([geometry_of(shape) for shape in shapes[around]]))
    areal = shapely.get_type_id(parts) == shapely.GeometryType.POLYGON
    return around[owners[areal][shapely.intersects_xy(parts[areal], *point)]]


def _chains_within(point: Point, shapes: Objects, envelopes: Floats, metres: float) -> _Chains:
    """Routes and districts have envelopes that cover a town, but pass close to little of it."""
    outlines = Outlines.of(shapes.tolist())
    vertices, ends = outlines
    for index, shape in enumerate(shapes):
        if may_have_holes(shape):  # in an invalid polygon, they may stray from the envelope
            own = vertices[ends[index - 1] if index else 0 : ends[index]]
            own.clip(envelopes[index, :2], envelopes[index, 2:], out=own)
    kept = np.zeros(len(vertices), dtype=bool)
    for box in region_around(point, metres):
        edges = outlines.edges_near(box.padded(PARCEL_MARGIN_DEGREES))
        kept[edges] = kept[edges + 1] = True
    rows = kept.nonzero()[0]
    rows = rows[~np.isnan(vertices[rows, 0])]
    return _Chains(vertices[rows], rows - np.arange(len(rows)), outlines.owners_of(rows))


def _near_stretches(best: Floats, point: Point, whole: _Chains) -> _Chains:
    """Drop the vertices and edges that are plainly further off than another of their geometry."""
    vertices, chains, owners = whole
    lower, upper = rough_distances(point, vertices)
    at_most = best.copy()
    np.minimum.at(at_most, owners, upper)
    at_most = at_most[owners] + TOLERANCE_METRES
    at_least = (lower[:-1] + lower[1:] - max_lengths(vertices[:-1], vertices[1:])) / 2
    edges = ((chains[:-1] == chains[1:]) & (at_least <= at_most[:-1])).nonzero()[0]
    kept, begins_chain = lower <= at_most, np.ones(len(vertices), dtype=bool)
    kept[edges] = kept[edges + 1] = True
    begins_chain[edges + 1] = False
    return _Chains(vertices[kept], begins_chain[kept].cumsum(), owners[kept])


def _improve(best: Floats, point: Point, pending: _Chains) -> _Chains | None:
    """Lower `best` by the vertices and short edges. Returns the long ones that matter, cut up."""
    vertices, chains, owners = pending
    metres, bearings = geodesics(point, vertices)
    np.minimum.at(best, owners, metres)
    starts, ends = vertices[:-1], vertices[1:]
    steps = ends - starts
    at_least = (metres[:-1] + metres[1:] - max_lengths(starts, ends)) / 2
    promising = (chains[:-1] == chains[1:]) & (at_least < best[owners[:-1]])
    is_long = np.abs(steps).max(axis=1) > MAX_PIECE_DEGREES

    short = (promising & ~is_long).nonzero()[0]
    pieces, sides = np.concatenate([short, short]), np.concatenate([short, short + 1])
    overshoots = _overshoots(vertices[sides], steps[pieces], metres[sides], bearings[sides])
    before, after = overshoots[: len(short)], overshoots[len(short) :]
    dips = (before < 0) & (after > 0)
    short = short[dips]
    bottoms = _bottoms(point, starts[short], steps[short], before[dips], after[dips])
    np.minimum.at(best, owners[short], bottoms)

    long = (promising & is_long).nonzero()[0]
    if not len(long):
        return None
    shares = np.arange(PIECES_PER_CUT + 1)[:, None] / PIECES_PER_CUT
    cuts = np.clip(starts[long, None] + shares * steps[long, None], WORLD[:2], WORLD[2:])
    edges = np.repeat(long, len(shares))
    return _Chains(cuts.reshape(-1, 2), edges, owners[edges])


def _overshoots(places: Floats, steps: Floats, metres: Floats, bearings: Floats) -> Floats:
    """How many metres each place lies past the bottom of its piece, were the ground flat."""
    east, north = ground_steps(places, steps)
    return -metres * np.cos(bearings - np.arctan2(east, north))


def _bottoms(point: Point, starts: Floats, steps: Floats, before: Floats, after: Floats) -> Floats:
    """The least distance on each piece, by false position between the overshoots at its ends."""
    bottoms = np.full(len(starts), np.inf)
    unsettled = np.arange(len(starts))
    low, high = np.zeros(len(starts)), np.ones(len(starts))
    for _ in range(MAX_REFINEMENTS):
        shares = low + (high - low) * before / (before - after)
        places = starts[unsettled] + shares[:, None] * steps[unsettled]
        places[:, 1] = np.minimum(np.maximum(places[:, 1], WORLD.south), WORLD.north)
        metres, bearings = geodesics(point, places)
        bottoms[unsettled] = np.minimum(bottoms[unsettled], metres)
        overshoots = _overshoots(places, steps[unsettled], metres, bearings)
        # Each piece stops by itself, so a distance never depends on what is measured with it.
        going = np.abs(overshoots) > TOLERANCE_METRES
        if not going.any():
            break
        past = overshoots > 0
        low, before = np.where(past, (low, before), (shares, overshoots))[:, going]
        high, after = np.where(past, (shares, overshoots), (high, after))[:, going]
        unsettled = unsettled[going]
    return bottoms
