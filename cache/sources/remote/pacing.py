"""When a request may go to the back-end."""

import math
from collections.abc import AsyncGenerator, Mapping
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import Annotated, Protocol

import msgspec
import trio

from ...errors import UnavailableError

DEFAULT_CONCURRENCY = 4
MAX_CONCURRENCY = 64
MIN_RATE = 1 / 120
"""Requests a second. Any slower, and a short queue would outlast a request's patience."""
MAX_PAUSE_SECONDS = 20.0
"""During a longer hold, requests fail at once instead of waiting."""
MAX_HOLD_SECONDS = 3600.0


class Pace(msgspec.Struct, frozen=True):
    rate: Annotated[float, msgspec.Meta(ge=MIN_RATE)] | None = None
    """Requests a second, evenly spaced."""
    concurrency: Annotated[int, msgspec.Meta(ge=1, le=MAX_CONCURRENCY)] = DEFAULT_CONCURRENCY
    whole_parcels: bool = False
    """Leave no filter to the server, since each new one would be another request."""

    @property
    def interval(self) -> float:
        return 1 / self.rate if self.rate else 0.0


class Pacer(Protocol):
    def turn(self) -> AbstractAsyncContextManager[None]:
        """Waits until one request may start, and counts it as running until the block ends."""
        ...

    def hold(self, seconds: float) -> None:
        """The server wants no request for this long."""
        ...


class LocalPacer:
    """For a process that has the back-end to itself."""

    def __init__(self, pace: Pace) -> None:
        self._interval = pace.interval
        self._slots = trio.Semaphore(pace.concurrency)
        self._front = trio.Lock()
        self._next_start = self._held_until = -math.inf

    @asynccontextmanager
    async def turn(self) -> AsyncGenerator[None]:
        async with self._slots:
            async with self._front:
                while (due := max(self._next_start, self._held_until)) > trio.current_time():
                    refuse_long_hold(self._held_until - trio.current_time())
                    await trio.sleep_until(due)
                self._next_start = trio.current_time() + self._interval
            yield

    def hold(self, seconds: float) -> None:
        self._held_until = max(self._held_until, trio.current_time() + seconds)


def refuse_long_hold(seconds: float) -> None:
    if seconds > MAX_PAUSE_SECONDS:
        raise UnavailableError(
            f"The back-end has asked for a pause, of which {seconds:.0f} seconds are left; "
            "try again then, and start the overlay with a lower --rate if this recurs."
        )


def retry_after(headers: Mapping[str, str], now: datetime) -> float:
    """In seconds. A date counts from the server's own `Date`, since our clock may be wrong."""
    text = headers.get("retry-after", "").strip()
    if text.replace(".", "", 1).isdecimal():
        return min(float(text), MAX_HOLD_SECONDS)
    if (until := _moment(text)) is None:
        return 0.0
    seconds = (until - (_moment(headers.get("date", "")) or now)).total_seconds()
    return min(max(seconds, 0.0), MAX_HOLD_SECONDS)


def _moment(text: str) -> datetime | None:
    try:
        moment = parsedate_to_datetime(text)
    except (ValueError, OverflowError):
        return None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)
