"""Holding a simulation to the real clock, and reaching into it from another thread.

The simulation has a thread and a trio loop to itself. Its clock jumps from one deadline to the
next, so it is slowed by blocking that thread between short steps, which is also when others get in.
"""

import math
import queue
import time
from collections import deque
from collections.abc import Awaitable, Callable, Generator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import Generic, TypeVar

import trio

from ...cache.errors import UnavailableError
from ...cache.timing.clock import Clock

STEP_SECONDS = 0.02  # of virtual time
MAX_WAIT_SECONDS = 0.05  # before a change of pace is noticed
MAX_LAG_SECONDS = 0.25  # that are made up for; time lost beyond that stays lost
GAUGE_SECONDS = 3.0  # over which the speed reached is measured
MAX_WAITING_CALLS = 256

T = TypeVar("T")


class Pacer:
    """Any thread may set `speed`, `is_paused` and `is_stopped`."""

    def __init__(self, pause_at: float = math.inf, real_clock: Clock = time.monotonic) -> None:
        self.speed = 1.0
        """Virtual seconds to a real one."""
        self.is_paused = False
        self.is_stopped = False
        self.reached: float | None = None
        """The same as measured, once the speed has stood for long enough."""
        self._pause_at = pause_at
        self._real_clock = real_clock
        self._calls = queue.Queue[Callable[[], None]](MAX_WAITING_CALLS)
        self._visits: trio.Nursery
        self._marks = deque[tuple[float, float]]()
        """Real and virtual times."""
        self._gauged_speed = 0.0

    async def run(self) -> None:
        """In the simulation, until `is_stopped`."""
        pause_at, due = trio.current_time() + self._pause_at, self._real_clock()
        async with trio.open_nursery() as self._visits:
            while not self.is_stopped:
                if speed := self._present_speed():
                    await trio.sleep(STEP_SECONDS)
                    due = max(due + STEP_SECONDS / speed, self._real_clock() - MAX_LAG_SECONDS)
                else:
                    due = self._real_clock() + MAX_WAIT_SECONDS
                if trio.current_time() >= pause_at:
                    self.is_paused, pause_at = True, math.inf
                self._take_calls(due)
                self._gauge(speed)
            self._visits.cancel_scope.cancel()

    async def look(self, work: Callable[[], T]) -> T:
        """From outside: do some work in the simulation's thread, in no virtual time."""
        reply = Reply[T]()

        def call() -> None:
            with reply.catching():
                reply.give(work())

        self._post(call)
        return await reply.wait()

    async def visit(self, work: Callable[[], Awaitable[T]]) -> T:
        """The same for work that waits. Meanwhile the clock runs, at least as fast as the real."""
        reply, scope = Reply[T](), trio.CancelScope()

        async def task() -> None:
            with scope, reply.catching():
                reply.give(await work())

        self._post(lambda: self._visits.start_soon(task))
        try:
            return await reply.wait()
        except trio.Cancelled:
            with suppress(UnavailableError):
                self._post(scope.cancel)
            raise

    def _post(self, call: Callable[[], None]) -> None:
        try:
            self._calls.put_nowait(call)
        except queue.Full:
            raise UnavailableError("The simulation is too busy; try again shortly.") from None

    def _present_speed(self) -> float:
        speed = 0.0 if self.is_paused else self.speed
        return max(speed, 1.0) if self._visits.child_tasks else speed

    def _take_calls(self, due: float) -> None:
        """Until then, and at least those that wait already."""
        for _ in range(self._calls.qsize()):
            self._calls.get()()
        while (seconds := due - self._real_clock()) > 0:
            try:
                call = self._calls.get(timeout=seconds)
            except queue.Empty:
                return
            call()

    def _gauge(self, speed: float) -> None:
        marks, now = self._marks, self._real_clock()
        if speed != self._gauged_speed or not speed:
            marks.clear()
            self._gauged_speed, self.reached = speed, None
        marks.append((now, trio.current_time()))
        while now - marks[0][0] >= GAUGE_SECONDS:
            real, virtual = marks.popleft()
            self.reached = (trio.current_time() - virtual) / (now - real)


class Reply(Generic[T]):
    """Made and awaited on one trio loop, and given from any thread."""

    def __init__(self) -> None:
        token, self._ready = trio.lowlevel.current_trio_token(), trio.Event()

        def wake(_: object) -> None:
            with suppress(trio.RunFinishedError):
                token.run_sync_soon(self._ready.set)

        self._future = Future[T]()
        self._future.add_done_callback(wake)

    def give(self, result: T) -> None:
        self._future.set_result(result)

    @contextmanager
    def catching(self) -> Generator[None]:
        try:
            yield
        except Exception as failure:
            self._future.set_exception(failure)

    async def wait(self) -> T:
        await self._ready.wait()
        return self._future.result()
