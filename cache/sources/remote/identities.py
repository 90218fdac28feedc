"""Whether a server's ids tell its features apart, as a cache needs them to."""

import math
from collections.abc import Sequence

import numpy as np
import trio

from ...boxes import WORLD, Box
from ...errors import BackendError
from ...features import Features, key_of, points_inside
from ...geojson import features_from, ids_of, with_members
from .paging import Page, Pager

SAMPLE_FEATURES = 100
MAX_ROW_DIGITS = 12
PROBE_DEGREES = 1e-6


class Identities:
    """Indexes the replies of one layer, replacing ids that are merely row numbers."""

    def __init__(self, layer: str, pager: Pager) -> None:
        self._layer = layer
        self._pager = pager
        self._renumbers: bool | None = None
        self.derives = False
        """Some ids were made from the features' content."""

    async def index(self, page: Page) -> Features:
        """The first call with any features must be for the first page of an answer."""
        if not page.encoded:
            return Features.empty()
        if self._renumbers is None and not page.keyed:
            verdict = await self._shows_renumbering(page)
            if verdict is None:
                sample = await self._pager.page(None, SAMPLE_FEATURES)
                verdict = await self._shows_renumbering(sample)
            self._renumbers = bool(verdict)
        return await trio.to_thread.run_sync(self._index, page.encoded)

    def merged(self, *blocks: Features) -> Features:
        """Each feature once, provided that all of its copies agree."""
        features = Features.joined(blocks)
        order = np.argsort(features.keys)
        repeats = np.flatnonzero(np.diff(features.keys[order]) == 0)
        if (features.encoded[order[repeats]] != features.encoded[order[repeats + 1]]).any():
            raise self._shared_id()
        return features.take(np.sort(np.delete(order, repeats)))

    def _index(self, encoded: Sequence[bytes]) -> Features:
        ids = [] if self._renumbers else ids_of(encoded)
        if self._renumbers or None in ids:
            self.derives = True
        if self._renumbers:
            # A feature's links repeat its row number.
            return features_from([with_members(x, {"id": None, "links": None}) for x in encoded])
        features = features_from(encoded)
        # A suffix would not do here: in another box, one of the pair may come alone.
        if _ids_changed(ids, features):
            raise self._shared_id()
        return features

    async def _shows_renumbering(self, page: Page) -> bool | None:
        """Ask for one feature's own spot, and see whether it keeps its number. `None`: unclear."""
        numbers = await _row_numbers(page)
        if numbers is None:
            return False
        anchors = (await trio.to_thread.run_sync(features_from, page.encoded)).anchors
        placed: list[int] = np.flatnonzero(points_inside(anchors, [WORLD])).tolist()
        if not placed:
            return None
        highest = max(placed, key=numbers.__getitem__)
        x, y = anchors[highest].tolist()
        spot = Box(x, y, x, y).padded(PROBE_DEGREES).within(WORLD)
        again = await self._pager.page(spot, SAMPLE_FEATURES)
        numbers_again = await _row_numbers(again)
        if numbers_again is None:
            return False
        if not numbers_again or again.more or numbers[highest] in numbers_again:
            return None
        return True

    def _shared_id(self) -> BackendError:
        return BackendError(
            f"The back-end gave different features of {self._layer!r} the same id; try again if "
            "the layer is being edited, or ask its publisher for a unique key."
        )


def _ids_changed(ids: Sequence[object], features: Features) -> bool:
    pairs = zip(ids, features.keys.tolist(), strict=True)
    return any(given is not None and key_of(given) != key for given, key in pairs)


async def _row_numbers(page: Page) -> list[int] | None:
    """The ids of a first page, if they could be row numbers: tipg's are not in order."""
    rows = max(len(page.encoded), page.matched or (math.inf if page.more else 0))
    ids = await trio.to_thread.run_sync(ids_of, page.encoded)
    texts = [str(given) for given in ids]
    if all(
        len(text) <= MAX_ROW_DIGITS and text.isdecimal() and 1 <= int(text) <= rows
        for text in texts
    ):
        return [int(text) for text in texts]
    return None
