"""Running trio so that only the seed decides what happens."""

import random
from collections.abc import Awaitable, Callable
from typing import TypeVar
from unittest.mock import patch

import trio
import trio.testing

from ..bootstrap.failures import ungrouped

T = TypeVar("T")


def run_virtually(main: Callable[[], Awaitable[T]], seed: int) -> T:
    """On a clock that jumps to the next deadline. No other trio may run in the process meanwhile.

    Trio shuffles its tasks, and has no public way to seed that: these are the two names that its
    own support for Hypothesis sets. Work meant for a thread is done in place, because the clock
    would jump while trio waited for it.
    """
    with (
        patch("trio._core._run._ALLOW_DETERMINISTIC_SCHEDULING", True),
        patch("trio._core._run._r", random.Random(seed)),
        patch("trio.to_thread.run_sync", _in_place),
        ungrouped(),
    ):
        return trio.run(main, clock=trio.testing.MockClock(autojump_threshold=0))


async def _in_place(work: Callable[..., T], *arguments: object, **_: object) -> T:
    await trio.lowlevel.checkpoint()
    return work(*arguments)
