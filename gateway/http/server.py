"""Serves an ASGI application over HTTP/1.1, beside a peer's other tasks."""

import errno
import logging
import socket
from collections import Counter
from collections.abc import AsyncGenerator
from contextlib import asynccontextmanager

import trio
from starlette.types import ASGIApp

from ...cache.errors import ParcelmeshError
from . import limits
from .connection import Connection, Crowd

INSPECT_EVERY_SECONDS = 0.25  # how late a deadline, or a client that has left, may be noticed
ACCEPTS_PER_TURN = 32
ACCEPT_RETRY_SECONDS = 0.1

logger = logging.getLogger(__name__)


class PortInUseError(ParcelmeshError):
    """Another program listens on the gateway's port."""


@asynccontextmanager
async def open_gateway(
    app: ASGIApp, host: str, port: int, replies: Counter[int] | None = None
) -> AsyncGenerator[int]:
    """Serve until the block ends, which cuts off replies in flight. Yields the bound port.

    `replies` counts them by status, the server's own refusals included.
    """
    with await _listen(host, port) as listener:
        async with trio.open_nursery() as nursery:
            server = _Server(app, nursery, Crowd(replies))
            nursery.start_soon(server.accept_forever, listener)
            nursery.start_soon(server.inspect_forever)
            yield listener.getsockname()[1]
            nursery.cancel_scope.cancel()


async def _listen(host: str, port: int) -> socket.socket:
    try:
        # One socket, so that port 0 means one port. IPv4 first: every client can reach it.
        found = await trio.socket.getaddrinfo(host, 0, type=socket.SOCK_STREAM)
        family, _, _, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        backlog = limits.MAX_CONNECTIONS
        bound = socket.create_server((address[0], port), family=family, backlog=backlog)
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
    bound.setblocking(False)
    return bound


class _Server:
    """Uses plain sockets, because trio's own yield to the scheduler on every call."""

    def __init__(self, app: ASGIApp, nursery: trio.Nursery, crowd: Crowd) -> None:
        self._app = app
        self._nursery = nursery
        self._crowd = crowd
        self._arrival = trio.Event()

    async def accept_forever(self, listener: socket.socket) -> None:
        while True:
            await trio.lowlevel.wait_readable(listener)
            try:
                for _ in range(ACCEPTS_PER_TURN):
                    self._nursery.start_soon(self._serve, *listener.accept())
            except (BlockingIOError, ConnectionError):
                pass
            except OSError as error:  # out of descriptors or memory
                logger.warning("The gateway cannot accept a connection: %s", error)
                self._crowd.shed_one()
                await trio.sleep(ACCEPT_RETRY_SECONDS)

    async def inspect_forever(self) -> None:
        while True:
            if not self._crowd.connections:
                self._arrival = trio.Event()
                await self._arrival.wait()
            await trio.sleep(INSPECT_EVERY_SECONDS)
            now = trio.current_time()
            for connection in list(self._crowd.connections):
                connection.inspect(now)

    async def _serve(self, client: socket.socket, address: object) -> None:
        crowd = self._crowd
        with client:
            try:
                client.setblocking(False)
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
                connection = Connection(client, address, self._app, crowd)
            except OSError:  # the client has left already
                return
            crowd.connections[connection] = None
            self._arrival.set()
            if len(crowd.connections) > limits.MAX_CONNECTIONS:
                crowd.shed_one()
            try:
                await connection.serve()
            finally:
                crowd.connections.pop(connection, None)
                trio.lowlevel.notify_closing(client)
