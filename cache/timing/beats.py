"""Timers that go off together. Waking an idle process costs more than most chores do."""

import trio


def next_beat(seconds: float) -> float:
    """The next multiple of `seconds` on trio's clock, which is at most that far off."""
    return (trio.current_time() // seconds + 1) * seconds


async def sleep_to_beat(seconds: float) -> None:
    await trio.sleep_until(next_beat(seconds))
