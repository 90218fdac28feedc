"""Create, replace and delete, in the shapes of OGC API - Features Part 4."""

from dataclasses import dataclass
from typing import Protocol
from urllib.parse import unquote

from starlette.requests import Request
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from ...cache.errors import RequestError
from ..actions import bears_token, read_body, routing_path
from ..replies import error_reply, failure_reply
from .crs import CRS84
from .documents import GEOJSON, JSON, layer_path

MAX_FEATURE_BYTES = 8 << 20
TOKEN_VARIABLE = "PARCELMESH_WRITE_TOKEN"


class Writable(Protocol):
    def takes_writes(self, layer: str) -> bool: ...

    async def write(self, layer: str, feature_id: str | None, body: bytes | None) -> int:
        """With no id it creates, and with no body it deletes. Returns the id."""
        ...


@dataclass(frozen=True, slots=True)
class Writes:
    """An ASGI application that leaves all other requests to `app`."""

    target: Writable
    token: str | None
    app: ASGIApp

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        response = (
            await self._reply_to(Request(scope, receive)) if scope["type"] == "http" else None
        )
        await (response or self.app)(scope, receive, send)

    async def _reply_to(self, request: Request) -> Response | None:
        match [unquote(segment) for segment in routing_path(request.scope).split("/")]:
            case ["", "collections", layer, "items"]:
                feature_id, methods = None, ("POST",)
            case ["", "collections", layer, "items", feature_id]:
                methods = ("PUT", "DELETE")
            case _:
                return None
        if request.method in methods:
            try:
                return self._refusal(request) or await self._write(request, layer, feature_id)
            except Exception as failure:
                return failure_reply(failure)
        is_preflight = request.method == "OPTIONS" and "Origin" in request.headers
        if request.method in ("GET", "HEAD") or is_preflight or not self.target.takes_writes(layer):
            return None
        allow = {"Allow": ", ".join(("GET", "HEAD", "OPTIONS", *methods))}
        if request.method == "OPTIONS":
            return Response(headers=allow)
        return error_reply(405, f"That method is not offered; use {' or '.join(methods)}.", allow)

    def _refusal(self, request: Request) -> Response | None:
        headers = request.headers
        if "Origin" in headers:  # Browsers send it with every write, to their own origin too.
            return error_reply(403, "A web page may not write here; use a GIS or a script.")
        if self.token is not None and not bears_token(request, self.token):
            return error_reply(
                401,
                f"Writing needs the server's {TOKEN_VARIABLE}; send 'Authorization: Bearer TOKEN'.",
                {"WWW-Authenticate": "Bearer"},
            )
        media_type = headers.get("Content-Type", "").partition(";")[0].strip().lower()
        if request.method != "DELETE" and media_type not in (GEOJSON, JSON):
            return error_reply(415, f"The body must be GeoJSON; send 'Content-Type: {GEOJSON}'.")
        return None

    async def _write(self, request: Request, layer: str, feature_id: str | None) -> Response:
        if request.headers.get("Content-Crs", CRS84).strip("<>") != CRS84:
            raise RequestError("Writes are in longitude and latitude; leave Content-Crs out.")
        if any(name in request.headers for name in ("If-Match", "If-Unmodified-Since")):
            raise RequestError("Writes cannot be made conditional; leave the condition out.")
        body = None if request.method == "DELETE" else await read_body(request, MAX_FEATURE_BYTES)
        key = await self.target.write(layer, feature_id, body)
        if feature_id is not None:
            return Response(status_code=204)
        location = f"{str(request.base_url).rstrip('/')}{layer_path(layer)}/items/{key}"
        return Response(status_code=201, headers={"Location": location})
