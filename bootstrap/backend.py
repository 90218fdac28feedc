"""Files served as an ordinary feature service, with no cache and no peers."""

import contextlib
import functools
import ipaddress
import os
from collections.abc import AsyncGenerator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import trio
from starlette.types import ASGIApp, Receive, Scope, Send

from ..cache.errors import RequestError
from ..cache.layers import Layer
from ..cache.sources.backend import Backend
from ..cache.sources.files.options import FileOptions
from ..cache.sources.opening import open_service
from ..gateway.app import create_app
from ..gateway.hosts import KnownHosts, parse_host
from ..gateway.http.server import open_gateway
from ..gateway.ogc.writes import TOKEN_VARIABLE, Writes
from .claims import listen_from, require_free
from .settings import FIRST_BACKEND_PORT, gateway_url

if TYPE_CHECKING:
    from ..cache.sources.files.writable import WritablePackage

MIN_TOKEN_CHARACTERS = 16


@dataclass(frozen=True, slots=True)
class ServedFiles:
    url: str
    layers: Mapping[str, Layer]


class _Meter:
    """Counts the requests for features, and holds each up as a distant server would."""

    def __init__(self, delay_seconds: float) -> None:
        self._delay_seconds = delay_seconds
        self._requests = 0

    def status(self) -> dict[str, object]:
        return {"requests": self._requests}

    def around(self, app: ASGIApp) -> ASGIApp:
        async def metered(scope: Scope, receive: Receive, send: Send) -> None:
            if scope["type"] == "http" and "items" in scope["path"].split("/")[3:]:
                self._requests += 1
                await trio.sleep(self._delay_seconds)
            await app(scope, receive, send)

        return metered


@contextlib.asynccontextmanager
async def serve_files(
    files: Sequence[str],
    host: str,
    port: int | None,
    *,
    delay_seconds: float = 0.0,
    options: FileOptions | None = None,
    cors_origins: Sequence[str] = (),
    allowed_hosts: Sequence[str] = (),
    writable: bool = False,
) -> AsyncGenerator[ServedFiles]:
    token = _write_token(host) if writable else None
    names = [host, *map(parse_host, allowed_hosts)]
    require_free(host, port, "--port")
    async with contextlib.AsyncExitStack() as stack:
        package = await _open_writable(files, options) if writable else None
        service = package or await stack.enter_async_context(open_service(files, files=options))
        backend = Backend(service)
        layers = await backend.layers()
        meter = _Meter(delay_seconds)
        app = create_app(
            backend, title="parcelmesh backend", status=meter.status, cors_origins=cors_origins
        )
        app = Writes(package, token, app) if package else app
        listener = functools.partial(open_gateway, KnownHosts(names, meter.around(app)), host)
        bound = await listen_from(stack, listener, host, port, FIRST_BACKEND_PORT)
        yield ServedFiles(gateway_url(host, bound), layers)


async def _open_writable(files: Sequence[str], options: FileOptions | None) -> "WritablePackage":
    from ..cache.sources.files.writable import WritablePackage  # It loads GDAL, which is slow.

    if len(files) != 1 or options not in (None, FileOptions()):
        raise RequestError(
            "--writable takes one GeoPackage as it is; "
            "leave out other files, and the flags for reading them."
        )
    return await trio.to_thread.run_sync(WritablePackage, Path(files[0]))


def _write_token(host: str) -> str | None:
    token = os.environ.get(TOKEN_VARIABLE, "").strip()
    try:
        is_private = ipaddress.ip_address(host).is_loopback
    except ValueError:
        is_private = host == "localhost"
    if is_private and not token:
        return None
    if len(token) < MIN_TOKEN_CHARACTERS or not token.isascii():
        raise RequestError(
            f"Without a good token, anyone who reaches {host} could write; set {TOKEN_VARIABLE} "
            f"to a secret of {MIN_TOKEN_CHARACTERS} or more ASCII characters."
        )
    return token
