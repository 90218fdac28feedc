"""What a layer's replies have shown about the caps on its pages and on its counts.

A server has one cap for each, so whatever is below a figure that it has given was not capped. Only
the highest figure is in doubt, and that is looked into once.
"""

from contextlib import suppress

import trio

from ...features import Features
from ...geometry.boxes import WORLD, Box
from .halving import halves_apart, padded
from .lightening import DEAD_ENDS, PAGE_FEATURES, LightPager
from .paging import Page, Pager, Tally

NOWHERE = Box(-179.0, -89.0, -179.0, -89.0)
"""A spot in Antarctica, to see what a server returns for every box."""
FAR_OFFSET = 2**30
MAX_FRUITLESS_COUNTS = 3
"""From a server that has never given one. Some count only small boxes, or only below a cap."""


class Limits:
    def __init__(self, pager: Pager, light: LightPager) -> None:
        self._pager = pager
        self._light = light
        self._probing = trio.Lock()
        self.longest_page = 0
        self._tried_long_page = False
        self._highest_count = 0
        self._counts_answers = False
        """Its counts are not merely the lengths of its pages."""
        self._counts_apart = False
        self._fruitless_counts = 0
        self._layer_count: int | None = None
        self._checked_count = 0
        self._true_total: int | None = None
        self._pages_past_count = False
        self.always_hints: bool | None = None
        """It hints at more even where there is nothing."""
        self.widens_boxes = False
        """It answers for more ground than it is asked about, as when it projects a box."""
        self.pages_soundly = True
        self.seams_hold: bool | None = None
        """Each page starts where the one before ended."""

    def note(self, page: Page, *, of_layer: bool = False) -> None:
        """`of_layer`: it is the first page of the whole layer, unfiltered."""
        length = len(page.encoded)
        self.widens_boxes |= page.widened
        self.longest_page = max(self.longest_page, length)
        if page.matched is None:
            self._counts_answers |= page.more
        elif page.matched >= length:
            self._highest_count = max(self._highest_count, page.matched)
            self._counts_answers |= page.matched > length
        if of_layer:
            self._layer_count = page.matched if (page.matched or 0) > length else None

    def trusts(self, count: int | None) -> bool:
        if count is None or not self._counts_answers:
            return False
        return count < max(1, self._highest_count) or count == self._true_total

    def is_counted(self, tally: Tally) -> bool:
        return tally.rows == tally.matched and self.trusts(tally.matched)

    def has_ended(self, tally: Tally) -> bool:
        """Whether the last page is too short for a cap to have ended it."""
        return not tally.more and tally.last_length < max(1, min(self.longest_page, tally.limit))

    def may_end_at_cap(self, rows: int) -> bool:
        """Some servers that cap a count do not page past it either."""
        is_highest = self._counts_answers and rows == self._highest_count
        return is_highest and not self.trusts(rows) and not self._pages_past_count

    async def count(self, box: Box | None) -> int | None:
        """By a request of its own."""
        if not self._counts_apart and self._fruitless_counts >= MAX_FRUITLESS_COUNTS:
            return None
        with suppress(*DEAD_ENDS):
            count = await self._pager.count(box)
            self._fruitless_counts += count is None
            self._counts_apart |= count is not None
            self._counts_answers |= count is not None
            self._highest_count = max(self._highest_count, count or 0)
            return count
        return None

    async def total(self, sample: Features) -> int | None:
        """How many features the layer has, if the server's count of them is true."""
        count = self._layer_count or await self.count(None)
        if count is not None:
            await self.look_into(count, sample)
        return count if self.trusts(count) else None

    async def look_into(self, count: int, sample: Features) -> None:
        """Find out, once, whether a count is a cap. `sample` is any features of the layer."""
        async with self._probing:
            if self.trusts(count) or count <= self._checked_count:
                return
            if self._layer_count is None:
                self._layer_count = await self.count(None)
            if not self._counts_answers:
                await self._probe(None, 1)
            is_highest = self._counts_answers and count == self._highest_count
            if is_highest and await self._is_total(count, sample):
                self._true_total = count
            self._checked_count = count

    def settle_total(self, count: int) -> None:
        """The layer was read by other means, and holds as many as the server counted."""
        self._true_total = count

    async def try_long_page(self) -> None:
        async with self._probing:
            if not self._tried_long_page:
                await self._probe(None, PAGE_FEATURES)
                self._tried_long_page = True

    async def try_hints(self) -> None:
        if self.always_hints is None:
            page = await self._probe(padded(NOWHERE), PAGE_FEATURES)
            self.always_hints = (
                page is not None and page.more and len(page.encoded) < max(1, self.longest_page)
            )

    async def _is_total(self, count: int, sample: Features) -> bool:
        beyond = await self._has_rows_past(count)
        if beyond:
            self._pages_past_count = True
            return False
        if halves := halves_apart(WORLD, sample):
            first, second = [await self.count(padded(half)) for half in halves]
            if first is not None and second is not None:
                if max(first, second) >= count:
                    return False
                if first + second <= count:
                    return True
                in_both = await self.count(padded(halves[0].within(halves[1])))
                return first + second - (in_both or 0) <= count
        return beyond is False or not _is_round(count)

    async def _has_rows_past(self, count: int) -> bool | None:
        """`None` if offsets cannot tell."""
        page = await self._probe(None, 1, count)
        if page is None or not page.encoded:
            return None if page is None else False
        far = await self._probe(None, 1, FAR_OFFSET)
        return None if far is not None and far.encoded else True

    async def _probe(self, box: Box | None, limit: int, offset: int = 0) -> Page | None:
        with suppress(*DEAD_ENDS):
            page, _ = await self._light.page(box, limit, offset)
            self.note(page)
            return page
        return None


def _is_round(count: int) -> bool:
    """Whether somebody might set such a limit."""
    return count in (10, 20, 25) or count % 50 == 0 or (count > 50 and count.bit_count() == 1)
