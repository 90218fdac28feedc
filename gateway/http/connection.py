"""One client's connection: its requests go to an ASGI application, one after another.

A request waits for its bytes and for its turn. There is one task and one cancel scope for the whole
connection; deadlines, and clients that leave, are noticed by the server's calls to `inspect`.
"""

import logging
import math
import socket
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, NoReturn
from urllib.parse import unquote

import trio
from starlette.types import ASGIApp, Message, Scope
from trio.lowlevel import checkpoint, wait_readable, wait_writable

from ..replies import BUG, error_reply
from . import limits
from .incoming import Incoming
from .limits import RefusalError, overloaded
from .outgoing import CONTINUE, Outgoing

RECEIVE_BYTES = 64 << 10
SEND_BYTES = 1 << 20  # in one turn; Windows would take any amount into its own buffers
URGENT_PATHS = ("/status", "/health", "/metrics")  # these neither queue nor are refused

logger = logging.getLogger(__name__)


class Crowd:
    """The open connections, and what they share."""

    def __init__(self, replies: Counter[int] | None = None) -> None:
        self.replies = Counter[int]() if replies is None else replies
        self.connections: dict[Connection, None] = {}
        self.working: set[Connection] = set()
        self._turnstile = trio.StrictFIFOLock()

    async def wait_for_turn(self) -> None:
        """One request starts in each round of the scheduler, in the order of arrival.

        If all that are ready started together, a round could last seconds, and a heartbeat needs
        several rounds.
        """
        await self._turnstile.acquire()  # which yields while it holds the lock
        self._turnstile.release()

    def shed_one(self) -> None:
        """End the connection that has kept the gateway waiting for longest.

        One whose next request has come, and is only waiting to be read, has not.
        """
        if by_wait := sorted(self.connections, key=lambda each: each.waiting_since):
            idlest = next((each for each in by_wait if not each.is_asking_again()), by_wait[0])
            idlest.end(overloaded("connections open"), at_once=True)

    def admit(self, newcomer: "Connection") -> None:
        """A request whose body has stalled makes way."""
        if len(self.working) >= limits.MAX_REQUESTS:
            excess = "requests in flight"
            idlest = min(self.working, key=lambda each: each.waiting_since)
            if trio.current_time() - idlest.waiting_since < limits.PATIENCE_SECONDS:
                raise overloaded(excess)
            idlest.end(overloaded(excess), at_once=True)
            self.working.remove(idlest)
        self.working.add(newcomer)

    def claim_memory(self, claimant: "Connection", total_bytes: int) -> None:
        """Silent clients make way. A reply past the limit by itself is sent if it is alone."""
        if total_bytes <= limits.SMALL_BYTES:
            return
        others = [each for each in self.connections if each.held_bytes and each is not claimant]
        held_bytes = sum(each.held_bytes for each in others)
        room_bytes = max(limits.MAX_HELD_BYTES - total_bytes, 0)
        excess = "long requests and unread replies"
        for other in sorted(others, key=lambda each: each.waiting_since):
            if held_bytes <= room_bytes:
                break
            if trio.current_time() - other.waiting_since < limits.PATIENCE_SECONDS:
                raise overloaded(excess)
            held_bytes -= other.held_bytes
            other.end(overloaded(excess), at_once=True)
        claimant.held_bytes = total_bytes


class Connection:
    def __init__(self, client: socket.socket, address: Any, app: ASGIApp, crowd: Crowd) -> None:
        self.waiting_since = trio.current_time()
        """For the client; infinite while the next move is the gateway's."""
        self.held_bytes = 0
        self._socket = client
        self._app = app
        self._crowd = crowd
        self._addresses = {"client": address[:2], "server": client.getsockname()[:2]}
        self._scope = trio.CancelScope()
        self._deadline = math.inf
        self._buffer = bytearray()
        self._request = Incoming(self._buffer)
        self._reply: Outgoing | None = None
        self._body_since: float | None = None
        self._owes_reply = True
        """The client awaits one, and has had no part of it."""
        self._refusal: RefusalError | None = None
        self._lingers = True

    async def serve(self) -> None:
        """Until the connection is of no more use. The caller closes the socket."""
        try:
            with self._scope:
                while await self._exchange():
                    self._forget_exchange()
        except RefusalError as refusal:
            self.end(refusal)
        except Exception:
            logger.exception("A connection to the gateway failed.")
            self.end(RefusalError(500, BUG))
        finally:
            self._crowd.working.discard(self)
        with suppress(OSError):
            await self._part()

    def end(self, refusal: RefusalError | None = None, *, at_once: bool = False) -> None:
        """Cancel whatever is being done for the client."""
        if refusal and not self._refusal:
            self._refusal = refusal.with_traceback(None)  # whose frames may hold a large reply
        self._scope.cancel()
        if at_once:
            self._lingers = False
            self._crowd.connections.pop(self, None)

    def is_asking_again(self) -> bool:
        """Whether it is between requests, and bytes of the next have arrived."""
        if self._owes_reply or self._reply is not None:
            return False
        try:
            return bool(self._socket.recv(1, socket.MSG_PEEK))
        except OSError:
            return False

    def inspect(self, now: float) -> None:
        if now >= self._deadline:
            late = RefusalError(408, "The request did not arrive in time; send it again.")
            self.end(late, at_once=True)
        elif self.waiting_since == math.inf and len(self._buffer) < RECEIVE_BYTES:
            self._receive_now()  # which shows whether the client is still there

    async def _exchange(self) -> bool:
        """Whether another may follow."""
        request, since = self._request, trio.current_time()
        if self._buffer:
            await checkpoint()  # a client that pipelines gets one turn like any other
        while not (self._buffer and request.read_head()):
            await self._receive_more(since, limits.MAX_HEAD_SECONDS)
            self._owes_reply = True
        scope = self._asgi_scope()
        if scope["path"] not in URGENT_PATHS:
            self._crowd.admit(self)
            await self._crowd.wait_for_turn()
        await self._app(scope, self._asgi_receive, self._asgi_send)
        if self._reply is None or not self._reply.is_whole:
            raise RuntimeError("The application did not finish its reply.")
        return not self._reply.closes

    def _forget_exchange(self) -> None:
        self._request, self._reply, self._body_since = Incoming(self._buffer), None, None
        self._owes_reply, self.held_bytes = bool(self._buffer), 0

    def _asgi_scope(self) -> Scope:
        head = self._request.head
        path, _, query = head.target.partition(b"?")
        return {
            "type": "http",
            "asgi": {"version": "3.0", "spec_version": "2.4"},
            "http_version": head.version,
            "method": head.method,
            "scheme": "http",
            "path": unquote(path.decode()),
            "raw_path": path,
            "query_string": query,
            "root_path": "",
            "headers": head.headers,
            "arrived_at": trio.current_time(),  # so that a latency includes the wait for a turn
            **self._addresses,
        }

    async def _asgi_receive(self) -> Message:
        request = self._request
        if self._reply is not None and self._reply.is_whole:
            return {"type": "http.disconnect"}
        if self._body_since is None:
            self._body_since = trio.current_time()
            if request.head.expects_continue and self._owes_reply:
                await self._send(CONTINUE)
        elif not request.has_more_body:
            await trio.sleep_forever()  # a client that leaves cancels this
        try:
            while not (body := request.read_body()) and request.has_more_body:
                await self._receive_more(self._body_since, limits.MAX_BODY_SECONDS)
        except RefusalError as refusal:
            await self._abort(refusal)
        return {"type": "http.request", "body": body, "more_body": request.has_more_body}

    async def _asgi_send(self, message: Message) -> None:
        request = self._request
        if self._reply is None:
            self._crowd.working.discard(self)  # a slow reader must not count as work
            closes = request.has_more_body and not self._skip_body()
            headers = message.get("headers", ())
            self._reply = Outgoing(request.head, message["status"], headers, closes=closes)
            return
        is_last = not message.get("more_body", False)
        body = message.get("body", b"")
        try:
            self._crowd.claim_memory(self, request.taken_bytes + len(body))
        except RefusalError as refusal:
            await self._abort(refusal)
        parts = self._reply.framed(body, is_last=is_last)
        if self._owes_reply:
            self._crowd.replies[self._reply.status] += 1
        self._owes_reply = False
        for part in parts:
            await self._send(part)
        if not is_last:
            await checkpoint()

    def _skip_body(self) -> bool:
        """Whether all of it was there."""
        try:
            self._request.read_body()
        except RefusalError:
            return False
        return not self._request.has_more_body

    async def _receive_more(self, since: float, max_seconds: float) -> None:
        self._crowd.claim_memory(self, self._request.taken_bytes)
        await self._wait(wait_readable, since, max_seconds)
        self._receive_now()

    def _receive_now(self) -> None:
        try:
            data = self._socket.recv(RECEIVE_BYTES)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        self._buffer += data
        if not data:
            self.end(at_once=True)

    async def _send(self, data: bytes) -> None:
        unsent = memoryview(data)
        while True:
            try:
                unsent = unsent[self._socket.send(unsent[:SEND_BYTES]) :]
            except BlockingIOError:
                pass
            except OSError:
                await self._abort(None)
            if not unsent:
                return
            await self._wait(wait_writable, trio.current_time(), limits.MAX_STALL_SECONDS)

    async def _wait(
        self, ready: Callable[[socket.socket], Awaitable[None]], since: float, max_seconds: float
    ) -> None:
        self.waiting_since, self._deadline = since, since + max_seconds
        try:
            await ready(self._socket)
        finally:
            self.waiting_since = self._deadline = math.inf

    async def _abort(self, refusal: RefusalError | None) -> NoReturn:
        """From within the application, which would take an exception for its own."""
        self.end(refusal)
        await trio.sleep_forever()

    async def _part(self) -> None:
        if self._refusal and self._owes_reply:
            self._crowd.replies[self._refusal.code] += 1
            error = error_reply(self._refusal.code, str(self._refusal))
            reply = Outgoing(self._request.head, error.status_code, error.raw_headers, closes=True)
            self._socket.send(b"".join(reply.framed(bytes(error.body), is_last=True)))
        self._socket.shutdown(socket.SHUT_WR)
        self._buffer.clear()
        self._forget_exchange()
        # Closing over bytes that are still coming would reset the connection, and lose the reply.
        since = trio.current_time()
        with trio.CancelScope() as self._scope:
            while self._lingers:
                await self._receive_more(since, limits.MAX_PARTING_SECONDS)
                self._buffer.clear()
