"""Which web pages may read the gateway's replies."""

import re
from collections.abc import Sequence

from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp

from ..cache.errors import RequestError

_ORIGIN = re.compile(r"(https?)://([a-z0-9_.-]+|\[[0-9a-f:.]+\])(?::([0-9]{1,5}))?/?")
_DEFAULT_PORTS = {"http": "80", "https": "443"}


def parse_origin(text: str) -> str:
    """As a browser writes it. There is no wildcard: any page at all could then read the data."""
    match = _ORIGIN.fullmatch(text.strip().lower())
    if match is None:
        raise RequestError(
            f"{text[:80]!r} is not a web origin; name each one by its scheme, host and port, "
            "such as http://localhost:5173."
        )
    scheme, host, port = match.groups()
    return f"{scheme}://{host}" + ("" if port in (None, _DEFAULT_PORTS[scheme]) else f":{port}")


def shared_with(origins: Sequence[str], app: ASGIApp) -> ASGIApp:
    if not origins:
        return app
    return CORSMiddleware(
        app,
        allow_origins=[parse_origin(origin) for origin in origins],
        allow_methods=("GET", "HEAD"),
        allow_headers=("Cache-Control", "If-None-Match"),
        allow_private_network=True,  # or Chrome keeps a public page away from localhost
        expose_headers=("Age", "Cache-Status", "Content-Crs", "ETag", "Link", "Retry-After"),
    )
