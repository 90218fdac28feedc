"""Whether a server's ids tell its features apart, as a cache needs them to."""

from collections.abc import Sequence

import numpy as np
import trio

from ..boxes import WORLD, Box
from ..errors import BackendError
from ..features import Features, key_of, points_inside
from ..geojson import features_from, ids_of, with_members
from .paging import Pager

SAMPLE_FEATURES = 10
PROBE_DEGREES = 1e-6


class Identities:
    """Indexes the replies of one layer, replacing ids that are merely row numbers."""

    def __init__(self, layer: str, pager: Pager) -> None:
        self._layer = layer
        self._pager = pager
        self._renumbers: bool | None = None

    async def index(self, encoded: Sequence[bytes]) -> Features:
        """The first call with any features must be for the first page of an answer."""
        if not encoded:
            return Features.empty()
        if self._renumbers is None:
            self._renumbers = await _numbered(encoded) and await self._probe()
        return await trio.to_thread.run_sync(self._index, encoded)

    def merged(self, *blocks: Features) -> Features:
        """Each feature once, provided that all of its copies agree."""
        features = Features.joined(blocks)
        order = np.argsort(features.keys)
        repeats = np.flatnonzero(np.diff(features.keys[order]) == 0)
        if (features.encoded[order[repeats]] != features.encoded[order[repeats + 1]]).any():
            raise self._shared_id()
        return features.take(np.sort(np.delete(order, repeats)))

    def _index(self, encoded: Sequence[bytes]) -> Features:
        if self._renumbers:
            # A feature's links repeat its row number.
            return features_from([with_members(x, {"id": None, "links": None}) for x in encoded])
        features = features_from(encoded)
        # A suffix would not do here: in another box, one of the pair may come alone.
        if _ids_changed(encoded, features):
            raise self._shared_id()
        return features

    async def _probe(self) -> bool:
        """Ask for one feature's own spot, and see whether it keeps its number."""
        sample = (await self._pager.page(None, SAMPLE_FEATURES)).encoded
        if not await _numbered(sample):
            return False
        anchors = (await trio.to_thread.run_sync(features_from, sample)).anchors
        placed = np.flatnonzero(points_inside(anchors, [WORLD]))
        if not len(placed):
            return False
        number = int(placed[-1]) + 1
        x, y = anchors[placed[-1]].tolist()
        spot = Box(x, y, x, y).padded(PROBE_DEGREES).within(WORLD)
        again = (await self._pager.page(spot, SAMPLE_FEATURES)).encoded
        return 0 < len(again) < number and await _numbered(again)

    def _shared_id(self) -> BackendError:
        return BackendError(
            f"The back-end gave different features of {self._layer!r} the same id; try again if "
            "the layer is being edited, or ask its publisher for a unique key."
        )


def _ids_changed(encoded: Sequence[bytes], features: Features) -> bool:
    pairs = zip(ids_of(encoded), features.keys.tolist(), strict=True)
    return any(given is not None and key_of(given) != key for given, key in pairs)


async def _numbered(encoded: Sequence[bytes]) -> bool:
    """Whether the ids are 1, 2, 3 and so on."""
    ids = await trio.to_thread.run_sync(ids_of, encoded)
    return all(str(given) == str(row) for row, given in enumerate(ids, 1))
