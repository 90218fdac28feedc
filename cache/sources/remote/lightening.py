"""Shorter pages for a server that fails on long ones."""

from contextlib import suppress
from http import HTTPStatus

import trio

from ...errors import BackendError, BackendTimeoutError
from ...geometry.boxes import Box
from .paging import UNSELECTED, HeavyError, NoOffsetError, Page, Pager, Selection
from .web import RefusedError

PAGE_FEATURES = 10_000
SHRINK_FACTOR = 8
"""Steep, since each failure may be a long wait."""
SHORT_PAGE_FEATURES = 32
"""From here down a page is only halved, since it has to hold all that meets in one spot."""
MIN_COUNTED_FEATURES = 200
"""Failing on an answer shorter than this says little about the length of page that works."""
FULL_PAGES_BEFORE_GROWING = 32
"""One bad moment must not keep the pages short for good."""
LIGHT_REQUEST_SECONDS = 20.0

_HEAVY_STATUSES = (HTTPStatus.REQUEST_ENTITY_TOO_LARGE, HTTPStatus.INTERNAL_SERVER_ERROR)


def is_heavy(error: BackendError) -> bool:
    """Whether asking for less might help. It would not with a server that says to slow down."""
    if isinstance(error, RefusedError):
        return error.code in _HEAVY_STATUSES
    return isinstance(error, HeavyError | BackendTimeoutError)


DEAD_ENDS = (RefusedError, NoOffsetError, HeavyError, BackendTimeoutError)
"""Failures of one way of asking, after which another way may be tried."""


def _shorter(limit: int) -> int:
    if limit <= SHORT_PAGE_FEATURES:
        return limit // 2
    return max(SHORT_PAGE_FEATURES, limit // SHRINK_FACTOR)


class LightPager:
    def __init__(self, pager: Pager) -> None:
        self._pager = pager
        self._limit = PAGE_FEATURES
        self._full_pages = 0

    async def page(
        self,
        box: Box | None,
        limit: int,
        offset: int = 0,
        cursor: str | None = None,
        selection: Selection = UNSELECTED,
    ) -> tuple[Page, int]:
        """A page, and the limit that it was given in the end."""
        limit = wanted = min(limit, self._limit)
        while True:
            try:
                page = await self._pager.page(box, limit, offset, cursor, selection)
            except BackendError as error:
                if limit == 1 or not is_heavy(error):
                    raise
                # If length is not the trouble, this says so without a try for each length.
                if limit == wanted:
                    shortest = await self.shortest_page(box, offset, selection)
                    if shortest is None:
                        raise
                    if (shortest.matched or 0) > 1:
                        limit = min(limit, max(shortest.matched or 0, MIN_COUNTED_FEATURES))
                # A cursor may have the old length in it.
                limit, cursor = _shorter(limit), None
            else:
                if limit < wanted:
                    self._limit, self._full_pages = limit, 0
                elif len(page.encoded) >= self._limit:
                    self._grow()
                return page, limit

    async def shortest_page(
        self, box: Box | None, offset: int, selection: Selection
    ) -> Page | None:
        """A page of one feature, unless even that fails."""
        with trio.move_on_after(LIGHT_REQUEST_SECONDS), suppress(*DEAD_ENDS):
            return await self._pager.page(box, 1, offset, None, selection)
        return None

    def _grow(self) -> None:
        self._full_pages += 1
        if self._full_pages >= FULL_PAGES_BEFORE_GROWING:
            self._limit, self._full_pages = min(PAGE_FEATURES, 2 * self._limit), 0
