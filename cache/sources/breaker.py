"""Remembering that the back-end is down, so that queries do not each wait to find out."""

import math
from collections.abc import Awaitable, Callable, Mapping
from typing import TypeVar

import trio

from .. import cells
from ..errors import BackendTimeoutError, ParcelmeshError, UnavailableError
from ..layers import Layer
from ..schema import Schema
from ..source import Bundle, Source, Want

PROBE_INTERVAL_SECONDS = 5.0
MIN_PROBE_INTERVAL_SECONDS = 1.0  # when queries are waiting
PROBE_PATIENCE_SECONDS = 0.25  # a query's, in case the back-end has just come back
HUNG_SECONDS = 10.0  # for a probe, after which the back-end counts as down until it answers

T = TypeVar("T")


class Breaker:
    def __init__(
        self, backend: Source, nursery: trio.Nursery, on_change: Callable[[bool], None]
    ) -> None:
        """`on_change` hears whether the back-end can be reached."""
        self._backend = backend
        self._on_change = on_change
        self.failure: str | None = None
        """Why it is down."""
        self._layer: str | None = None
        self._probed_at = -math.inf
        self._doubted = trio.Event()
        self._probed = trio.Event()
        nursery.start_soon(self._keep_probing)

    async def layers(self) -> Mapping[str, Layer]:
        return await self._guarded(self._backend.layers)

    async def schema(self, layer: str) -> Schema:
        return await self._guarded(lambda: self._backend.schema(layer))

    async def read(self, want: Want) -> list[Bundle]:
        self._layer = want.layer
        return await self._guarded(lambda: self._backend.read(want))

    async def find(self, layer: str, feature_id: str) -> Bundle:
        return await self._guarded(lambda: self._backend.find(layer, feature_id))

    def doubt(self) -> None:
        """Have the back-end probed, unless it just was."""
        if trio.current_time() - self._probed_at >= MIN_PROBE_INTERVAL_SECONDS:
            self._doubted.set()

    async def _guarded(self, call: Callable[[], Awaitable[T]]) -> T:
        if self.failure is not None:
            self.doubt()
        if self._doubted.is_set() and self.failure is not None:
            with trio.move_on_after(PROBE_PATIENCE_SECONDS):
                await self._probed.wait()
        if self.failure is not None:
            raise UnavailableError(self.failure)
        try:
            return await call()
        except UnavailableError as error:
            self._set_failure(str(error))
            raise
        except BackendTimeoutError:
            self.doubt()  # It may have been this request that was too heavy.
            raise

    async def _keep_probing(self) -> None:
        while True:
            with trio.move_on_after(PROBE_INTERVAL_SECONDS):
                await self._doubted.wait()
            if self._doubted.is_set() or self.failure is not None:
                self._probed_at = math.inf
                self._doubted = trio.Event()
                async with trio.open_nursery() as watchdog:
                    watchdog.start_soon(self._notice_hanging)
                    self._set_failure(await self._probe())
                    watchdog.cancel_scope.cancel()
                self._probed_at = trio.current_time()
                self._probed.set()
                self._probed = trio.Event()

    async def _probe(self) -> str | None:
        try:
            layer = self._layer or next(iter(await self._backend.layers()))
            await self._backend.read(Want(layer, (cells.LEAD,)))
        except (UnavailableError, BackendTimeoutError) as error:
            return str(error)
        except ParcelmeshError:
            pass  # It answers, and queries will show what is wrong with their own layers.
        return None

    async def _notice_hanging(self) -> None:
        await trio.sleep(HUNG_SECONDS)
        self._set_failure("The back-end has stopped answering; try again later.")

    def _set_failure(self, failure: str | None) -> None:
        changed = (failure is None) != (self.failure is None)
        self.failure = failure
        if changed:
            self._on_change(failure is None)
