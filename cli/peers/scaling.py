"""When `supervise` starts a peer, and when it retires one. No I/O."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

BUSY_SECONDS = 3.0  # shorter than this, a peak starts no peer
QUIET_SHARE = 0.5
"""Of the load that starts a peer. One is retired only if the rest would then stay below this."""
JOIN_SECONDS = 300.0  # a new machine may have to boot
FIRST_RETRY_SECONDS = 1.0
LAST_RETRY_SECONDS = 60.0
"""The pause before a failed peer is replaced doubles up to this, while failures go on."""


@dataclass(frozen=True, slots=True)
class Limits:
    least: int
    most: int
    load: float
    """The mean requests a second, over all peers, above which one more is started."""
    cool_down_seconds: float


class Reading(NamedTuple):
    """Of one living peer, supervised or not."""

    name: str
    load: float
    wants_help: bool = False


class Order(NamedTuple):
    action: Literal["start", "stop"]
    name: str
    reason: str


class Scaler:
    def __init__(self, limits: Limits, prefix: str) -> None:
        """Peers are named by the prefix and a number. No order names any other."""
        self.has_succeeded = False
        """Some peer has joined, so the way of starting them works."""
        self._limits = limits
        self._prefix = prefix
        self._wanted = limits.least
        self._started = 0
        self._starting: dict[str, float] = {}
        self._joined: list[str] = []
        self._changed_at = self._failed_at = -math.inf
        self._busy_since = self._quiet_since = math.inf
        self._pause_seconds = 0.0

    def step(
        self, now: float, readings: Sequence[Reading] | None, ended: Mapping[str, str]
    ) -> list[Order]:
        """`readings` is `None` if the overlay cannot be seen. `ended` says how processes ended."""
        present = {reading.name for reading in readings or ()}
        for name in [name for name in self._starting if name in present]:
            del self._starting[name]
            self._joined.append(name)
            self._changed_at, self.has_succeeded = now, True
        failures = dict(ended)
        if readings is not None:
            late = [name for name, at in self._starting.items() if now - at > JOIN_SECONDS]
            lost = [name for name in self._joined if name not in present]
            failures = (
                dict.fromkeys(late, f"it did not join within {JOIN_SECONDS:g} s")
                | dict.fromkeys(lost, "the overlay has lost it")
                | failures
            )
        orders = self._drop(failures, now) + self._fill(now, f"to keep {self._wanted} running")
        return orders + self._follow(readings, now)

    def _drop(self, failures: Mapping[str, str], now: float) -> list[Order]:
        failed = [name for name in (*self._starting, *self._joined) if name in failures]
        if failed:
            again = now - self._failed_at < 2 * LAST_RETRY_SECONDS
            doubled = min(2 * self._pause_seconds, LAST_RETRY_SECONDS)
            self._pause_seconds, self._failed_at = doubled if again else FIRST_RETRY_SECONDS, now
            self._starting = {name: at for name, at in self._starting.items() if name not in failed}
            self._joined = [name for name in self._joined if name not in failed]
        return [Order("stop", name, failures[name]) for name in failed]

    def _fill(self, now: float, reason: str) -> list[Order]:
        if now - self._failed_at < self._pause_seconds:
            return []
        orders: list[Order] = []
        while len(self._starting) + len(self._joined) < self._wanted:
            self._started += 1
            name = f"{self._prefix}-{self._started}"
            self._starting[name] = now
            orders.append(Order("start", name, reason))
        return orders

    def _follow(self, readings: Sequence[Reading] | None, now: float) -> list[Order]:
        if not readings or len(self._joined) < self._wanted:
            self._busy_since = self._quiet_since = math.inf
            return []
        limits, total = self._limits, sum(reading.load for reading in readings)
        calling = any(reading.wants_help for reading in readings)
        is_busy = calling or total > limits.load * len(readings)
        is_quiet = not calling and total < QUIET_SHARE * limits.load * (len(readings) - 1)
        self._busy_since = min(self._busy_since, now) if is_busy else math.inf
        self._quiet_since = min(self._quiet_since, now) if is_quiet else math.inf
        if now - self._changed_at < limits.cool_down_seconds:
            return []
        mean = f"the mean load is {total / len(readings):.1f} requests a second"
        if now - self._busy_since >= BUSY_SECONDS and self._wanted < limits.most:
            self._wanted += 1
            return self._fill(now, "a peer asks for help" if calling else mean)
        if now - self._quiet_since >= limits.cool_down_seconds and self._wanted > limits.least:
            loads = {reading.name: reading.load for reading in readings}
            idlest = min(reversed(self._joined), key=loads.__getitem__)
            self._joined.remove(idlest)
            self._wanted, self._changed_at = self._wanted - 1, now
            return [Order("stop", idlest, mean)]
        return []
