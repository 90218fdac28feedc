"""Serves an ASGI application beside a peer's other tasks.

Hypercorn's trio worker speaks HTTP on each connection, but the connections are accepted here.
Under Hypercorn's own `serve`, one failed connection ends the server, and a client that stops
reading holds up shutdown for ever.
"""

import errno
import logging
import socket
from collections.abc import AsyncGenerator
from contextlib import asynccontextmanager, closing, suppress
from http import HTTPStatus
from typing import Any, cast

import trio
from hypercorn.app_wrappers import ASGIWrapper
from hypercorn.config import Config
from hypercorn.trio.tcp_server import TCPServer
from hypercorn.trio.worker_context import WorkerContext
from starlette.types import ASGIApp

from ..cache.errors import ParcelmeshError
from ..cache.filters.limits import MAX_CHARACTERS
from .replies import error_reply

MAX_CONNECTIONS = 256
# The longest filter, at four percent-encoded bytes a character, and room for all the rest.
MAX_HEAD_BYTES = 12 * MAX_CHARACTERS + 100_000
MAX_IDLE_SECONDS = 30  # between requests, and to finish a request's headers
MAX_STALL_SECONDS = 60  # for a client to make room for more of its reply
ACCEPT_RETRY_SECONDS = 0.1
REFUSAL_SECONDS = 1

_TOO_MANY = f"The gateway has {MAX_CONNECTIONS} connections open; close some and try again."
_TOO_LONG = (
    f"The request is longer than {MAX_HEAD_BYTES:,} bytes; "
    f"shorten it, and keep a filter within {MAX_CHARACTERS:,} characters."
)

logger = logging.getLogger(__name__)


class PortInUseError(ParcelmeshError):
    """Another program listens on the gateway's port."""


@asynccontextmanager
async def open_gateway(app: ASGIApp, host: str, port: int) -> AsyncGenerator[int]:
    """Serve until the block ends, which cuts off replies in flight. Yields the bound port."""
    async with await _listen(host, port) as listener, trio.open_nursery() as nursery:
        nursery.start_soon(_Server(app).accept_forever, listener)
        yield listener.socket.getsockname()[1]
        nursery.cancel_scope.cancel()


async def _listen(host: str, port: int) -> trio.SocketListener:
    try:
        # One socket, so that port 0 means one port. IPv4 first: every client can reach it.
        found = await trio.socket.getaddrinfo(host, 0, type=socket.SOCK_STREAM)
        family, _, _, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        bound = socket.create_server((address[0], port), family=family, backlog=MAX_CONNECTIONS)
    except (OSError, OverflowError, UnicodeError) as error:
        if isinstance(error, OSError) and error.errno == errno.EADDRINUSE:
            raise PortInUseError(
                f"Port {port} on {host} is in use; stop the program that holds it, "
                "or choose another with --port."
            ) from None
        raise ParcelmeshError(
            f"The gateway cannot listen on {host} port {port} ({error}); "
            "choose an address of this machine and a port from 1024 to 65535."
        ) from None
    return trio.SocketListener(trio.socket.from_stdlib_socket(bound))


class _Server:
    def __init__(self, app: ASGIApp) -> None:
        self._app = ASGIWrapper(cast(Any, app))
        self._context = WorkerContext(max_requests=None)
        self._config = Config()
        self._config.errorlog = logger
        self._config.include_server_header = False
        self._config.keep_alive_timeout = MAX_IDLE_SECONDS
        self._config.h11_max_incomplete_size = MAX_HEAD_BYTES
        self._connections = 0

    async def accept_forever(self, listener: trio.SocketListener) -> None:
        async with trio.open_nursery() as nursery:
            while True:
                try:
                    stream = await listener.accept()  # trio sets TCP_NODELAY on it
                except OSError as error:  # out of descriptors or memory, which passes
                    logger.warning("The gateway cannot accept a connection: %s", error)
                    await trio.sleep(ACCEPT_RETRY_SECONDS)
                else:
                    nursery.start_soon(self._serve, stream)

    async def _serve(self, stream: trio.SocketStream) -> None:
        self._connections += 1
        try:
            with closing(stream.socket):
                if self._connections > MAX_CONNECTIONS:
                    await _refuse(stream, HTTPStatus.SERVICE_UNAVAILABLE, _TOO_MANY)
                else:
                    await self._speak_http(stream)
        except Exception:
            logger.exception("A connection to the gateway failed.")
        finally:
            self._connections -= 1

    async def _speak_http(self, stream: trio.SocketStream) -> None:
        async with trio.open_nursery() as nursery:
            client = cast(Any, _ClientStream(stream, nursery.cancel_scope))
            nursery.start_soon(_close_when_cancelled, stream)
            await TCPServer(self._app, self._config, self._context, {}, client).run()
            nursery.cancel_scope.cancel()


async def _close_when_cancelled(stream: trio.SocketStream) -> None:
    """Hypercorn shields its sends from cancellation; closing the socket ends them."""
    with closing(stream.socket):  # unlike the socket's own `with`, this wakes its waiters
        await trio.sleep_forever()


async def _refuse(stream: trio.SocketStream, status: HTTPStatus, sentence: str) -> None:
    reply = error_reply(status, sentence, {"Connection": "close"})
    lines = "".join(f"{name.title()}: {value}\r\n" for name, value in reply.headers.items())
    head, body = f"HTTP/1.1 {status.value} {status.phrase}\r\n{lines}\r\n", bytes(reply.body)
    with trio.move_on_after(REFUSAL_SECONDS), suppress(trio.BrokenResourceError):
        await stream.send_all(head.encode() + body)
        await stream.send_eof()
        async for _ in stream:  # closing over an unread request would reset the reply
            pass


class _ClientStream:
    """The part of a stream that Hypercorn uses. It ends the work for a client that left or stalled.

    Hypercorn alone would keep a closed connection's tasks until its idle time is up.
    """

    def __init__(self, stream: trio.SocketStream, connection: trio.CancelScope) -> None:
        self._stream = stream
        self._connection = connection
        self.socket = stream.socket
        self.send_eof = stream.send_eof
        self.aclose = stream.aclose

    async def receive_some(self, max_bytes: int) -> bytes:
        with suppress(trio.BrokenResourceError, trio.ClosedResourceError):
            if data := await self._stream.receive_some(max_bytes):
                return data
        self._connection.cancel()
        return b""

    async def send_all(self, data: bytes) -> None:
        if data.startswith(b"HTTP/1.1 431 "):  # Hypercorn's own refusal gives no reason
            await _refuse(self._stream, HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE, _TOO_LONG)
            self._connection.cancel()
            return
        unsent = memoryview(data)
        try:
            while unsent:
                with trio.fail_after(MAX_STALL_SECONDS):
                    unsent = unsent[await self.socket.send(unsent) :]
        except (OSError, trio.TooSlowError, trio.ClosedResourceError):
            self._connection.cancel()
