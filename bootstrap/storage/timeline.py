"""How long a peer was stopped, by clocks that restart and that people set."""

import contextlib
import time
from pathlib import Path
from typing import NamedTuple

import msgspec

from ...cache.timing.clock import elapsed_time

BOOT_ID_PATH = Path("/proc/sys/kernel/random/boot_id")
DRIFT_SECONDS = 60.0  # by which the wall clock may fall behind without having been set back
VERY_LONG_SECONDS = 10 * 365 * 86_400.0


class Moment(msgspec.Struct, frozen=True):
    boot: str | None
    """Differs after every reboot, where the system says."""
    uptime: float
    wall: float


class Gap(NamedTuple):
    """Data ages by the most that it may have lasted, and an invalidation by the least."""

    least: float
    most: float


def this_moment() -> Moment:
    boot = None
    with contextlib.suppress(OSError):
        boot = BOOT_ID_PATH.read_text().strip()
    return Moment(boot, elapsed_time(), time.time())


def gap_between(then: Moment, now: Moment) -> Gap:
    rebooted = now.boot != then.boot or now.uptime < then.uptime
    certain = now.uptime if rebooted else now.uptime - then.uptime
    if now.boot and not rebooted:
        return Gap(certain, certain)
    by_wall = now.wall - then.wall
    if by_wall < certain - DRIFT_SECONDS:
        return Gap(certain, certain + VERY_LONG_SECONDS)
    return Gap(max(certain, by_wall), max(certain, by_wall))
