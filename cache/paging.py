"""One page of the exact answer to a query, from any source."""

import numpy as np
from msgspec.structs import replace

from . import cells
from .cursor import BEFORE_ALL, Cursor
from .features import Features, Mask
from .layers import layer_named
from .query import Origins, Page, Query
from .source import LEAD_FEATURES, Origin, Source, Want
from .walk import Run, Walk

MIN_READ_LOAD = 5_000
READ_AHEAD = 4  # pages' worth of features that one read may bring


async def read_page(source: Source, query: Query) -> Page:
    layer_named(await source.layers(), query.layer)
    cursor = Cursor() if query.cursor is None else Cursor.decode(query.cursor)
    most = max(MIN_READ_LOAD, READ_AHEAD * query.limit)
    walk = Walk(source, query.layer, query.region, most, cursor.floor)
    page = _PageBuilder(cursor, query)

    # Clients open a layer by asking for a few features with no box. Finding the first ones on
    # the Z curve would take many requests, so such an answer starts with any few.
    if query.region is None and cursor.position == BEFORE_ALL:
        bundles = await source.read(Want(query.layer, (cells.LEAD,)))
        walk.consulted.update(bundle.origin for bundle in bundles)
        page.add_lead(Run.merged(bundles))
    while not (walk.finished or page.overflowed):
        page.add(await walk.next_run(), walk)

    counts = np.zeros(len(Origin), dtype=np.int64)
    for run in page.runs:
        counts += np.bincount(run.origins, minlength=len(Origin))
    return Page(
        features=Features.joined([run.features for run in page.runs]),
        origins=Origins(*counts.tolist()),
        used_backend=Origin.BACKEND in walk.consulted,
        used_peers=Origin.PEERS in walk.consulted,
        matched=page.seen if walk.finished else None,
        cursor=page.cursor.encode() if page.overflowed else None,
    )


class _PageBuilder:
    """Takes runs until the page is full, moving the cursor past what it takes or skips."""

    def __init__(self, cursor: Cursor, query: Query) -> None:
        self.cursor = cursor
        self.runs: list[Run] = []
        self.seen = cursor.passed
        self._first = cursor.passed + query.offset
        self._end = self._first + query.limit

    @property
    def overflowed(self) -> bool:
        return self.seen > self._end

    def add_lead(self, run: Run) -> None:
        order = np.argsort(run.features.keys)
        order = order[~self._given_first(run)[order]][: LEAD_FEATURES - len(self.cursor.lead)]
        run = run.take(order)
        keys: list[int] = run.features.keys[: self._consume(run)].tolist()
        self.cursor = replace(self.cursor, lead=(*self.cursor.lead, *keys))

    def add(self, run: Run, walk: Walk) -> None:
        cursor = self.cursor
        if cursor.passed:
            ahead = (run.positions > cursor.position) | (
                (run.positions == cursor.position) & (run.features.keys > cursor.key)
            )
            run = run.take(np.flatnonzero(ahead & ~self._given_first(run)))
        if consumed := self._consume(run):
            position, key = int(run.positions[consumed - 1]), int(run.features.keys[consumed - 1])
            floor = walk.floor_of(position)
            self.cursor = replace(self.cursor, floor=floor, position=position, key=key)

    def _given_first(self, run: Run) -> Mask:
        return np.isin(run.features.keys, np.array(self.cursor.lead, dtype=np.uint64))

    def _consume(self, run: Run) -> int:
        """Keep the part of the run that is on this page, and say where that part ends."""
        start = max(0, self._first - self.seen)
        stop = min(len(run), self._end - self.seen)
        self.runs.append(run if stop - start == len(run) else run.take(np.arange(start, stop)))
        self.seen += len(run)
        self.cursor = replace(self.cursor, passed=self.cursor.passed + stop)
        return stop
