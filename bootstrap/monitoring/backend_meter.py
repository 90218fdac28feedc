"""Counting what one peer asks of the back-end, and how that fails."""

from collections.abc import AsyncGenerator, Awaitable, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import TypeVar

import trio

from ...cache.errors import BackendError, BackendTimeoutError, DeniedError, UnavailableError
from ...cache.features import Features
from ...cache.geometry.boxes import Box
from ...cache.layers import Layer
from ...cache.reuse.descriptions import EVERYTHING, Description
from ...cache.schema import Schema
from ...cache.sources.remote.pacing import Pacer
from ...cache.sources.service import Fetched, Service

_CAUSES: tuple[tuple[str, type[Exception]], ...] = (
    ("unreachable", UnavailableError),
    ("timeout", BackendTimeoutError),
    ("denied", DeniedError),
    ("bad_reply", BackendError),  # last, since the others are kinds of it
)

T = TypeVar("T")


class BackendMeter:
    def __init__(self) -> None:
        self.requests = 0
        """Over HTTP, and ended: each page, retry and probe is one."""
        self.seconds = 0.0
        self.waited_seconds = 0.0
        """For turns, under the overlay's rate and concurrency."""
        self.failures = {cause: 0 for cause, _ in _CAUSES}
        """Fetches that failed after all their retries."""

    async def watch(self, fetch: Awaitable[T]) -> T:
        try:
            return await fetch
        except BackendError as error:
            self.failures[next(cause for cause, kind in _CAUSES if isinstance(error, kind))] += 1
            raise


@dataclass(frozen=True, slots=True)
class MeteredPacer:
    """Every request takes one turn, whatever the service speaks."""

    pacer: Pacer
    meter: BackendMeter

    @asynccontextmanager
    async def turn(self) -> AsyncGenerator[None]:
        asked_at = trio.current_time()
        async with self.pacer.turn():
            began_at = trio.current_time()
            self.meter.waited_seconds += began_at - asked_at
            try:
                yield
            finally:
                self.meter.requests += 1
                self.meter.seconds += trio.current_time() - began_at

    def hold(self, seconds: float) -> None:
        self.pacer.hold(seconds)


@dataclass(frozen=True, slots=True)
class MeteredService:
    service: Service
    meter: BackendMeter

    async def layers(self) -> Mapping[str, Layer]:
        return await self.meter.watch(self.service.layers())

    async def schema(self, layer: str) -> Schema:
        return await self.meter.watch(self.service.schema(layer))

    async def fetch(
        self, layer: str, box: Box | None, most: int | None, description: Description = EVERYTHING
    ) -> Fetched:
        return await self.meter.watch(self.service.fetch(layer, box, most, description))

    async def fetch_unplaced(self, layer: str) -> Features:
        return await self.meter.watch(self.service.fetch_unplaced(layer))

    async def fetch_lead(self, layer: str, count: int) -> Features:
        return await self.meter.watch(self.service.fetch_lead(layer, count))

    async def find(self, layer: str, feature_id: str) -> Features:
        return await self.meter.watch(self.service.find(layer, feature_id))
