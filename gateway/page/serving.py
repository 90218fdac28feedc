"""Serving the map page at `/`, its files under `/page/`, and its feed at `/view`."""

import importlib
from collections.abc import Awaitable, Callable
from pathlib import Path

import trio
from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ...cache.errors import NotFoundError
from ...cache.geometry.boxes import WORLD, bounding, parse_bbox, region_of
from ..delivery import delivered
from ..replies import failure_reply, json_reply
from .view import Sight, View

Feed = Callable[[Sight], Awaitable[View]]

FILES_PATH = "/page/"
BASE_MAP_ORIGIN = "https://tile.openstreetmap.org"
POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; img-src 'self'"
)
BASE_MAP_POLICY = f"{POLICY} data: {BASE_MAP_ORIGIN}"  # Leaflet drops a tile by an inline image

_MEDIA_TYPES = {".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_STATIC = Path(__file__).with_name("static")
_JAVA_ACCEPTS = "text/html, image/gif, image/jpeg"  # sent for a program that names no type


def with_page(feed: Feed, app: ASGIApp) -> ASGIApp:
    """All other requests go on to `app`, as do those for `/` that are not a browser's."""

    async def dispatch(scope: Scope, receive: Receive, send: Send) -> None:
        path = scope["path"]
        is_ours = path in ("/", "/view") or path.startswith(FILES_PATH)
        if not is_ours or scope["method"] not in ("GET", "HEAD"):
            return await app(scope, receive, send)
        request = Request(scope)
        if path == "/" and not _wants_page(request):
            return await app(scope, receive, _varying_by_accept(send))
        try:
            response = await delivered(request, await _reply_to(request, feed))
        except Exception as failure:
            response = failure_reply(failure)
        response.headers["X-Content-Type-Options"] = "nosniff"
        return await response(scope, receive, send)

    return dispatch


async def _reply_to(request: Request, feed: Feed) -> Response:
    path, parameters = request.scope["path"], request.query_params
    if path == "/view":
        region = region_of(parse_bbox(parameters["bbox"])) if "bbox" in parameters else ()
        sight = Sight(parameters.get("layer", ""), bounding(region or [WORLD]))
        return json_reply(await feed(sight))
    if path == "/":
        headers = {
            "Content-Security-Policy": BASE_MAP_POLICY if "basemap" in parameters else POLICY,
            "Cross-Origin-Opener-Policy": "same-origin",
            "Referrer-Policy": "strict-origin",
            "Vary": "Accept",
        }
        page = await trio.Path(_STATIC / "index.html").read_bytes()
        return Response(page, headers=headers, media_type="text/html")
    return await trio.to_thread.run_sync(_file_reply, path.removeprefix(FILES_PATH))


def _file_reply(name: str) -> Response:
    """The name is looked up and never joined to a path, so it cannot lead out of the folder."""
    leaflet = Path(importlib.import_module("xstatic.pkg.leaflet").BASE_DIR)
    files = {file.name: file for file in _STATIC.iterdir() if file.suffix in _MEDIA_TYPES}
    files |= {"leaflet.js": leaflet / "leaflet-src.esm.js", "leaflet.css": leaflet / "leaflet.css"}
    if name not in files:
        raise NotFoundError("The page has no such file; reload it.")
    return Response(files[name].read_bytes(), media_type=_MEDIA_TYPES[files[name].suffix])


def _wants_page(request: Request) -> bool:
    """A browser names HTML first, and JSON not at all."""
    accepted = request.headers.get("Accept", "").lower()
    return (
        accepted.partition(",")[0].strip() == "text/html"
        and "json" not in accepted
        and not accepted.startswith(_JAVA_ACCEPTS)
        and "f" not in request.query_params
    )


def _varying_by_accept(send: Send) -> Send:
    async def marking(message: Message) -> None:
        if message["type"] == "http.response.start":
            MutableHeaders(scope=message).add_vary_header("Accept")
        await send(message)

    return marking
