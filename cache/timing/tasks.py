"""Running several reads at once."""

from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

import trio

T = TypeVar("T")


async def gather(jobs: Sequence[Callable[[], Awaitable[T]]]) -> list[T]:
    """The jobs' results in order. The first failure cancels the rest and is raised, unwrapped."""
    if len(jobs) <= 1:
        return [await job() for job in jobs]
    results: dict[int, T] = {}
    failures: list[Exception] = []

    async def run(number: int) -> None:
        try:
            results[number] = await jobs[number]()
        except Exception as failure:
            failures.append(failure)
            nursery.cancel_scope.cancel()

    async with trio.open_nursery() as nursery:
        for number in range(len(jobs)):
            nursery.start_soon(run, number)
    if failures:
        del failures[1:]
        raise failures.pop()  # Left in the list, it would keep this frame and its results alive.
    return [results[number] for number in range(len(jobs))]


async def gather_lists(jobs: Sequence[Callable[[], Awaitable[list[T]]]]) -> list[T]:
    return [item for items in await gather(jobs) for item in items]
