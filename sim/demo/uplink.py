"""The line between the demo's peers and their back-end."""

import contextlib
from typing import Any

import trio
from httpx2 import URL

from ...bootstrap.settings import LOOPBACK, gateway_url

MAX_CONNECTIONS = 512


class Uplink:
    """Relays TCP. While it is cut, every connection breaks, and the back-end hears nothing."""

    def __init__(self, backend_url: str) -> None:
        self.is_cut = False
        self._backend_port = URL(backend_url).port or 0
        self._connections: set[trio.CancelScope] = set()

    async def start(self, nursery: trio.Nursery) -> str:
        """Returns the URL that leads through it."""
        listeners = await trio.open_tcp_listeners(0, host=LOOPBACK)
        await nursery.start(trio.serve_listeners, self._relay, listeners)
        address: Any = listeners[0].socket.getsockname()
        return gateway_url(LOOPBACK, address[1])

    def cut(self) -> None:
        self.is_cut = True
        for connection in self._connections:
            connection.cancel()

    def restore(self) -> None:
        self.is_cut = False

    async def _relay(self, peer: trio.SocketStream) -> None:
        if self.is_cut or len(self._connections) >= MAX_CONNECTIONS:
            return
        with trio.CancelScope() as scope, contextlib.suppress(OSError):
            self._connections.add(scope)
            try:
                backend = await trio.open_tcp_stream(LOOPBACK, self._backend_port)
                async with backend, trio.open_nursery() as nursery:
                    nursery.start_soon(_pour, peer, backend, scope)
                    nursery.start_soon(_pour, backend, peer, scope)
            finally:
                self._connections.remove(scope)


async def _pour(source: trio.SocketStream, sink: trio.SocketStream, both: trio.CancelScope) -> None:
    with contextlib.suppress(trio.BrokenResourceError):
        async for chunk in source:
            await sink.send_all(chunk)
    both.cancel()
