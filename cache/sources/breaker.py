"""Remembering that the back-end is down, so that queries do not each wait to find out."""

import math
from collections.abc import Awaitable, Callable, Mapping
from typing import TypeVar

import trio

from ..errors import BackendTimeoutError, ParcelmeshError, UnavailableError
from ..geometry import cells
from ..layers import Layer
from ..schema import Schema
from ..source import USUAL_TERMS, Bundle, Freshness, Source, Want
from ..timing.beats import next_beat

PROBE_INTERVAL_SECONDS = 5.0
MIN_PROBE_INTERVAL_SECONDS = 1.0  # when queries are waiting
PROBE_PATIENCE_SECONDS = 0.25  # a query's, in case the back-end has just come back
URGENT_PROBE_INTERVAL_SECONDS = 0.5  # when queries would otherwise fail
URGENT_PROBE_SECONDS = 1.0  # for which such a probe is left to hang
LAST_CHANCE_SECONDS = 1.5  # for which such a query waits: a probe that is too old, and a new one
RETURN_SECONDS = 5.0  # in place of both where probes fail at once, so that one which lasts is news
AT_ONCE_SECONDS = 0.5
HANGING_SECONDS = 2.5  # more than a probe waits for its turn, less than a search for a lost host
TICK_SECONDS = 0.5
VERDICT_SECONDS = 10.0  # for a probe, once a request has timed out
HUNG_SECONDS = 20.0  # of no answer to a probe or any call; then it counts as down until one comes
HUNG_TURNS = 16  # more, under a rate limit, since the probe has to queue
WARN_SECONDS = 0.5  # of an unanswered probe, before other peers are told to start their own
SILENCE_SECONDS = 5.0  # of calls under way, before a probe tells a slow back-end from a lost one

_STOPPED = "The back-end has stopped answering; try again later."

T = TypeVar("T")


class Breaker:
    def __init__(
        self,
        backend: Source,
        nursery: trio.Nursery,
        on_change: Callable[[bool], None],
        on_silence: Callable[[], None],
        turn_seconds: float,
    ) -> None:
        """`on_change` hears whether the back-end can be reached; `on_silence`, that it may not."""
        self._backend = backend
        self._on_change = on_change
        self._on_silence = on_silence
        self._hung_seconds = HUNG_SECONDS + HUNG_TURNS * turn_seconds
        self.failure: str | None = None
        """Why it is down."""
        self._layer: str | None = None
        self._probed_at = self._probe_began = -math.inf
        self._tested_at = self._returned_at = -math.inf
        """When the newest finished probe began, and when the last outage ended."""
        self._failing_since = -math.inf
        """When the newest query arrived that would fail for want of the back-end."""
        self._fails_at_once = True
        """Until this outage has shown itself to be one in which probes hang."""
        self._hope_until = -math.inf
        """For the probe under way. Nobody waits for one that has taken long already."""
        self._calls: list[trio.CancelScope] = []
        self._probes: list[trio.CancelScope] = []
        self._silent_since = self._answered_at = -math.inf
        self._usual_silence = SILENCE_SECONDS
        self._doubted = trio.Event()
        self._urged = trio.Event()
        self._probed = trio.Event()
        nursery.start_soon(self._keep_probing)
        nursery.start_soon(self._probe_when_urged)

    async def layers(self) -> Mapping[str, Layer]:
        return await self._guarded(self._backend.layers)

    async def schema(self, layer: str) -> Schema:
        return await self._guarded(lambda: self._backend.schema(layer))

    async def read(self, want: Want) -> list[Bundle]:
        self._layer = want.layer
        return await self._guarded(lambda: self._backend.read(want))

    async def find(self, layer: str, feature_id: str, terms: Freshness = USUAL_TERMS) -> Bundle:
        return await self._guarded(lambda: self._backend.find(layer, feature_id))

    def doubt(self) -> None:
        """Have the back-end probed, unless it just was."""
        if trio.current_time() - self._probed_at >= MIN_PROBE_INTERVAL_SECONDS:
            self._doubted.set()

    async def has_returned(self, since: float) -> bool:
        """Whether an outage has ended since then, by a probe no older if one can soon be had."""
        deadline = trio.current_time() + LAST_CHANCE_SECONDS
        if self._fails_at_once:
            deadline = max(deadline, since + RETURN_SECONDS)
        self._failing_since = max(self._failing_since, since)
        with trio.move_on_at(deadline):
            while self._is_untested(since):
                self._urged.set()
                await self._probed.wait()
        return self.failure is None and self._returned_at >= since

    def _is_untested(self, since: float) -> bool:
        """A server that sits on its requests is not helped by more, and any answer clears it."""
        return self.failure not in (None, _STOPPED) and self._tested_at < since

    async def _guarded(self, call: Callable[[], Awaitable[T]], *, may_retry: bool = True) -> T:
        if self.failure is not None:
            self.doubt()
            is_due = self._doubted.is_set()
            deadline = trio.current_time() + PROBE_PATIENCE_SECONDS if is_due else self._hope_until
            with trio.move_on_at(deadline):
                await self._probed.wait()
        if self.failure is not None:
            raise UnavailableError(self.failure)
        began = trio.current_time()
        try:
            return await self._unless_abandoned(call)
        except UnavailableError as error:
            if may_retry and began < self._returned_at:  # It met an outage that is over.
                return await self._guarded(call, may_retry=False)
            self._set_failure(str(error))
            raise
        except BackendTimeoutError as error:
            # It may have been this request that was too heavy. Its caller waits for the verdict,
            # so that no other has to.
            if self.failure is None:
                self._doubted.set()
                with trio.move_on_after(VERDICT_SECONDS) as waiting:
                    await self._probed.wait()
                if waiting.cancelled_caught:
                    self._set_failure(str(error))
            raise

    async def _unless_abandoned(self, call: Callable[[], Awaitable[T]]) -> T:
        if not self._calls:
            self._silent_since = trio.current_time()
        with trio.CancelScope() as scope:
            self._calls.append(scope)
            try:
                result = await call()
            finally:
                self._calls.remove(scope)
            self._silent_since = self._answered_at = trio.current_time()
            if self.failure == _STOPPED:
                self._set_failure(None)
            return result
        raise UnavailableError(self.failure or _STOPPED)

    async def _keep_probing(self) -> None:
        while True:
            retry_at = trio.current_time() + PROBE_INTERVAL_SECONDS
            with trio.move_on_at(retry_at if self.failure else next_beat(TICK_SECONDS)):
                await self._doubted.wait()
            in_doubt = self._doubted.is_set() or self.failure is not None
            silence = trio.current_time() - self._silent_since if self._calls else 0
            if not in_doubt and silence <= self._usual_silence:
                continue
            self._probed_at = math.inf
            self._hope_until = trio.current_time() + PROBE_PATIENCE_SECONDS
            self._doubted = trio.Event()
            async with trio.open_nursery() as watchdog:
                watchdog.start_soon(self._notice_hanging)
                if not in_doubt:  # or peers would pass one doubt round for ever
                    watchdog.start_soon(self._warn_of_silence)
                await self._probe()
                watchdog.cancel_scope.cancel()
            if self.failure is None and not in_doubt:
                self._usual_silence *= 2  # so that a slow back-end is not probed for ever
            self._probed_at, self._hope_until = trio.current_time(), -math.inf

    async def _probe_when_urged(self) -> None:
        """Beside the regular probe, which may hang on a connection from before the outage."""
        while True:
            await self._urged.wait()
            await trio.sleep_until(self._probe_began + URGENT_PROBE_INTERVAL_SECONDS)
            self._urged = trio.Event()
            if not self._is_untested(self._failing_since):
                continue
            began = trio.current_time()
            self._probed_at = max(self._probed_at, began)
            limit = RETURN_SECONDS if self._fails_at_once else URGENT_PROBE_SECONDS
            with trio.move_on_after(limit):
                await self._probe()
            seconds = trio.current_time() - began
            if seconds <= AT_ONCE_SECONDS:
                self._fails_at_once = True
            elif seconds >= HANGING_SECONDS and self.failure is not None:
                self._fails_at_once = False

    async def _probe(self) -> None:
        began = self._probe_began = trio.current_time()
        with trio.CancelScope() as scope:
            self._probes.append(scope)
            try:
                self._set_failure(await self._failure_found())
            finally:
                self._probes.remove(scope)
                self._tested_at = max(self._tested_at, began)
                self._probed.set()
                self._probed = trio.Event()

    async def _failure_found(self) -> str | None:
        try:
            layer = self._layer or next(iter(await self._backend.layers()))
            await self._backend.read(Want(layer, (cells.LEAD,)))
        except UnavailableError as error:
            # A connection that was open when the uplink went shows no error, and just hangs.
            for call in self._calls:
                call.cancel()
            return str(error)
        except BackendTimeoutError as error:
            return str(error)
        except ParcelmeshError:
            pass  # It answers, and queries will show what is wrong with their own layers.
        return None

    async def _notice_hanging(self) -> None:
        """Calls under way go on, as the probe may just be in line behind them."""
        since = trio.current_time()
        await trio.sleep(self._hung_seconds)
        while self._answered_at > since:
            since = self._answered_at
            await trio.sleep_until(since + self._hung_seconds)
        self._set_failure(self.failure or _STOPPED)

    async def _warn_of_silence(self) -> None:
        await trio.sleep(WARN_SECONDS)
        self._on_silence()

    def _set_failure(self, failure: str | None) -> None:
        changed = (failure is None) != (self.failure is None)
        self.failure = failure
        if changed:
            if failure is None:
                self._returned_at, self._fails_at_once = trio.current_time(), True
                for probe in self._probes:  # It could only report an outage that is over.
                    probe.cancel()
            self._on_change(failure is None)
