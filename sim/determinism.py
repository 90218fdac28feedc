"""Running trio so that only the seed decides what happens."""

import random
from collections.abc import Awaitable, Callable, Generator
from contextlib import contextmanager
from typing import Any, TypeVar
from unittest.mock import patch

import trio
import trio.testing
from trio._core._run import GLOBAL_RUN_CONTEXT

from ..bootstrap.failures import ungrouped

T = TypeVar("T")


@contextmanager
def virtual_clock() -> Generator[trio.testing.MockClock]:
    """One that jumps to the next deadline.

    Under it, work meant for a thread is done in place: the clock would jump while trio waited.
    """
    clock, in_thread = trio.testing.MockClock(autojump_threshold=0), trio.to_thread.run_sync

    async def run_sync(work: Callable[..., object], *arguments: object, **options: Any) -> object:
        if trio.lowlevel.current_clock() is not clock:
            return await in_thread(work, *arguments, **options)
        await trio.lowlevel.checkpoint()
        return work(*arguments)

    with patch("trio.to_thread.run_sync", run_sync):
        yield clock


def run_virtually(main: Callable[[], Awaitable[T]], seed: int) -> T:
    """On a virtual clock. Another trio in the process spoils the seed.

    Trio shuffles its tasks, and has no public way to seed that: these are the two names that its
    own support for Hypothesis sets.
    """
    with (
        patch("trio._core._run._ALLOW_DETERMINISTIC_SCHEDULING", True),
        patch("trio._core._run._r", random.Random(seed)),
        virtual_clock() as clock,
        ungrouped(),
    ):
        return trio.run(main, clock=clock)


class Freezer(trio.abc.Instrument):
    """Stops every task under a nursery, as SIGSTOP does a process. Their timers run out meanwhile.

    Trio has no public way to do that either, so tasks are taken off its queue as they join it.
    """

    def __init__(self, nursery: trio.Nursery) -> None:
        self._nursery = nursery
        self._queue: Any = GLOBAL_RUN_CONTEXT.runner.runq
        self._held: list[trio.lowlevel.Task] = []
        trio.lowlevel.add_instrument(self)

    def task_scheduled(self, task: trio.lowlevel.Task) -> None:
        above = task.parent_nursery
        while above is not None and above is not self._nursery:
            above = above.parent_task.parent_nursery
        if above is not None:
            self._held.append(self._queue.pop())

    def thaw(self) -> None:
        trio.lowlevel.remove_instrument(self)
        self._queue.extend(self._held)
