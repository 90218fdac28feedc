"""One peer's part in keeping pins: it guards its blocks, gets those it lacks, and says so."""

import logging
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

import trio

from ...cache.errors import ParcelmeshError
from ...cache.geometry.cells import Cell
from ...cache.parcels.parcel_index import ParcelIndex
from ...cache.parcels.store import Store
from ...cache.reuse.descriptions import EVERYTHING
from ...cache.source import Freshness, Parcel, Source
from ..identity import PeerId
from .batches import MAX_BATCH_LOAD, Loader, holding, size_in_memory
from .ground import MAX_BATCH_CELLS, without
from .holders import duties
from .pins import Block
from .spreading import Bulletin

REVIEW_INTERVAL_SECONDS = 0.05  # at the least
FIRST_RETRY_SECONDS = 1.0
MAX_RETRY_SECONDS = 30.0

Flush = Callable[[], Awaitable[None]]
"""Returns once the store and the pins are on disk, as far as they will be."""

_FROM_PEERS = Freshness(only_cached=True, partial=True)
_FROM_ANYWHERE = Freshness(partial=True)
"""From the back-end or, failing that, whatever stale copies there are."""

_log = logging.getLogger(__name__)


class _Claim(NamedTuple):
    parcel: Parcel
    block: Block


class _Retry(NamedTuple):
    at: float
    pause_seconds: float


class PinKeeper:
    def __init__(self, me: PeerId, bulletin: Bulletin, cache: Source, store: Store) -> None:
        self._me = me
        self._bulletin = bulletin
        self._cache = cache
        self._store = store
        self._loader = Loader(cache, store)
        self._blocks: set[Block] = set()
        self._claims = defaultdict[str, ParcelIndex[_Claim]](ParcelIndex)
        self._guarded: set[Block] = set()
        self._whole: set[Block] = set()
        self._unsure: set[Block] = set()
        """Their parcels have changed since the store was last asked."""
        self._renewed: set[Block] = set()
        """This peer's copy is as fresh as any that the others had when it heard of it."""
        self._sizes: dict[Block, int] = {}
        self._retries: dict[Block, _Retry] = {}
        self._wanted: list[Block] = []
        self._review_due = trio.Event()
        self._work_due = trio.Event()
        store.is_pinned = self._is_pinned
        store.watch(self._doubt)
        store.watch_drops(lambda layer, parcel: self._doubt(layer, [parcel]))
        bulletin.watch(self._follow_board)

    async def run(self, flush: Flush) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._keep_filling, flush)
            while True:
                self._review_due = trio.Event()
                self._review()
                await trio.sleep(REVIEW_INTERVAL_SECONDS)
                await self._review_due.wait()

    def _blocks_on(self, layer: str, cell: Cell) -> Iterable[Block]:
        index = self._claims.get(layer)
        return (each.block for each in (*index.above(cell), *index.within(cell))) if index else ()

    def _is_pinned(self, layer: str, parcel: Parcel) -> bool:
        if (index := self._claims.get(layer)) is None:
            return False
        # A coarser parcel of everything has taken the place of the pinned ones in it.
        inner = index.within(parcel.cell) if parcel.description == EVERYTHING else ()
        return any(each.block in self._guarded for each in (*index.above(parcel.cell), *inner))

    def _doubt(self, layer: str, parcels: Sequence[Parcel]) -> None:
        self._unsure.update(block for p in parcels for block in self._blocks_on(layer, p.cell))
        if self._unsure:
            self._review_due.set()

    def _follow_board(self) -> None:
        self._review_due.set()
        blocks = {block for pin in self._bulletin.board.pins for block in pin.blocks}
        if blocks == self._blocks:
            return
        new, self._blocks = blocks - self._blocks, blocks
        self._guarded = self._guarded & blocks | new  # until the review shows whose they are
        self._unsure = self._unsure & blocks | new
        self._whole &= blocks
        self._renewed &= blocks
        self._sizes = {block: size for block, size in self._sizes.items() if block in blocks}
        self._retries = {block: when for block, when in self._retries.items() if block in blocks}
        self._claims.clear()
        for block in blocks:
            for cell in block.cells:
                self._claims[block.layer].add(_Claim(Parcel(cell, 0.0), block))

    def _review(self) -> None:
        while self._unsure:
            self._inspect(self._unsure.pop())
        me, reports = self._me, self._bulletin.board.reports
        posts = [post for each in self._bulletin.posts.values() for post in each]
        blocks = duties(me, posts, self._whole, self._sizes, reports, self._store.budget_bytes)
        self._guarded = set(blocks)
        unready = {p.block for p in posts if me in p.holders} - (self._whole & self._renewed)
        self._wanted = [block for block in blocks if block in unready]
        # Sorted, or the order of a set of blocks would show in the message.
        self._bulletin.report(frozenset(sorted(each.stamp for each in self._guarded - unready)))
        if self._wanted:
            self._work_due.set()

    def _inspect(self, block: Block) -> list[Cell]:
        """The cells that are missing."""
        features, missing = holding(self._store, block.layer, block.cells)
        if missing:
            self._whole.discard(block)
        else:
            self._whole.add(block)
            self._sizes[block] = size_in_memory(features, len(block.cells))
        return missing

    async def _keep_filling(self, flush: Flush) -> None:
        """One block at a time, which leaves the back-end and the LAN room for users."""
        await self._bulletin.until_budgets_are_known()
        while True:
            self._work_due = trio.Event()
            times = {block: self._retries.get(block, _Retry(0, 0)).at for block in self._wanted}
            now = trio.current_time()
            block = next((each for each in times if times[each] <= now), None)
            if block is None:
                with trio.move_on_at(min(times.values(), default=float("inf"))):
                    await self._work_due.wait()
                continue
            self._renewed.discard(block)
            try:
                await self._fill(block)
            except ParcelmeshError as error:
                _log.info("Pinned ground of %r cannot be had yet. %s", block.layer, error)
            except Exception:
                _log.exception("Pinned ground of %r could not be copied.", block.layer)
            await flush()  # A copy counts once it would outlive a crash.
            self._note_attempt(block)

    async def _fill(self, block: Block) -> None:
        """Only what is missing is asked of the back-end, and nothing is dropped to that end."""
        await self._load(block, block.cells, _FROM_PEERS)
        if block.is_lead:
            with suppress(ParcelmeshError):
                await self._cache.schema(block.layer)
        await self._load(block, holding(self._store, block.layer, block.cells)[1], _FROM_ANYWHERE)

    async def _load(self, block: Block, ground: Sequence[Cell], terms: Freshness) -> None:
        size_bytes = 0
        while ground and block in self._guarded:
            first = ground[:MAX_BATCH_CELLS]
            batch = await self._loader.load(block.layer, first, MAX_BATCH_LOAD, terms)
            ground = without(ground, batch.cells)
            # A block that has outgrown the room would otherwise be fetched and evicted for ever.
            size_bytes += batch.size_bytes
            self._sizes[block] = max(size_bytes, self._sizes.get(block, 0))
            self._review_due.set()

    def _note_attempt(self, block: Block) -> None:
        if block in self._blocks:
            self._renewed.add(block)
            last = self._retries.get(block, _Retry(0, 0)).pause_seconds
            pause = min(2 * last, MAX_RETRY_SECONDS) if self._inspect(block) else 0.0
            # Even after a success, so that a run of invalidations is not a run of fetches.
            pause = max(pause, FIRST_RETRY_SECONDS)
            self._retries[block] = _Retry(trio.current_time() + pause, pause)
        self._review_due.set()
