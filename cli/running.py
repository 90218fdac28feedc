"""Running a command until it is told to stop."""

import contextlib
import os
import signal
import sys
from collections.abc import AsyncIterator, Awaitable, Callable

import trio

from ..bootstrap.failures import ungrouped


class Lifetime:
    """The first request to stop ends `serve`, so that the command can leave in good order.

    Before `serve`, and on a second request, the command is cancelled instead.
    """

    def __init__(self, scope: trio.CancelScope) -> None:
        self._scope = scope
        self._serving = False
        self._stopping = trio.Event()

    async def serve(self) -> None:
        self._serving = True
        await self._stopping.wait()

    def stop(self) -> None:
        if self._stopping.is_set() or not self._serving:
            self._scope.cancel()
        self._stopping.set()


def run(command: Callable[[Lifetime], Awaitable[None]], *, until_eof: bool = False) -> None:
    """Exits with 130, as shells expect of an interrupted command, if it had to be cancelled."""
    with ungrouped():
        finished = trio.run(_supervise, command, until_eof)
    if not finished:
        sys.exit(128 + signal.SIGINT)


async def _supervise(command: Callable[[Lifetime], Awaitable[None]], until_eof: bool) -> bool:
    finished = False
    with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:
        async with trio.open_nursery() as nursery:
            lifetime = Lifetime(nursery.cancel_scope)
            nursery.start_soon(_stop_on_signals, signals, lifetime)
            if until_eof:
                nursery.start_soon(_stop_at_eof, lifetime)
            await command(lifetime)
            finished = True
            nursery.cancel_scope.cancel()
    return finished


async def _stop_on_signals(signals: AsyncIterator[int], lifetime: Lifetime) -> None:
    async for _ in signals:
        lifetime.stop()


async def _stop_at_eof(lifetime: Lifetime) -> None:
    with contextlib.suppress(OSError):  # not `sys.stdin`, whose lock would outlive the thread
        while await trio.to_thread.run_sync(os.read, 0, 1024, abandon_on_cancel=True):
            pass
    lifetime.stop()
