"""A layer whose every answer is complete or an error, in any dialect."""

from collections.abc import Awaitable, Callable, Generator
from contextlib import contextmanager, suppress
from functools import partial

import numpy as np
import trio

from ...errors import BackendError, BackendTimeoutError
from ...features import Features, key_of, points_inside
from ...geojson import is_derived, place_in
from ...geometry.boxes import WORLD, Box
from .fetching import Fetch, RecountError, Vet
from .identities import SharedIdError
from .limits import NOWHERE
from .paging import UNSELECTED, Pager, Selection
from .replies import SAMPLE_FEATURES, Replies

FETCH_SECONDS = 600.0
MAX_LEAD_PAGES = 8
MAX_ATTEMPTS = 3  # at a fetch whose replies disagree, as they do if an edit falls between them


class CheckedLayer:
    def __init__(self, name: str, pager: Pager) -> None:
        self._name = name
        self._pager = pager
        self._replies = Replies(name, pager)
        self.columns = self._replies.columns

    @property
    def keeps_ids(self) -> bool:
        """Whether the ids seen so far are the server's own, and so the same for any columns."""
        return not self._replies.identities.derives

    async def fetch(
        self,
        box: Box | None,
        most: int | None,
        selection: Selection = UNSELECTED,
        vet: Vet | None = None,
    ) -> Features:
        return await self._agreed(
            partial(Fetch, self._replies, most, selection, vet),
            lambda fetch: fetch.whole_layer() if box is None else fetch.cover(box),
        )

    async def fetch_unplaced(self) -> Features:
        # By the standard, a feature without geometry matches every box; in practice, often none.
        limits = self._replies.limits
        total = await limits.total(self._replies.sample or await self.fetch_lead(SAMPLE_FEATURES))
        boxes_match_all = total is not None and total == await limits.count(WORLD)
        features = await self._agreed(
            partial(Fetch, self._replies, None, UNSELECTED, None),
            lambda fetch: fetch.cover(NOWHERE) if boxes_match_all else fetch.hollow_layer(),
        )
        return features.where(~points_inside(features.anchors, [WORLD]))

    async def fetch_lead(self, count: int) -> Features:
        with self._deadline():
            try:
                lead = await self._first_features(count)
            except BackendError as error:
                fetch = Fetch(self._replies, None, UNSELECTED, None)
                lead = await fetch.cover_instead(error, any_will_do=True)
        lead = self._replies.identities.merged(lead)
        return lead.take(np.arange(min(count, len(lead))))

    async def total(self, sample: Features) -> int | None:
        """The true number of features, if the server gives it. `sample` is any of them."""
        return await self._replies.limits.total(sample)

    async def find(self, feature_id: str) -> Features:
        if is_derived(feature_id):
            # The server has never heard of this id, but the id says where to look.
            place = place_in(feature_id)
            near = await (self.fetch_unplaced() if place is None else self.fetch(place, None))
            found = _named(near, feature_id)
            if len(found) or not self.keeps_ids:
                return found
        if self._replies.identities.renumbers:
            return Features.empty()
        return _named(await self._pager.find(feature_id), feature_id)

    async def _first_features(self, count: int) -> Features:
        page, lead, _ = await self._replies.page(None, count)
        for _ in range(MAX_LEAD_PAGES):
            if len(lead) or not page.more or page.cursor is None:
                break
            page, lead, _ = await self._replies.page(None, count, cursor=page.cursor)
        return lead

    async def _agreed(
        self, begin: Callable[[], Fetch], read: Callable[[Fetch], Awaitable[Features]]
    ) -> Features:
        with self._deadline():
            for _ in range(MAX_ATTEMPTS - 1):
                with suppress(SharedIdError, RecountError):
                    return await read(begin())
            return await read(begin())

    @contextmanager
    def _deadline(self) -> Generator[None]:
        with trio.move_on_after(FETCH_SECONDS):
            yield
            return
        raise BackendTimeoutError(
            f"The back-end did not deliver {self._name!r} in {FETCH_SECONDS:g} seconds; "
            "ask for a smaller box, or try again later."
        )


def _named(features: Features, feature_id: str) -> Features:
    return features.where(features.keys == np.uint64(key_of(feature_id)))
