"""One authenticated connection, with one task that reads and one that writes.

A link *retires* without losing or reordering a message. Each side writes CLOSE, and shuts its half
of the socket once it has also read the other's. End of file then proves that the other side has
read everything, so the next link may take over. Any other ending is a break.
"""

import logging
import math
from collections.abc import Awaitable, Callable

import trio

from ...cache.timing.beats import next_beat
from ..identity import PeerId
from . import limits
from .frames import Decoder, FrameError, Kind, Outbox, frame
from .interface import Received
from .secure import SecureStream

_STREAM_ERRORS = (trio.BrokenResourceError, trio.ClosedResourceError, OSError, FrameError)

_log = logging.getLogger(__name__)


class Link:
    def __init__(self, stream: SecureStream, peer: PeerId, *, dialled: bool) -> None:
        self.peer = peer
        self.dialled = dialled
        self.host: str = stream.tcp.socket.getpeername()[0]
        self.own_host: str = stream.tcp.socket.getsockname()[0]
        self.is_outmoded = False
        self.last_used = self._last_heard = trio.current_time()
        self._stream = stream
        self._decoder = Decoder()
        self._outbox = Outbox()
        self._close_by = math.inf
        self._ping_at = next_beat(limits.PING_INTERVAL_S)
        self._leaving = False
        self._wrote_close = False
        self._read_close = trio.Event()
        self._work = trio.Event()
        self._patience = trio.CancelScope()
        self._quiet = trio.CancelScope()
        self._enquiry = trio.CancelScope()

    @property
    def retiring(self) -> bool:
        return self._close_by < math.inf

    def carry(self, outbox: Outbox) -> None:
        """Send what is in the outbox."""
        if not self.is_outmoded:
            self._outbox = outbox
            self._work.set()

    def retire(self) -> None:
        """Close in agreement. What cannot be sent within the grace stays in the outbox."""
        self._close_by = min(self._close_by, trio.current_time() + limits.RETIRE_GRACE_S)
        self._work.set()

    def leave(self) -> None:
        """Empty the outbox and hang up, which the other side takes for a break."""
        self._leaving = True
        self._work.set()

    def doubt(self) -> None:
        """Break soon, unless the peer is heard first."""
        self._patience.deadline = self._last_heard + limits.DOUBT_TIMEOUT_S

    def outmode(self) -> None:
        """Break now, since one end has given up its address. What is unsent can still be sent."""
        self.is_outmoded = True
        self.abort()

    def abort(self) -> None:
        self._outbox = Outbox()
        self._stream.tcp.socket.close()

    async def ping(self) -> None:
        await self._write(frame(Kind.PING))
        self._ping_at = next_beat(limits.PING_INTERVAL_S)

    async def expect_ping(self) -> None:
        if await self._read() is not Kind.PING:
            raise FrameError("no greeting")

    async def run(
        self,
        deliver: Callable[[Received], Awaitable[None]],
        answers_anew: Callable[[], Awaitable[bool]],
    ) -> bool:
        """Serve until the link ends, and say whether it retired rather than broke."""
        retired = False
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._keep_writing)
                nursery.start_soon(self._keep_watch, answers_anew)
                await self._keep_reading(deliver)
                retired = self._wrote_close and self._read_close.is_set()
                nursery.cancel_scope.cancel()
        except* _STREAM_ERRORS as errors:
            _log.debug("The link to %s broke: %r", self.peer, errors.exceptions)
        except* Exception:  # a fault in one link must not end the others
            _log.exception("The link to %s failed", self.peer)
        finally:
            self.abort()
        return retired

    async def _keep_reading(self, deliver: Callable[[Received], Awaitable[None]]) -> None:
        while (item := await self._read()) is not None:
            if isinstance(item, bytes):
                self.last_used = trio.current_time()
                await deliver(Received(self.peer, item))
            elif item is Kind.CLOSE:
                self._read_close.set()
                self.retire()

    async def _read(self) -> bytes | Kind | None:
        """`None` at the end of the stream."""
        while (item := self._decoder.next()) is None:
            with trio.move_on_after(limits.STALL_TIMEOUT_S) as self._patience:
                records = await self._stream.receive()
                if not records:
                    return None
                self._last_heard = trio.current_time()
                self._quiet.deadline = self._last_heard + limits.QUIET_S
                self._enquiry.cancel()
                for record in records:
                    self._decoder.feed(record)
            if self._patience.cancelled_caught:
                raise TimeoutError("the peer is silent")
        return item

    async def _keep_watch(self, answers_anew: Callable[[], Awaitable[bool]]) -> None:
        """If the peer is silent here but answers a new call, the fault is this connection's.

        One side has moved or lost one of its networks, or TCP has backed off during an outage.
        """
        while True:
            with trio.move_on_at(self._last_heard + limits.QUIET_S) as self._quiet:
                await trio.sleep_forever()  # whatever is heard moves the deadline
            if trio.current_time() >= self._last_heard + limits.QUIET_S:
                with trio.CancelScope() as self._enquiry:  # whatever is heard cancels it
                    if await answers_anew():
                        self.doubt()
                    await trio.sleep(limits.PING_INTERVAL_S)

    async def _keep_writing(self) -> None:
        if self.dialled:
            await self.ping()
        while not self.retiring or (self._outbox and trio.current_time() < self._close_by):
            if batch := self._outbox.take():
                self.last_used = trio.current_time()
                await self._write(batch)
                pause = limits.FIRST_PING_INTERVALS * limits.PING_INTERVAL_S
                self._ping_at = trio.current_time() + pause
            elif self._leaving:
                break
            elif trio.current_time() - self.last_used > limits.IDLE_TIMEOUT_S:
                self.retire()
            else:
                await self._rest()
        else:
            self._wrote_close = True
            await self._write(frame(Kind.CLOSE))
            with trio.move_on_after(limits.STALL_TIMEOUT_S):
                await self._read_close.wait()
        # Only half: closing a socket with unread data resets it, and that may destroy what we sent.
        await self._stream.tcp.send_eof()

    async def _rest(self) -> None:
        self._work = trio.Event()
        with trio.move_on_at(self._ping_at):
            await self._work.wait()
            return
        await self.ping()

    async def _write(self, data: bytes) -> None:
        with trio.move_on_after(limits.STALL_TIMEOUT_S):
            await self._stream.send(data)
            return
        raise TimeoutError("the peer does not read")
