"""The line between the demo's peers and their back-end."""

import os
from contextlib import suppress
from typing import Any

import trio
from httpx2 import URL

from ...bootstrap.settings import LOOPBACK, gateway_url

MAX_CONNECTIONS = 512


class Uplink:
    """Relays TCP. A cut breaks every connection and refuses new ones."""

    def __init__(self, backend_url: str) -> None:
        self.is_cut = False
        self._backend_port = URL(backend_url).port or 0
        self._room = trio.Semaphore(MAX_CONNECTIONS)
        self._relaying = trio.CancelScope()
        self._restored = trio.Event()

    async def run(self, task_status: trio.TaskStatus[str] = trio.TASK_STATUS_IGNORED) -> None:
        """Starts with the URL that leads through it."""
        port = 0
        while True:
            with trio.socket.socket() as socket:
                if os.name == "posix":  # on Windows this option would take a port that is in use
                    socket.setsockopt(trio.socket.SOL_SOCKET, trio.socket.SO_REUSEADDR, 1)
                await socket.bind((LOOPBACK, port))  # which keeps the port while nothing listens
                while self.is_cut:
                    self._restored = trio.Event()
                    await self._restored.wait()
                socket.listen(MAX_CONNECTIONS)
                if not port:
                    address: Any = socket.getsockname()
                    port = address[1]
                    task_status.started(gateway_url(LOOPBACK, port))
                with trio.CancelScope() as self._relaying:
                    await trio.serve_listeners(self._relay, [trio.SocketListener(socket)])

    def cut(self) -> None:
        self.is_cut = True
        self._relaying.cancel()

    def restore(self) -> None:
        self.is_cut = False
        self._restored.set()

    async def _relay(self, peer: trio.SocketStream) -> None:
        if not self._room.value:
            return
        with suppress(OSError):
            async with (
                self._room,
                await trio.open_tcp_stream(LOOPBACK, self._backend_port) as backend,
                trio.open_nursery() as both,
            ):
                both.start_soon(_pour, peer, backend, both.cancel_scope)
                both.start_soon(_pour, backend, peer, both.cancel_scope)


async def _pour(source: trio.SocketStream, sink: trio.SocketStream, both: trio.CancelScope) -> None:
    with suppress(trio.BrokenResourceError):
        async for chunk in source:
            await sink.send_all(chunk)
    both.cancel()
