"""Showing that all that was read for one page belongs to one state of the back-end.

The counters of each piece of ground are read before its features, and all are read again after the
last. If none has moved, then all the ground stood still at the moment between the two.
"""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace

import msgspec

from ..answers.cursor import Cursor
from ..errors import BackendError, ChangedError, EditedError, UnavailableError
from ..geometry import cells
from ..geometry.cells import Cell
from ..query import Page
from .counters import Counters, ground_counted, may_be_torn
from .versions import Versions

MAX_ATTEMPTS = 8


class Audit:
    """Travels with the wants of one page. Only a source with a strict layer makes use of it."""

    def __init__(self, state: int | None) -> None:
        """`state` is the last write that earlier pages show."""
        self._state = state
        self._counters: Counters | None = None
        self._readings: list[tuple[set[Cell], Versions]] = []

    async def versions_for(self, counters: Counters, wanted: Sequence[Cell]) -> Versions:
        self._counters, ground = counters, ground_counted(wanted)
        for known, versions in self._readings:
            if not any(known.isdisjoint(cells.lineage(cell)) for cell in ground):
                return versions
        return self._note(ground, await counters.on(ground))

    async def page_from(self, read: Callable[[], Awaitable[Page]]) -> Page:
        """Reads again while writes interfere, which fetches only the parcels that they touched."""
        for _ in range(MAX_ATTEMPTS):
            try:
                page = await self._with_state(await read())
            except EditedError:
                # The fetch may have been shared, and the writes on another query's ground.
                await self._stood_still()
            except BackendError as error:
                if not may_be_torn(error) or await self._stood_still():
                    raise
            else:
                if await self._stood_still():
                    return page
        raise UnavailableError(
            f"This ground was edited during each of {MAX_ATTEMPTS} attempts to read it; "
            "try again, or ask for a smaller box."
        )

    async def _with_state(self, page: Page) -> Page:
        """A first page's cursor names a write at which that page was true."""
        if self._counters is None or page.cursor is None or self._state is not None:
            return page
        state = await self._counters.latest()
        cursor = msgspec.structs.replace(Cursor.decode(page.cursor), state=state)
        return replace(page, cursor=cursor.encode())

    async def _stood_still(self) -> bool:
        if self._counters is None or not self._readings:
            return True
        ground = cells.outermost(cell for known, _ in self._readings for cell in known)
        after = await self._counters.on(ground)
        if all(before.include(after.on(known)) for known, before in self._readings):
            return True
        self._readings.clear()
        self._note(ground, after)
        return False

    def _note(self, ground: Sequence[Cell], versions: Versions) -> Versions:
        if self._state is not None and versions.current > self._state:
            raise ChangedError(
                "This ground has been edited since the first page of the answer; "
                "start again without the cursor."
            )
        self._readings.append((set(ground), versions))
        return versions
