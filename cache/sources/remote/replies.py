"""One layer's pages as features, with the one-off probes that say how to take them."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import trio

from ...errors import BackendError
from ...features import Features, envelopes_meet, points_inside
from ...geojson import features_from
from ...geometry.boxes import WORLD, Box
from .columns import SeenColumns
from .halving import padded, spot_at
from .identities import PROBE_FEATURES, Identities
from .lightening import DEAD_ENDS, LightPager
from .limits import Limits
from .paging import UNSELECTED, Page, Pager, Selection

SAMPLE_FEATURES = 200
MIN_SAMPLE_FEATURES = 10
RIM_PROBE_DEGREES = 2e-5
MIN_PROBED_SIDE_DEGREES = 5 * RIM_PROBE_DEGREES
MAX_RIM_PROBES = 3
LONG_PAGE_FEATURES = 1_000
"""Longer pages are indexed one at a time, since that takes several times their size."""


class Replies:
    def __init__(self, name: str, pager: Pager) -> None:
        self.name = name
        self.pager = LightPager(pager)
        self.limits = Limits(pager, self.pager)
        self.identities = Identities(name, self.pager)
        self.columns = SeenColumns()
        self.sample = Features.empty()
        """Some features from the start of the layer."""
        self._is_sampled = False
        self._rim_probes_left = MAX_RIM_PROBES
        self._omits_rim = False
        self._probing = trio.Lock()
        self._long_pages = trio.CapacityLimiter(1)

    async def page(
        self,
        box: Box | None,
        limit: int,
        offset: int = 0,
        cursor: str | None = None,
        selection: Selection = UNSELECTED,
    ) -> tuple[Page, Features, int]:
        """A page, its features, and the limit that it was given."""
        self._refuse_if_rim_omitted(box)
        page, limit = await self.pager.page(box, limit, offset, cursor, selection)
        of_layer = box is None and not offset and cursor is None and selection == UNSELECTED
        self.limits.note(page, of_layer=of_layer)
        if not page.keyed:
            await self._get_acquainted(page, of_layer=of_layer)
        limiter = self._long_pages if len(page.encoded) > LONG_PAGE_FEATURES else None
        features = await trio.to_thread.run_sync(self._index, page, limiter=limiter)
        if box is not None:
            elsewhere = features.envelopes[~envelopes_meet(features.envelopes, [padded(box)])]
            self.limits.widens_boxes |= bool(envelopes_meet(elsewhere, [WORLD]).any())
        if not page.keyed:
            await self._probe_rim(features)
            self._refuse_if_rim_omitted(box)
        if page.more and not page.encoded:
            await self.limits.try_hints()
        return (replace(page, more=False) if self.limits.always_hints else page), features, limit

    def _index(self, page: Page) -> Features:
        if not page.encoded:
            return Features.empty()
        features = self.identities.index(page.encoded)
        self.columns.note(page.encoded)
        return features

    async def _get_acquainted(self, page: Page, *, of_layer: bool) -> None:
        if self._is_sampled and self.identities.renumbers is not None:
            return
        async with self._probing:
            pages = [page]
            is_sample = of_layer and len(page.encoded) >= MIN_SAMPLE_FEATURES
            if not self._is_sampled and not is_sample:
                with suppress(*DEAD_ENDS):
                    sample, _ = await self.pager.page(None, SAMPLE_FEATURES)
                    self.limits.note(sample, of_layer=True)
                    pages.insert(0, sample)
            if self.identities.renumbers is None:
                await self.identities.examine(*pages)
            if not self._is_sampled:
                lead = replace(pages[0], encoded=pages[0].encoded[:SAMPLE_FEATURES])
                self.sample = await trio.to_thread.run_sync(self._index, lead)
                self._is_sampled = True

    async def _probe_rim(self, features: Features) -> None:
        """Whether a box brings the features that cross its rim. Points cannot show that."""
        if not self._rim_probes_left:
            return
        seen = Features.joined([self.sample, features])
        sides = (seen.envelopes[:, 2:] - seen.envelopes[:, :2]).max(axis=1)
        is_wide = (sides > MIN_PROBED_SIDE_DEGREES) & points_inside(seen.anchors, [WORLD])
        if not is_wide.any():
            return
        narrowest_first = np.argsort(np.where(is_wide, sides, np.inf))[: int(is_wide.sum())]
        async with self._probing:
            for row in narrowest_first[: self._rim_probes_left]:
                verdict = await self._lacks_at_rim(seen.take(row[None]))
                self._rim_probes_left -= 1
                if verdict is not None:
                    self._omits_rim, self._rim_probes_left = verdict, 0
                    return

    async def _lacks_at_rim(self, wide: Features) -> bool | None:
        """Whether the feature comes for a box around it, but not for one around its vertex."""
        spot = padded(spot_at(*wide.anchors[0].tolist()), RIM_PROBE_DEGREES)
        page, limit = await self.pager.page(spot, PROBE_FEATURES)
        envelopes = (await trio.to_thread.run_sync(features_from, page.encoded)).envelopes
        if (envelopes[:, 2:] - envelopes[:, :2] > MIN_PROBED_SIDE_DEGREES).any():
            return False
        if page.more or len(envelopes) >= min(limit, self.limits.longest_page):
            return None
        around = padded(Box(*wide.envelopes[0].tolist()), RIM_PROBE_DEGREES)
        page, _ = await self.pager.page(around, PROBE_FEATURES)
        envelopes = (await trio.to_thread.run_sync(features_from, page.encoded)).envelopes
        return True if (envelopes == wide.envelopes).all(axis=1).any() else None

    def _refuse_if_rim_omitted(self, box: Box | None) -> None:
        if self._omits_rim and box is not None:
            raise BackendError(
                f"The back-end leaves out features of {self.name!r} that cross the edge of a box; "
                "download the layer and share the file instead, or tell its publisher."
            )
