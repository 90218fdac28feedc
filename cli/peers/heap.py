"""Keeping a peer's memory steady, and cheap to use.

glibc keeps a heap for each worker thread, and each stays as large as the largest reply that it has
decoded. Left alone, a peer's resident size creeps up for a long time while its live data does not.
"""

import ctypes
import gc
import platform

import trio

from ...cache.timing.beats import sleep_to_beat

TRIM_INTERVAL_SECONDS = 5.0
KEPT_FREE_BYTES = 4 << 20  # between trims: each reply would otherwise fault its pages in anew
MIN_MAPPED_BYTES = 2 << 20  # a larger block goes back to the system as soon as it is freed
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


class Heap:
    """Create it before any thread starts."""

    def __init__(self) -> None:
        self._glibc = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
        if self._glibc:
            self._glibc.mallopt(_M_ARENA_MAX, 1)  # Python's threads take turns anyway.
            self._glibc.mallopt(_M_TRIM_THRESHOLD, KEPT_FREE_BYTES)
            self._glibc.mallopt(_M_MMAP_THRESHOLD, MIN_MAPPED_BYTES)
        gc.freeze()  # The modules stay for good, and going through them takes some 50 ms each time.

    async def keep_trimmed(self) -> None:
        while self._glibc:
            await sleep_to_beat(TRIM_INTERVAL_SECONDS)
            await trio.to_thread.run_sync(self._glibc.malloc_trim, ctypes.c_size_t(0))
