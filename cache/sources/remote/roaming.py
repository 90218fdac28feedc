"""Ending the connections that a change of this machine's address has left hanging.

The system keeps such a connection open and reports no error, so a request on it would wait out its
whole time. Once it is shut, the request fails at once, and its next attempt connects afresh.
"""

import contextlib
import errno
import socket
from collections.abc import Generator, Mapping
from typing import Any

import httpx2
import trio

from ...timing.beats import sleep_to_beat

CHECK_SECONDS = 0.5  # no portable event says that an address has gone
_CONNECTED = "connection.connect_tcp.complete"


@contextlib.contextmanager
def following_moves(client: httpx2.AsyncClient) -> Generator[None]:
    watches: set[trio.CancelScope] = set()

    async def watch(connection: trio.socket.SocketType, scope: trio.CancelScope) -> None:
        with scope, contextlib.suppress(OSError):  # as from a connection that has been closed
            while _is_ours(connection.family, connection.getsockname()):
                await sleep_to_beat(CHECK_SECONDS)
            connection.shutdown(socket.SHUT_RDWR)
        watches.remove(scope)

    async def on_event(name: str, details: Mapping[str, Any]) -> None:
        if name == _CONNECTED:
            watches.add(scope := trio.CancelScope())
            # A connection outlives its request, and a nursery would wrap the caller's errors.
            connection = details["return_value"].get_extra_info("socket")
            trio.lowlevel.spawn_system_task(watch, connection, scope)

    async def on_request(request: httpx2.Request) -> None:
        request.extensions["trace"] = on_event

    client.event_hooks["request"].append(on_request)
    try:
        yield
    finally:
        for scope in watches:
            scope.cancel()


def _is_ours(family: int, address: tuple[Any, ...]) -> bool:
    try:
        with socket.socket(family, socket.SOCK_DGRAM) as trial:
            trial.bind((address[0], 0, *address[2:]))
    except OSError as error:
        return error.errno != errno.EADDRNOTAVAIL
    return True
