"""Complete answers from servers that cut theirs short without saying so, in any dialect.

Pages are a complete answer when no feature came twice, and

- they hold as many features as the server counted, and the count is not itself a cap; or
- there is no count and no hint of more, and the last page is shorter than one that this server
  has sent before, so that no cap ended it.

Where that cannot be shown, the box is halved. Where halving would separate nothing, the last
resort is to walk by offset to the end. What is still unproven then is an error.
"""

from collections.abc import Callable, Generator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import numpy as np
import trio

from ...boxes import WORLD, Box
from ...crowds import refuse_crowd
from ...errors import BackendError, BackendTimeoutError
from ...features import Features, envelopes_meet, points_inside
from .identities import Identities
from .paging import UNSELECTED, NoOffsetError, Page, Pager, Selection, Tally
from .web import RefusedError

PAGE_FEATURES = 10_000
PAD_DEGREES = 1e-6
"""Servers round boxes and coordinates, commonly to six decimals."""
FETCH_SECONDS = 600.0
MAX_PAGES_PER_FETCH = 5_000
MAX_BYTES_PER_FETCH = 2**30
NOWHERE = Box(-179.0, -89.0, -179.0, -89.0)
"""A spot in Antarctica, to see what a server returns for every box."""

Vet = Callable[[Page, Features], None]
"""Sees each page that has features, in a thread, and raises to end the fetch."""


class UnprovenError(BackendError):
    """The server's pages cannot be shown to be a complete answer."""


@dataclass(slots=True)
class _Fetch:
    box: Box
    most: int | None
    selection: Selection
    vet: Vet | None
    pages: int = 0
    bytes: int = 0


class CheckedLayer:
    """One layer of a server, and what its replies have shown about the server's limits."""

    def __init__(self, name: str, pager: Pager) -> None:
        self._name = name
        self._pager = pager
        self._identities = Identities(name, pager)
        self._longest_page = 0
        self._highest_count = 0
        self._limits_probed = False
        self._pages_soundly = True

    @property
    def keeps_ids(self) -> bool:
        """Whether the ids seen so far are the server's own, and so the same for any columns."""
        return not self._identities.derives

    async def fetch(
        self,
        box: Box | None,
        most: int | None,
        selection: Selection = UNSELECTED,
        vet: Vet | None = None,
    ) -> Features:
        fetch = _Fetch(box or WORLD, most, selection, vet)
        with self._deadline():
            return await (self._whole_layer(fetch) if box is None else self._cover(fetch))

    async def fetch_unplaced(self) -> Features:
        # By the standard, a feature without geometry matches every box; in practice, often none.
        features = await self.fetch(NOWHERE if await self._boxes_match_all() else None, None)
        return features.where(~points_inside(features.anchors, [WORLD]))

    async def fetch_lead(self, count: int) -> Features:
        page = await self._pager.page(None, count)
        self._highest_count = max(self._highest_count, page.matched or 0)
        lead = self._identities.merged(await self._identities.index(page))
        return lead.take(np.arange(min(count, len(lead))))

    async def _boxes_match_all(self) -> bool:
        with suppress(RefusedError):
            total = await self._pager.count(None)
            if total is not None and not self._may_be_cap(total):
                return total == await self._pager.count(WORLD)
        return False

    async def _cover(self, fetch: _Fetch) -> Features:
        found = Features.empty()
        pending = [fetch.box]
        promised = 0
        while pending:
            box = pending.pop()
            tally = await self._read(fetch, box)
            promised = max(promised, tally.matched or 0)
            if not await self._proves(tally):
                if halves := _halves_of(box, tally.features):
                    pending += halves
                    continue
                if not await self._walk(fetch, box, tally):
                    raise self._unproven(tally)
            found = self._identities.merged(found, tally.features)
            refuse_crowd(found, fetch.box, fetch.most)
        if len(found) < promised:
            raise self._short_of(promised, len(found))
        return found

    async def _whole_layer(self, fetch: _Fetch) -> Features:
        tally = await self._read(fetch, None)
        if await self._proves(tally) or await self._walk(fetch, None, tally):
            return tally.features
        # Boxes may miss features without geometry, and only a true count would tell.
        if tally.matched is None or self._may_be_cap(tally.matched):
            raise self._unproven(tally)
        found = self._identities.merged(tally.features, await self._cover(fetch))
        if len(found) < tally.matched:
            raise self._short_of(tally.matched, len(found))
        return found

    async def _read(self, fetch: _Fetch, box: Box | None) -> Tally:
        """The first page, and those that the server offers after it while they make sense."""
        tally = Tally()
        await self._turn_page(fetch, box, tally)
        with suppress(RefusedError, NoOffsetError):
            while self._pages_soundly and tally.sound and tally.more and not self._counted(tally):
                await self._turn_page(fetch, box, tally)
                if not tally.last_length and tally.cursor is None:
                    break
        if tally.rows > tally.last_length and not tally.sound:
            self._pages_soundly = False
        return tally

    async def _walk(self, fetch: _Fetch, box: Box | None, tally: Tally) -> bool:
        """Page on, offered or not. Rows that all differ and then run out are all the rows."""
        with suppress(RefusedError, NoOffsetError):
            while tally.sound:
                await self._turn_page(fetch, box, tally)
                if self._is_complete(tally):
                    return True
                if not tally.last_length and not tally.more:
                    return tally.sound and tally.matched in (None, tally.rows)
        return False

    async def _turn_page(self, fetch: _Fetch, box: Box | None, tally: Tally) -> None:
        if fetch.pages >= MAX_PAGES_PER_FETCH or fetch.bytes >= MAX_BYTES_PER_FETCH:
            raise BackendError(
                f"Reading {self._name!r} had not ended after {fetch.pages} pages and "
                f"{fetch.bytes // 2**20} MiB; ask for a smaller box."
            )
        padded = box and box.padded(PAD_DEGREES).within(WORLD)
        page = await self._pager.page(
            padded, PAGE_FEATURES, tally.rows, tally.cursor, fetch.selection
        )
        features = await self._identities.index(page)
        if fetch.vet and page.encoded:
            await trio.to_thread.run_sync(fetch.vet, page, features)
        tally.add(page, features)
        fetch.pages += 1
        fetch.bytes += int(features.sizes.sum())
        self._longest_page = max(self._longest_page, len(features))
        self._highest_count = max(self._highest_count, tally.matched or 0)
        if tally.sound:
            refuse_crowd(tally.features, box or WORLD, fetch.most, tally.matched)

    async def _proves(self, tally: Tally) -> bool:
        """Whether the pages are complete, if need be after asking what the server can give."""
        if self._is_complete(tally):
            return True
        if tally.sound and tally.matched in (None, tally.rows) and not self._limits_probed:
            with suppress(RefusedError):
                if tally.matched is None:
                    page = await self._pager.page(None, PAGE_FEATURES)
                    self._longest_page = max(self._longest_page, len(page.encoded))
                else:
                    count = await self._pager.count(None)
                    self._highest_count = max(self._highest_count, count or 0)
            self._limits_probed = True
        return self._is_complete(tally)

    def _is_complete(self, tally: Tally) -> bool:
        if not tally.sound:
            return False
        if tally.whole:
            return True
        if tally.matched is not None:
            return self._counted(tally)
        return not tally.more and tally.last_length < max(1, self._longest_page)

    def _counted(self, tally: Tally) -> bool:
        if tally.rows != tally.matched:
            return False
        if tally.more:
            # Some servers offer more after any full page; others count only the page at hand.
            return max(tally.rows, self._longest_page) < self._highest_count
        return not self._may_be_cap(tally.rows)

    def _may_be_cap(self, count: int) -> bool:
        """Whether the server has never counted higher, and somebody might set such a limit.

        Doubting every count would double the requests to all the servers that count properly.
        """
        is_round = (
            count in (10, 20, 25) or count % 50 == 0 or (count > 50 and count.bit_count() == 1)
        )
        return count >= max(1, self._highest_count) and is_round

    def _unproven(self, tally: Tally) -> BackendError:
        found = len(np.unique(tally.features.keys))
        if tally.matched is not None and found < tally.matched:
            return self._short_of(tally.matched, found)
        return UnprovenError(
            f"The back-end stops at {found} features of {self._name!r} and gives no way to tell "
            "whether there are more; ask its publisher for true counts or working paging."
        )

    def _short_of(self, count: int, found: int) -> BackendError:
        return UnprovenError(
            f"The back-end counts {count} features of {self._name!r} but delivers only {found} "
            "different ones; try again if the layer is being edited, or tell its publisher."
        )

    @contextmanager
    def _deadline(self) -> Generator[None]:
        with trio.move_on_after(FETCH_SECONDS):
            yield
            return
        raise BackendTimeoutError(
            f"The back-end did not deliver {self._name!r} in {FETCH_SECONDS:g} seconds; "
            "ask for a smaller box, or try again later."
        )


def _halves_of(box: Box, sample: Features) -> list[Box]:
    """Two parts of the box that each lack some of the sample; none if it all meets in one spot."""
    envelopes = sample.envelopes[envelopes_meet(sample.envelopes, [box])]
    if not len(envelopes):
        return []
    first_end = envelopes[:, 2:].min(axis=0) + 2 * PAD_DEGREES
    last_start = envelopes[:, :2].max(axis=0) - 2 * PAD_DEGREES
    axis = int(np.argmax(last_start - first_end))
    low, high = float(first_end[axis]), float(last_start[axis])
    if low >= high:
        return []
    cut = box.centre[axis] if low < box.centre[axis] < high else (low + high) / 2
    if axis == 0:
        return [box._replace(east=cut), box._replace(west=cut)]
    return [box._replace(north=cut), box._replace(south=cut)]
