"""Cutting bundles to size: into the parcels that a store keeps, and down to what was wanted."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..crowds import loads_of
from ..features import Features, Indices, envelopes_meet, points_inside
from ..geometry import cells
from ..geometry.boxes import WORLD, Box, bounding
from ..geometry.cells import Cell
from ..source import PARCEL_MARGIN_DEGREES, Bundle, Parcel, Want

MAX_PARCEL_LOAD = 2_000
"""Denser parcels are divided, so that reading and evicting stay fine-grained."""


def reach_of(cell: Cell) -> Box:
    """The ground whose features a parcel holds."""
    return cells.box_of(cell).padded(PARCEL_MARGIN_DEGREES)


def members(features: Features, parcel: Parcel) -> Iterator[tuple[Parcel, Indices]]:
    """The parcel, or its pieces where it is dense, each with the features that belong to it."""
    # What is older than the parcel came with another one, and may have been deleted since.
    as_new = (features.fetched_at >= parcel.fetched_at) & (features.versions >= parcel.version)
    everything = np.flatnonzero(as_new)
    if cells.has_ground(parcel.cell):
        yield from _divided(features, parcel, everything)
    elif parcel.cell == cells.UNPLACED:
        yield parcel, everything[~points_inside(features.anchors[everything], [WORLD])]
    else:
        yield parcel, everything


def _divided(
    features: Features, parcel: Parcel, candidates: Indices
) -> Iterator[tuple[Parcel, Indices]]:
    """A closure that called itself would keep evicted features until the collector ran."""
    reach = [reach_of(parcel.cell)]
    chosen = candidates[envelopes_meet(features.envelopes[candidates], reach)]
    if cells.level_of(parcel.cell) < cells.FINEST_LEVEL:
        anchored = chosen[points_inside(features.anchors[chosen], reach)]
        if len(anchored) > 1 and loads_of(features.sizes[anchored]).sum() > MAX_PARCEL_LOAD:
            for child in cells.children(parcel.cell):
                yield from _divided(features, parcel._replace(cell=child), chosen)
            return
    yield parcel, chosen


def bounds_of(wanted: Sequence[Cell], want: Want) -> list[Box] | None:
    """Boxes outside which no feature of these cells is wanted; `None` if there are no such."""
    if not all(map(cells.has_ground, wanted)):
        return None
    reach = bounding(map(cells.box_of, wanted)).padded(PARCEL_MARGIN_DEGREES)
    # Between the cells, a parcel may hold what has been edited since.
    reaches = [reach] if want.versions is None else [reach_of(cell) for cell in wanted]
    if not want.clip or want.window is None:
        return reaches
    return [box.within(each) for each in reaches for box in want.window if box.meets(each)]


def _vouched_for(features: Features, wanted: Sequence[Cell], want: Want) -> Features:
    """What `bounds_of` cannot do: drop what may have been edited, yet keep what has no place."""
    if want.versions is None or cells.UNPLACED not in wanted:
        return features
    reaches = [reach_of(cell) for cell in wanted if cells.has_ground(cell)]
    unplaced = ~points_inside(features.anchors, [WORLD])
    return features.where(unplaced | envelopes_meet(features.envelopes, reaches))


def narrowed(bundle: Bundle, want: Want) -> Bundle:
    """Leave out what a shared fetch brought for other callers."""
    bounds = bounds_of(want.cells, want)
    features = _vouched_for(bundle.features, want.cells, want)
    if bounds is not None:
        features = features.where(envelopes_meet(features.envelopes, bounds))
    if want.clip:
        return replace(bundle, features=features, parcels=())
    wanted, brought = set(want.cells), {parcel.cell: parcel for parcel in bundle.parcels}
    within = {each.cell: each for each in bundle.parcels if wanted & {*cells.lineage(each.cell)}}
    around = {
        cell: brought[above]._replace(cell=cell)
        for cell in want.cells
        for above in cells.lineage(cell)
        if above in brought
    }
    parcels = tuple((within | around).values())
    return replace(bundle, features=features, parcels=parcels)
