"""Which names the gateway answers to.

A web page can point a name of its own at this machine (DNS rebinding), and the browser then lets
it read the replies. That name still shows in `Host`.
"""

import ipaddress
import re
import socket
from collections.abc import Iterable

import trio
from starlette.types import ASGIApp, Receive, Scope, Send

from ..cache.errors import RequestError
from .ogc.parameters import MAX_ECHO_CHARACTERS
from .replies import error_reply

MAX_LOOKUP_SECONDS = 2

_HOST = re.compile(r"([a-z0-9_.-]{1,254}|\[[0-9a-f:.]{2,45}(?:%[\w.-]{1,64})?\])(?::[0-9]{0,5})?")


def parse_host(text: str) -> str:
    """Any port is dropped. There is no wildcard."""
    if (name := _name_in(text.strip())) is None:
        raise RequestError(
            f"{text[:MAX_ECHO_CHARACTERS]!r} is not a host name; give --allow-host each name "
            "by itself, in ASCII, such as maps.example.org."
        )
    return name


class KnownHosts:
    """An ASGI application that leaves requests for this machine, or for `names`, to `app`."""

    def __init__(self, names: Iterable[str], app: ASGIApp) -> None:
        own = socket.gethostname().lower()
        self._short = own.partition(".")[0]
        given = ("localhost", own, self._short, f"{self._short}.local", *names)
        self._names = {name for name in map(_name_in, given) if name}
        self._app = app
        self._lookup = trio.Lock()
        self._has_looked_up = False
        self._last_passed = b""

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        host = dict(scope["headers"]).get(b"host")  # a browser always sends one
        if host and host != self._last_passed:
            text = host.decode("latin-1")
            name = _name_in(text)
            if name is None or not await self._is_known(name):
                sentence = (
                    f"The gateway does not answer to {(name or text)[:MAX_ECHO_CHARACTERS]!r}; "
                    "use its IP address, or start it with --allow-host and that name."
                )
                return await error_reply(403, sentence)(scope, receive, send)
            self._last_passed = host
        return await self._app(scope, receive, send)

    async def _is_known(self, name: str) -> bool:
        if name in self._names or name.endswith(".localhost") or _is_address(name):
            return True
        if name.startswith(f"{self._short}."):
            await self._learn_full_name()
        return name in self._names

    async def _learn_full_name(self) -> None:
        """Only once a client may be using it, because the resolver can take long."""
        async with self._lookup:
            if not self._has_looked_up:
                with trio.move_on_after(MAX_LOOKUP_SECONDS):
                    full = await trio.to_thread.run_sync(socket.getfqdn, abandon_on_cancel=True)
                    self._names.add(full.lower())
                self._has_looked_up = True


def _name_in(host: str) -> str | None:
    match = _HOST.fullmatch(host.lower())
    return match[1].removesuffix(".") if match else None


def _is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name.strip("[]"))
    except ValueError:
        return False
    return True
