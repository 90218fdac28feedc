"""One page of the exact answer to a query, from any source."""

import math
from functools import partial

import numpy as np
from msgspec.structs import replace

from ..features import Features, Mask
from ..filters.expressions import OwnGeometry, nodes_of
from ..filters.screening import sought_texts
from ..geometry import cells
from ..query import Origins, Page, Part, Query
from ..reuse.projection import projected
from ..source import LEAD_FEATURES, Origin, Source, Want
from ..strict.audit import Audit
from ..timing.patience import Patience
from .cursor import BEFORE_ALL, Cursor
from .nearest import POSITIONS_PER_METRE, NearestFirst
from .planning import Plan, plan_query
from .reading import Order, Reader, Run
from .samples import telling_first
from .walk import Walk

MIN_READ_LOAD = 5_000
MAX_READ_LOAD = 16_000  # what one read brings is in memory whatever the budget
READ_AHEAD = 4  # pages' worth of features that one read may bring


async def read_page(source: Source, query: Query) -> Page:
    plan = await plan_query(source, query)
    cursor = Cursor() if query.cursor is None else Cursor.decode(query.cursor)
    audit = Audit(None if query.cursor is None else cursor.state)
    return await audit.page_from(partial(_read, source, query, plan, cursor, audit, Patience()))


async def _read(
    source: Source, query: Query, plan: Plan, cursor: Cursor, audit: Audit, patience: Patience
) -> Page:
    page = _PageBuilder(cursor, query)
    parts: list[Part] = []
    readers: list[Reader] = []
    unread = False
    for number in range(cursor.strand, len(plan.strands)):
        if unread := page.full:
            break
        region, description = plan.strands[number]
        is_plain = region is None and plan.condition is None and query.near is None
        template = Want(
            query.layer,
            (),
            description=description,
            looking_at=query.near or (region[0].centre if region else None),
            reads_on=query.k is None,
            passing=is_plain or cursor.passed >= MIN_READ_LOAD,
            freshness=query.freshness,
            audit=audit,
            patience=patience,
            mentioning=None if plan.condition is None else sought_texts(plan.condition),
        )
        most = max(MIN_READ_LOAD, min(READ_AHEAD * query.limit, MAX_READ_LOAD))
        reader = Reader(source, template, most)
        readers.append(reader)
        parts.append(Part(region, description, reader.steps))

        # Clients open a layer by asking for a few features with no box. Finding the first ones on
        # the Z curve would take many requests, so such an answer starts with any few.
        if is_plain and cursor.position == BEFORE_ALL:
            page.add_lead(Run.merged(await reader.read([cells.LEAD], None, divisible=False)))
        order = _order_of(query, plan, number, reader, page)
        while not (order.finished or page.full):
            page.add(await order.next_run(), order, number)
        unread = not order.finished
    return page.finish(plan, parts, readers, counted=not (unread or query.freshness.partial))


def _order_of(query: Query, plan: Plan, number: int, reader: Reader, page: "_PageBuilder") -> Order:
    region, accepts = plan.strands[number].region, partial(plan.accepts, number)
    start = page.cursor.floor if number == page.cursor.strand else 0
    nodes = () if plan.condition is None else nodes_of(plan.condition)
    tests_geometry = any(isinstance(node, OwnGeometry) for node in nodes)
    if query.near is None:
        return Walk(reader, region, accepts, start, tests_geometry=tests_geometry)
    return NearestFirst(
        reader,
        region,
        accepts,
        start,
        point=query.near,
        radius=query.radius,
        count=page.wanted,
        tests_geometry=tests_geometry,
    )


class _PageBuilder:
    """Takes runs until the page is full, moving the cursor past what it takes or skips."""

    def __init__(self, cursor: Cursor, query: Query) -> None:
        self.cursor = cursor
        self._query = query
        self._runs: list[Run] = []
        self._seen = cursor.passed
        self._first = cursor.passed + query.offset
        self._last = query.k or math.inf
        self._end = int(min(self._first + query.limit, self._last))

    @property
    def wanted(self) -> int:
        """How many more it takes to fill the page, and to know whether another follows."""
        return int(min(self._end + 1, self._last)) - self._seen

    @property
    def full(self) -> bool:
        return self.wanted <= 0

    def add_lead(self, run: Run) -> None:
        run = run.take(np.argsort(run.features.keys))
        order = telling_first(run.features, len(run))
        order = order[~self._given_first(run)[order]][: LEAD_FEATURES - len(self.cursor.lead)]
        run = run.take(order)
        keys: list[int] = run.features.keys[: self._consume(run)].tolist()
        self.cursor = replace(self.cursor, lead=(*self.cursor.lead, *keys))

    def add(self, run: Run, order: Order, strand: int) -> None:
        cursor = self.cursor
        if cursor.passed and strand == cursor.strand:
            ahead = (run.positions > cursor.position) | (
                (run.positions == cursor.position) & (run.features.keys > cursor.key)
            )
            run = run.where(ahead & ~self._given_first(run))
        if consumed := self._consume(run):
            position, key = int(run.positions[consumed - 1]), int(run.features.keys[consumed - 1])
            floor = order.floor_of(position)
            self.cursor = replace(
                self.cursor, strand=strand, floor=floor, position=position, key=key
            )

    def finish(
        self, plan: Plan, parts: list[Part], readers: list[Reader], *, counted: bool
    ) -> Page:
        """`counted` says that every feature of the answer has been seen."""
        features = Features.joined([run.features for run in self._runs])
        counts = np.zeros(len(Origin), dtype=np.int64)
        for run in self._runs:
            counts += np.bincount(run.origins, minlength=len(Origin))
        total = int(min(self._seen, self._last))
        distances = None
        if self._query.near is not None:
            distances = [
                each / POSITIONS_PER_METRE for run in self._runs for each in run.positions.tolist()
            ]
        return Page(
            features=features if plan.shown is None else projected(features, plan.shown),
            origins=Origins(*counts.tolist()),
            parts=parts,
            matched=total if counted or total == self._last else None,
            cursor=self.cursor.encode() if total > self._end else None,
            distances=distances,
            age=max((reader.age for reader in readers), default=0.0),
            stale=any(reader.stale for reader in readers),
            missing=tuple(dict.fromkeys(box for reader in readers for box in reader.missing)),
            feature_origins=[run.origins for run in self._runs],
        )

    def _given_first(self, run: Run) -> Mask:
        return np.isin(run.features.keys, np.array(self.cursor.lead, dtype=np.uint64))

    def _consume(self, run: Run) -> int:
        """Keep the part of the run that is on this page, and say where that part ends."""
        start = max(0, self._first - self._seen)
        stop = min(len(run), self._end - self._seen)
        self._runs.append(run if stop - start == len(run) else run.take(np.arange(start, stop)))
        self._seen += len(run)
        self.cursor = replace(self.cursor, passed=self.cursor.passed + stop)
        return stop
