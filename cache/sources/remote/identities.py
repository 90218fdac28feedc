"""Whether a server's ids tell its features apart and last, as a cache needs them to."""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import trio

from ...errors import BackendError
from ...features import Features, key_of, points_inside
from ...geojson import features_from, ids_of, with_members
from ...geometry.boxes import WORLD, Box
from .halving import padded, spot_at
from .lightening import DEAD_ENDS, LightPager
from .paging import Page

PROBE_FEATURES = 100

_TRAILING_NUMBER = re.compile(r"(?<!\d)\d{1,12}\Z", re.ASCII)
_HEX_GEOMETRY = re.compile(r"010[1-7]0000[26AE]0[0-9A-F]{16,}")
"""With no key, tipg takes an indexed geometry for one, which features in one place share."""


class SharedIdError(BackendError):
    """Two features have one id, or one was edited between two replies."""


class Identities:
    """Indexes the replies of one layer, replacing ids that would not tell features apart."""

    def __init__(self, layer: str, pager: LightPager) -> None:
        self._layer = layer
        self._pager = pager
        self.renumbers: bool | None = None
        """`None` until a reply has had features."""
        self.derives = False
        """Some ids were made from the features' content."""

    async def examine(self, *pages: Page) -> None:
        """Ask for some features of these pages again, and see whether they keep their ids."""
        pages = tuple(page for page in pages if page.encoded)
        for page in pages:
            ids = await trio.to_thread.run_sync(ids_of, page.encoded)
            if None in ids:
                continue
            if all(_HEX_GEOMETRY.fullmatch(str(given)) for given in ids):
                self.renumbers = True
                return
            spot = await trio.to_thread.run_sync(_spot_of_highest_number, page.encoded)
            for box in dict.fromkeys([spot, None]):
                try:
                    again, limit = await self._pager.page(box, PROBE_FEATURES)
                except DEAD_ENDS:
                    if box is not None:
                        raise
                    continue  # Some servers answer nothing without a box.
                is_cut = again.more or len(again.encoded) >= min(limit, len(page.encoded))
                verdict = await trio.to_thread.run_sync(
                    _renumbered, page.encoded, again.encoded, is_cut
                )
                # A server that numbers rows numbers them alike for the same question.
                if verdict or (verdict is False and box is not None):
                    self.renumbers = verdict
                    return
        if pages:
            self.renumbers = False

    def index(self, encoded: Sequence[bytes]) -> Features:
        """Blocks."""
        if self.renumbers:
            self.derives = True
            return features_from([_content_of(text) for text in encoded])
        ids = ids_of(encoded)
        self.derives |= None in ids
        features = features_from(encoded)
        # A suffix would not do here: in another box, one of the pair may come alone.
        pairs = zip(ids, features.keys.tolist(), strict=True)
        if any(given is not None and key_of(given) != key for given, key in pairs):
            raise self._shared_id()
        return features

    def merged(self, *blocks: Features) -> Features:
        """Each feature once, provided that all of its copies agree."""
        features = Features.joined(blocks)
        order = np.argsort(features.keys)
        repeats = np.flatnonzero(np.diff(features.keys[order]) == 0)
        if (features.encoded[order[repeats]] != features.encoded[order[repeats + 1]]).any():
            raise self._shared_id()
        return features.take(np.sort(np.delete(order, repeats)))

    def _shared_id(self) -> SharedIdError:
        return SharedIdError(
            f"The back-end gave different features of {self._layer!r} the same id; try again if "
            "the layer is being edited, or ask its publisher for a unique key."
        )


def _content_of(feature: bytes) -> bytes:
    # A feature's links repeat its id.
    return with_members(feature, {"id": None, "links": None})


def _number_in(given: object) -> int | None:
    digits = _TRAILING_NUMBER.search(str(given))
    return int(digits[0]) if digits else None


def _spot_of_highest_number(encoded: Sequence[bytes]) -> Box | None:
    """That feature would have to give up a row number. tipg's rows are not in their order."""
    anchors = features_from(encoded).anchors
    ids = ids_of(encoded)
    placed: list[int] = np.flatnonzero(points_inside(anchors, [WORLD])).tolist()
    if not placed:
        return None
    highest = max(placed, key=lambda row: _number_in(ids[row]) or 0)
    return padded(spot_at(*anchors[highest].tolist()))


def _renumbered(first: Sequence[bytes], again: Sequence[bytes], is_cut: bool) -> bool | None:
    """Whether features came back under other ids. `None` if the two replies cannot tell."""
    before, after = _ids_by_content(first), _ids_by_content(again)
    earlier_ids = set[str]().union(*before.values())
    kept = earlier_ids & set[str]().union(*after.values())
    for content in before.keys() & after.keys():
        if (after[content] - before[content]) & earlier_ids:
            return True
        # Of twins with true ids, each reply may have been cut off after a different one.
        has_twins = len(before[content]) + len(after[content]) > 2
        if before[content].isdisjoint(after[content]) and not (is_cut and has_twins and kept):
            return True
    numbers = map(_number_in, kept)
    return False if any(number is None or number > len(again) for number in numbers) else None


def _ids_by_content(encoded: Sequence[bytes]) -> dict[bytes, set[str]]:
    ids = defaultdict[bytes, set[str]](set)
    for given, text in zip(ids_of(encoded), encoded, strict=True):
        ids[_content_of(text)].add(str(given))
    return ids
