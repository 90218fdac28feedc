"""Fetching only the columns that the store lacks, and joining them by id."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..features import Features
from ..geometry import cells
from ..geometry.ranking import OUTSIDE, positions_in
from ..parcels.store import Store
from ..source import Bundle, Source, Want
from ..timing.tasks import gather_lists
from .descriptions import Description
from .projection import combined


async def read_with_held_columns(upstream: Source, store: Store, want: Want) -> list[Bundle]:
    """As `upstream.read`, but where the features are held with some columns, fetch the others."""
    # A joined parcel would have one version, for columns that have seen different writes.
    if not want.description.columns or want.versions is not None:
        return await upstream.read(want)
    any_columns = replace(want, description=Description(want.description.terms, ()), most=None)
    parts = store.probe(any_columns)[1]
    gaps = {above for part in parts for cell in part.cells for above in cells.lineage(cell)}
    cold = [cell for cell in want.cells if cell in gaps]
    warm = tuple(cell for cell in want.cells if cell not in gaps)
    held, _ = store.probe(replace(any_columns, cells=warm))
    columns = {
        name
        for name in want.description.columns
        if all(bundle.parcels[0].description.has_columns((name,)) for bundle in held)
    }
    if not warm or not columns:
        return await upstream.read(want)
    jobs = [partial(_amend, upstream, replace(want, cells=warm), held, columns)]
    if cold:
        jobs.append(partial(upstream.read, replace(want, cells=tuple(cold))))
    return await gather_lists(jobs)


async def _amend(
    upstream: Source, want: Want, held: list[Bundle], columns: set[str]
) -> list[Bundle]:
    missing = tuple(name for name in want.description.columns or () if name not in columns)
    added = await upstream.read(
        replace(want, description=Description(want.description.terms, missing))
    )
    base = Features.joined([bundle.features for bundle in held]).distinct()
    since = min(bundle.oldest for bundle in held)
    joined: list[Bundle] = []
    for bundle in added:
        whole = _join(bundle, base, since, want.description)
        if whole is None:
            return await upstream.read(want)
        joined.append(whole)
    return joined


def _join(added: Bundle, base: Features, since: float, wanted: Description) -> Bundle | None:
    """`None` if the layer was edited between the two fetches. `base` is sorted by key."""
    if all(parcel.description.has_columns(wanted.columns) for parcel in added.parcels):
        return added
    known = np.isin(added.features.keys, base.keys)
    # Each fetch may also have brought features from just outside the cells.
    placed = all(cells.has_ground(parcel.cell) for parcel in added.parcels)
    ground = tuple(cells.box_of(parcel.cell) for parcel in added.parcels) if placed else None
    if (positions_in(added.features.where(~known), ground) != OUTSIDE).any():
        return None
    new = added.features.where(known)
    old = base.take(np.searchsorted(base.keys, new.keys))
    features, agree = combined(new, old, added.parcels[0].description.columns)
    if not agree.all():
        return None
    parcels = tuple(
        p._replace(fetched_at=min(since, p.fetched_at), description=wanted) for p in added.parcels
    )
    return replace(added, features=features, parcels=parcels, oldest=min(since, added.oldest))
