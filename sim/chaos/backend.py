"""A back-end that is slow, down or cuts its replies short, behind the code for real ones."""

import math
import random
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
import shapely
import trio

from ...cache.errors import UnavailableError
from ...cache.features import Features
from ...cache.filters.evaluation import matches
from ...cache.geojson import features_from
from ...cache.geometry.boxes import Box
from ...cache.layers import Layer
from ...cache.schema import Schema
from ...cache.sources.kinds import Survey
from ...cache.sources.remote.dialect import Offered
from ...cache.sources.remote.paging import UNSELECTED, Page, Selection
from ...cache.sources.remote.service import RemoteService
from ...overlay.identity import PeerId
from .world import LAYER, Version, World

REPLY_SECONDS = 0.02
CUT_SHARE = 0.5  # of replies, while they are being cut short
EVERYONE = ""


class FlakyBackend:
    def __init__(self, world: World, rng: random.Random, *, selects: bool) -> None:
        self.schema = Schema(
            {"revision": "integer", "colour": "string", "height": "integer"},
            filterable=("colour", "height") if selects else (),
            projects=selects,
        )
        self.delay_s = 0.0
        self.cutting = 0
        """How many faults have it cut replies short."""
        self.requests = 0
        self.slow_until = -math.inf
        """When the last reply that was held up arrives."""
        self._busy_until = self._busy_seconds = 0.0
        self._closed_to = Counter[PeerId]()
        self._world = world
        self._rng = rng
        self._failed_at: dict[PeerId, float] = {}

    def service_for(self, peer: PeerId) -> RemoteService:
        return RemoteService([_Route(self, peer)])

    def has_failed(self, peer: PeerId, since: float) -> bool:
        """Whether it has been closed to this peer since then, or has cut a reply to any."""
        return any(
            self._closed_to[whom] or self._failed_at.get(whom, -math.inf) >= since
            for whom in (peer, EVERYONE)
        )

    @property
    def busy_seconds(self) -> float:
        """For how long, so far, it has had any request to answer."""
        return self._busy_seconds - max(0, self._busy_until - trio.current_time())

    async def close(self, to: Sequence[PeerId], seconds: float) -> None:
        self._closed_to.update(to)
        await trio.sleep(seconds)
        self._closed_to.subtract(to)
        self._failed_at.update(dict.fromkeys(to, trio.current_time()))

    async def select(self, peer: PeerId, box: Box | None, selection: Selection) -> list[Version]:
        """The data is read at once, and may be out of date by the time that it arrives."""
        self.requests += 1
        found = self._world.current()
        if box is not None:
            found = [each for each in found if each.box.meets(box)]
            touches = shapely.intersects([each.shape for each in found], shapely.box(*box))
            found = [found[at] for at in np.flatnonzero(touches)]
        if selection.filter is not None and found:
            features = features_from([each.encoded() for each in found])
            found = [found[at] for at in np.flatnonzero(matches(selection.filter, features))]
        due = trio.current_time() + REPLY_SECONDS + self.delay_s * self._rng.random()
        self._busy_seconds += max(0, due - max(self._busy_until, trio.current_time()))
        self._busy_until = max(self._busy_until, due)
        if self.delay_s:
            self.slow_until = max(self.slow_until, due)
        await trio.sleep_until(due)
        if self._closed_to[peer] or self._closed_to[EVERYONE]:
            raise UnavailableError("The back-end refused the connection; try again later.")
        return found

    def delivered(self, rows: list[Version]) -> list[Version]:
        if not (self.cutting and rows and self._rng.random() < CUT_SHARE):
            return rows
        self._failed_at[EVERYONE] = trio.current_time()
        return rows[: self._rng.randrange(len(rows) // 2, len(rows))]


class _Route:
    """One peer's dialect and pager. Only its count betrays a reply that was cut short."""

    def __init__(self, backend: FlakyBackend, peer: PeerId) -> None:
        self._backend = backend
        self._peer = peer

    async def discover(self) -> Mapping[str, Offered]:
        return {LAYER: Offered(Layer(LAYER), self)}

    async def describe(self, layer: str, sample: Survey) -> Schema:
        return self._backend.schema

    async def page(
        self,
        box: Box | None,
        limit: int,
        offset: int = 0,
        cursor: str | None = None,
        selection: Selection = UNSELECTED,
    ) -> Page:
        found = await self._backend.select(self._peer, box, selection)
        rows = self._backend.delivered(found[offset : offset + limit])
        encoded = [each.encoded(selection.columns) for each in rows]
        return Page(encoded, len(found), more=offset + limit < len(found), keyed=True)

    def can_send(self, selection: Selection) -> bool:
        return True

    async def count(self, box: Box | None) -> int | None:
        return len(await self._backend.select(self._peer, box, UNSELECTED))

    async def find(self, feature_id: str) -> Features:
        found = await self._backend.select(self._peer, None, UNSELECTED)
        return features_from([each.encoded() for each in found if each.id == feature_id])
