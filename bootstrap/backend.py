"""Files served as an ordinary feature service, with no cache and no peers."""

import contextlib
import functools
from collections.abc import AsyncGenerator, Mapping, Sequence
from dataclasses import dataclass

import trio
from starlette.types import ASGIApp, Receive, Scope, Send

from ..cache.layers import Layer
from ..cache.sources.backend import Backend
from ..cache.sources.files.options import FileOptions
from ..cache.sources.opening import open_service
from ..gateway.app import create_app
from ..gateway.server import open_gateway
from .claims import listen_from, require_free
from .settings import FIRST_BACKEND_PORT, gateway_url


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
) -> AsyncGenerator[ServedFiles]:
    require_free(host, port, "--port")
    async with contextlib.AsyncExitStack() as stack:
        backend = Backend(await stack.enter_async_context(open_service(files, files=options)))
        layers = await backend.layers()
        meter = _Meter(delay_seconds)
        app = create_app(
            backend, title="parcelmesh backend", status=meter.status, cors_origins=cors_origins
        )
        listener = functools.partial(open_gateway, meter.around(app), host)
        bound = await listen_from(stack, listener, host, port, FIRST_BACKEND_PORT)
        yield ServedFiles(gateway_url(host, bound), layers)
