"""The time after a start in which stored parcels are still arriving."""

import trio

MAX_WAIT_SECONDS = 60.0


class Warming:
    """With no back-end to turn to, a read waits for them rather than call their ground unheld."""

    def __init__(self) -> None:
        self._ended: trio.Event | None = None

    def begin(self) -> trio.Event:
        """Set the event once they have all arrived."""
        self._ended = trio.Event()
        return self._ended

    async def wait(self) -> None:
        if self._ended is not None and not self._ended.is_set():
            with trio.move_on_after(MAX_WAIT_SECONDS):
                await self._ended.wait()
