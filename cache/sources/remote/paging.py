"""What a dialect has to provide, and the bookkeeping of the pages that it gives."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ...errors import BackendError
from ...features import Features, Keys
from ...filters.expressions import Expression
from ...geometry.boxes import Box


class HeavyError(BackendError):
    """That request was too heavy for the server; a shorter page or a smaller box may not be."""


class NoOffsetError(BackendError):
    """The server cannot page by offset. A pager that knows so raises this without asking it."""


class Selection(NamedTuple):
    """What a server is asked to leave out."""

    filter: Expression | None = None
    columns: tuple[str, ...] | None = None
    order: tuple[str, ...] = ()
    """Properties to sort by, for a server that pages no other way. A pager may ignore it."""


UNSELECTED = Selection()


@dataclass(frozen=True, slots=True)
class Page:
    """One reply, as the server told it. None of it is believed yet."""

    encoded: list[bytes]
    """Each feature as GeoJSON in WGS84. They may be cached as they are, so make them `tight`."""
    matched: int | None
    """The server's count of the whole answer."""
    more: bool
    """The server hints that the answer goes on or was cut short, with or without a cursor."""
    cursor: str | None = None
    """How it goes on, in the dialect's own terms."""
    whole: bool = False
    """The protocol itself guarantees that the answer ends with this page and lacks nothing."""
    keyed: bool = False
    """The protocol itself guarantees lasting ids, and every feature that touches the box."""
    widened: bool = False
    """The server had to be asked about more ground than the box."""


class Pager(Protocol):
    """One layer of one server.

    A request that will never succeed raises `RefusedError`, and one that might if it asked for
    less raises `HeavyError`.
    """

    async def page(
        self,
        box: Box | None,
        limit: int,
        offset: int = 0,
        cursor: str | None = None,
        selection: Selection = UNSELECTED,
    ) -> Page:
        """Up to `limit` features from `cursor` or, without one, after the first `offset`."""
        ...

    def can_send(self, selection: Selection) -> bool:
        """Whether the dialect can say this in one request."""
        ...

    async def count(self, box: Box | None) -> int | None:
        """The server's count of the features in the box, if it gives one."""
        ...

    async def find(self, feature_id: str) -> Features:
        """What the server gives for this id: that feature, none, or others."""
        ...


class Tally:
    """The pages of one answer so far."""

    def __init__(self, limit: int, order: tuple[str, ...] = ()) -> None:
        self.limit = limit
        self.order = order
        self.pages: list[Features] = []
        self.rows = 0
        self.matched: int | None = None
        self.former_count: int | None = None
        """If the count changed between two pages."""
        self.more = False
        self.cursor: str | None = None
        self.whole = False
        self.sound = True
        """No feature came twice, and the count held still."""
        self.stale_pages = 0
        """How many of the last pages brought nothing new."""
        self._keys: Keys = np.zeros(0, dtype=np.uint64)
        """Distinct and ascending. A set would take ten times the room."""

    def add(self, page: Page, features: Features) -> None:
        self.pages.append(features)
        self.rows += len(features)
        self.more, self.cursor, self.whole = page.more, page.cursor, page.whole
        before = len(self._keys)
        self._keys = _with_keys(self._keys, features.keys)
        distinct = len(self._keys)
        self.stale_pages = 0 if distinct > before else self.stale_pages + 1
        if distinct < self.rows:
            self.sound = False
        if self.matched is not None and distinct > self.matched:
            self.matched = None  # Whatever that number was, it was not the total.
        if page.matched is not None and page.matched >= distinct:
            if self.matched not in (None, page.matched):
                self.sound, self.former_count = False, self.matched
            self.matched = page.matched

    @property
    def features(self) -> Features:
        return Features.joined(self.pages)

    @property
    def first_length(self) -> int:
        return len(self.pages[0])

    @property
    def last_length(self) -> int:
        return len(self.pages[-1])


def _with_keys(known: Keys, more: Keys) -> Keys:
    more = np.unique(more)
    places = np.searchsorted(known, more)
    is_new = places == np.searchsorted(known, more, side="right")
    return np.insert(known, places[is_new], more[is_new])
