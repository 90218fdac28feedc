"""The clock that data ages by."""

import sys
import time
from collections.abc import Callable

Clock = Callable[[], float]
"""Seconds from an arbitrary origin; comparable within one peer only."""


def elapsed_time() -> float:
    """A steady clock that keeps running while the laptop sleeps, which trio's does not."""
    if sys.platform == "linux":
        return time.clock_gettime(time.CLOCK_BOOTTIME)
    elif sys.platform == "darwin":
        return time.clock_gettime(time.CLOCK_MONOTONIC)
    else:
        return time.monotonic()
