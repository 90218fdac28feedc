"""One complete answer from a server that cuts its answers short without saying so.

Pages are a complete answer when no feature came twice, and

- the protocol vouches for them; or
- they hold as many features as the server counted, and the count is not itself a cap; or
- there is no count and no hint of more, the last page is too short for a cap to have ended it,
  and the server's pages are known to join without a gap.

Where that cannot be shown, the box is halved. Where halving would separate nothing, the pages are
walked, more than once if need be. What is still unproven then is an error.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import trio

from ...crowds import refuse_crowd
from ...errors import BackendError
from ...features import Features
from ...geometry.boxes import WORLD, Box
from .gleaning import Gleaning, orders_for
from .halving import even_halves, halves_apart, meeting_spot, padded, spot_at
from .hollowing import hollowed
from .lightening import DEAD_ENDS, PAGE_FEATURES, is_heavy
from .paging import NoOffsetError, Page, Selection, Tally
from .replies import Replies
from .web import RefusedError

MAX_PAGES_PER_FETCH = 5_000
MAX_BYTES_PER_FETCH = 2**30
MAX_HEAVY_BOXES = 200
MAX_STALE_PAGES = 16
"""In a row, that bring nothing new."""
MAX_EMPTY_PAGES = 128
"""In a row, each of which links on."""
MAX_STALE_WALKS = 12
"""In a row, that bring nothing new."""

Vet = Callable[[Page, Features], None]
"""Sees each page that has features, in a thread, and raises to end the fetch."""


class UnprovenError(BackendError):
    """The server's pages cannot be shown to be a complete answer."""


class RecountError(UnprovenError):
    """The count did not hold from one reply to another, as when an edit falls between them."""


class _HollowError(Exception):
    """Gleaning needs the features as they came."""


class Fetch:
    def __init__(
        self, replies: Replies, most: int | None, selection: Selection, vet: Vet | None
    ) -> None:
        self._replies = replies
        self._limits = replies.limits
        self._merged = replies.identities.merged
        self._most = most
        self._selection = selection
        self._vet = vet
        self._pages = 0
        self._bytes = 0
        self._heavy_boxes = 0
        self._hollows = False

    async def cover(self, whole: Box, *, any_will_do: bool = False) -> Features:
        found = Features.empty()
        pending = [whole]
        promised = 0
        while pending:
            if any_will_do and len(found):
                return found
            refuse_crowd(found, whole, self._most)
            box = pending.pop()
            tally = Tally(PAGE_FEATURES)
            try:
                await self._turn_page(box, tally)
            except BackendError as error:
                pending += await self._lighter_boxes(box, error)
                continue
            promised = max(promised, tally.matched or 0)
            if await self._read_on(box, tally):
                found = self._merged(found, tally.features)
            elif halves := halves_apart(box, tally.features):
                pending += halves
            elif await self._walk_on(box, tally):
                found = self._merged(found, tally.features)
            elif (halves := even_halves(box)) and await self._may_thin_out(box, tally):
                pending += halves
            else:
                found = self._merged(found, await self._glean(box, tally, tally.features))
        # Widened halves need not cover their widened whole, but each was proven by itself.
        if len(found) < promised and not self._limits.widens_boxes:
            raise RecountError(str(self._unproven(len(found), promised)))
        return found

    async def whole_layer(self) -> Features:
        tally = Tally(PAGE_FEATURES)
        try:
            await self._turn_page(None, tally)
        except BackendError as error:
            found = await self.cover_instead(error)
            if _has_unplaced(found) or len(found) == await self._total(found):
                return found
            raise
        if await self._read_on(None, tally):
            return tally.features
        has_ended = await self._walk_on(None, tally)
        # A server whose offsets have never brought anything may have none that work.
        if has_ended and tally.rows > tally.first_length:
            return tally.features
        in_boxes = await self.cover(WORLD)
        found = self._merged(tally.features, in_boxes)
        if len(found) == tally.matched == len(in_boxes) and self._selection.filter is None:
            self._limits.settle_total(len(found))
        if tally.matched is None and not has_ended:
            tally.matched = await self._total(found)
        is_counted = len(found) == tally.matched and self._limits.trusts(tally.matched)
        # Boxes miss the features without geometry, unless they bring them all.
        if is_counted or _has_unplaced(in_boxes) or (has_ended and len(found) == tally.rows):
            return found
        return await self._glean(None, tally, found)

    async def hollow_layer(self) -> Features:
        """The whole layer, of which only the features that lie in no box are fit to be served."""
        self._hollows = True
        with suppress(_HollowError):
            return await self.whole_layer()
        self._hollows = False
        return await self.whole_layer()

    async def cover_instead(self, error: BackendError, *, any_will_do: bool = False) -> Features:
        """The world in boxes, if that may succeed where a request without a box has failed."""
        await self._lighter_boxes(WORLD, error)
        return await self.cover(WORLD, any_will_do=any_will_do)

    async def _total(self, sample: Features) -> int | None:
        return await self._limits.total(sample) if self._selection.filter is None else None

    async def _lighter_boxes(self, box: Box, error: BackendError) -> list[Box]:
        """Halves, if it is the size of the box that the server fails on. Otherwise the error."""
        halves = even_halves(box)
        if not is_heavy(error) or not halves or self._heavy_boxes >= MAX_HEAVY_BOXES:
            raise error
        spot = padded(spot_at(*box.centre))
        pager = self._replies.pager
        if not (self._heavy_boxes or await pager.shortest_page(spot, 0, self._selection)):
            raise error
        self._heavy_boxes += 1
        return halves

    async def _read_on(self, box: Box | None, tally: Tally) -> bool:
        """Take the pages that the server offers while they make sense. Whether that is all."""
        limits = self._limits
        try:
            while limits.pages_soundly and tally.sound and tally.more:
                if tally.rows == tally.matched:
                    await self._look_into_count(tally)
                if tally.whole or limits.is_counted(tally) or _is_stuck(tally):
                    break
                self._refuse_crowd(box, tally)
                await self._turn_page(box, tally)
        except DEAD_ENDS as error:
            limits.pages_soundly &= not isinstance(error, RefusedError | NoOffsetError)
        if await self._proves(box, tally):
            return True
        if len(tally.pages) > 1 and not (tally.sound and tally.more):
            limits.pages_soundly = False
        self._refuse_crowd(box, tally)
        return False

    async def _walk_on(self, box: Box | None, tally: Tally) -> bool:
        """Page on, offered or not. Whether that is all."""
        with suppress(*DEAD_ENDS):
            while tally.sound and not _is_stuck(tally):
                self._refuse_crowd(box, tally)
                await self._turn_page(box, tally)
                if self._limits.is_counted(tally) or self._limits.has_ended(tally):
                    return await self._proves(box, tally)
        return False

    async def _may_thin_out(self, box: Box, tally: Tally) -> bool:
        """Whether smaller boxes could help, although the features so far show no place to cut."""
        spot = meeting_spot(box, tally.features)
        if spot is None:
            return tally.more and not tally.rows
        there = Tally(PAGE_FEATURES)
        await self._turn_page(spot, there)
        return await self._proves(spot, there)

    async def _glean(self, box: Box | None, first: Tally, known: Features) -> Features:
        """The last resort: walk again and again, sorted if the server will."""
        if first.matched is not None:
            await self._look_into_count(first)
        # Nobody caps pages at one feature, and a layer of one may have no other way to show that.
        is_alone = len(set(known.keys.tolist())) == first.first_length == 1 < first.limit
        if is_alone and not first.more and first.matched in (None, 1):
            return known.take(np.arange(1))
        if self._hollows:
            raise _HollowError
        total = first.matched if self._limits.trusts(first.matched) else None
        if total is not None and first.former_count is not None:
            raise self._recounted(first.former_count, total)
        gleaning = Gleaning(self._replies.identities, known, total)
        orders = [*await trio.to_thread.run_sync(orders_for, first.pages[0].encoded), ()]
        longest = max(1, min(self._limits.longest_page, first.limit))
        walks, is_recounted = 0, False
        while orders:
            # Pages of another length have their seams elsewhere.
            walk = Tally(longest - walks % (longest // 2 + 1), orders[0])
            has_ended = await self._walk(box, walk)
            is_recounted |= walk.matched not in (None, first.matched)
            if is_recounted and total is not None:
                raise self._recounted(total, walk.matched)
            add = partial(gleaning.add, walk, has_ended=has_ended)
            if (answer := await trio.to_thread.run_sync(add)) is not None:
                return answer
            walks += 1
            if gleaning.stale_walks >= (MAX_STALE_WALKS if has_ended else 1):
                orders, gleaning.stale_walks = orders[1:], 0
        error = self._unproven(len(gleaning.features), first.matched)
        raise RecountError(str(error)) if is_recounted else error

    async def _walk(self, box: Box | None, walk: Tally) -> bool:
        """Whether the rows ran out, repeats or not."""
        with suppress(*DEAD_ENDS):
            while not walk.pages or not _is_stuck(walk):
                await self._turn_page(box, walk)
                if self._limits.has_ended(walk):
                    return not self._limits.may_end_at_cap(walk.rows)
        return False

    async def _proves(self, box: Box | None, tally: Tally) -> bool:
        """Whether the pages are complete, if need be after asking what the server can give."""
        limits = self._limits
        if not tally.sound:
            return False
        if tally.whole or limits.is_counted(tally):
            return True
        if tally.matched not in (None, tally.rows):
            return False
        if tally.more and tally.last_length < min(limits.longest_page, tally.limit):
            await limits.try_hints()
            tally.more = not limits.always_hints
        if len(tally.pages) == 1 and limits.has_ended(tally):
            return True
        if await self._is_true_count(box, tally):
            return True
        if not tally.more and not limits.has_ended(tally):
            await limits.try_long_page()
        if not limits.has_ended(tally):
            return False
        if len(tally.pages) == 1:
            return True
        return not limits.may_end_at_cap(tally.rows) and await self._seams_hold(box, tally)

    async def _is_true_count(self, box: Box | None, tally: Tally) -> bool:
        """Whether the server counts as many as the rows, on its pages or when asked apart."""
        limits = self._limits
        if tally.matched is None and (
            self._selection.filter is not None
            or limits.has_ended(tally)
            or await limits.count(box and padded(box)) != tally.rows
        ):
            return False
        await self._look_into_count(tally)
        return limits.trusts(tally.rows)

    async def _look_into_count(self, tally: Tally) -> None:
        sample = Features.joined([self._replies.sample, tally.features])
        await self._limits.look_into(tally.matched or tally.rows, sample)

    async def _seams_hold(self, box: Box | None, tally: Tally) -> bool:
        """With no count, a row lost between pages shows only if the first seam is moved."""
        if self._limits.seams_hold is not None:
            return self._limits.seams_hold
        full = min(self._limits.longest_page, tally.limit)
        if full < 2:
            return True
        # A short page has holes, and its seam may lie in one; then every seam has to be tried.
        is_full = tally.first_length >= full
        compared = (tally.first_length if is_full else tally.rows) + 1
        again = Tally(full - 1)
        with suppress(*DEAD_ENDS):
            await self._turn_page(box, again)
            while again.rows < compared and not (_is_stuck(again) or self._limits.has_ended(again)):
                await self._turn_page(box, again)
        holds = np.array_equal(again.features.keys[:compared], tally.features.keys[:compared])
        if tally.rows >= compared or not holds:
            self._limits.seams_hold = holds
        return holds

    async def _turn_page(self, box: Box | None, tally: Tally) -> None:
        if self._pages >= MAX_PAGES_PER_FETCH or self._bytes >= MAX_BYTES_PER_FETCH:
            raise BackendError(
                f"Reading {self._replies.name!r} had not ended after {self._pages} pages and "
                f"{self._bytes // 2**20} MiB; ask for a smaller box."
            )
        selection = self._selection._replace(order=tally.order)
        page, features, tally.limit = await self._replies.page(
            box and padded(box), tally.limit, tally.rows, tally.cursor, selection
        )
        if self._vet and page.encoded:
            await trio.to_thread.run_sync(self._vet, page, features)
        if self._hollows:
            features = await trio.to_thread.run_sync(hollowed, features)
        tally.add(page, features)
        self._pages += 1
        self._bytes += int(features.sizes.sum())

    def _refuse_crowd(self, box: Box | None, tally: Tally) -> None:
        """Only ever before a further request: what is complete and in hand is worth keeping."""
        if tally.sound and self._most is not None:
            refuse_crowd(tally.features, box or WORLD, self._most, tally.matched)

    def _recounted(self, before: int, after: int | None) -> RecountError:
        return RecountError(
            f"The back-end counts {before} features of {self._replies.name!r} and then {after}; "
            "try again if the layer is being edited."
        )

    def _unproven(self, found: int, count: int | None) -> UnprovenError:
        name = self._replies.name
        if count is not None and found < count:
            return UnprovenError(
                f"The back-end counts {count} features of {name!r} but delivers only {found} "
                "different ones; try again if the layer is being edited, or tell its publisher."
            )
        return UnprovenError(
            f"The back-end stops at {found} features of {name!r} and gives no way to tell "
            "whether there are more; ask its publisher for true counts or working paging."
        )


def _is_stuck(tally: Tally) -> bool:
    """Whether the next page would bring nothing new either."""
    if tally.last_length:
        return tally.stale_pages >= MAX_STALE_PAGES
    return not (tally.more and tally.cursor) or tally.stale_pages >= MAX_EMPTY_PAGES


def _has_unplaced(features: Features) -> bool:
    return bool(np.isnan(features.anchors).any())
