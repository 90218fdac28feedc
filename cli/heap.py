"""Making glibc give freed memory back. Elsewhere this does nothing.

It keeps a heap for each worker thread, and each stays as large as the largest reply that it has
decoded. Left alone, a peer's resident size creeps up for a long time while its live data does not.
"""

import ctypes
import platform

import trio

from ..cache.beats import sleep_to_beat

TRIM_INTERVAL_SECONDS = 5.0
_M_ARENA_MAX = -8


class Heap:
    """Create it before any thread starts."""

    def __init__(self) -> None:
        self._glibc = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
        if self._glibc:
            self._glibc.mallopt(_M_ARENA_MAX, 1)  # Python's threads take turns anyway.

    async def keep_trimmed(self) -> None:
        while self._glibc:
            await sleep_to_beat(TRIM_INTERVAL_SECONDS)
            await trio.to_thread.run_sync(self._glibc.malloc_trim, ctypes.c_size_t(0))
