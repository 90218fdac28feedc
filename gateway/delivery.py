"""Sending no more than a client needs: nothing if it has the reply, gzip if it is far away."""

import gzip
import hashlib
import ipaddress
import re
from collections.abc import Callable
from typing import TypeVar

import trio
from starlette.requests import Request
from starlette.responses import Response

MAX_HASHED_BYTES_ON_THE_LOOP = 2 << 20
MAX_GZIPPED_BYTES_ON_THE_LOOP = 64 << 10
MIN_GZIPPED_BYTES = 1000
GZIP_LEVEL = 1  # the higher ones take longer than a LAN needs for the bytes they save

_GZIP_ACCEPTED = re.compile(r"(?:^|,)\s*gzip\s*(?:,|$|;\s*q=(?:1|0\.0*[1-9]))", re.IGNORECASE)

T = TypeVar("T")


async def entity_tag(*parts: bytes) -> str:
    """Weak, because replies that mean the same may differ in their encoding and their `cache`."""

    def digest() -> str:
        hashed = hashlib.sha256()
        for part in parts:
            hashed.update(part)
        return hashed.hexdigest()[:32]

    is_large = sum(map(len, parts)) > MAX_HASHED_BYTES_ON_THE_LOOP
    return f'W/"{await _run(digest, in_thread=is_large)}"'


async def delivered(request: Request, response: Response) -> Response:
    """A successful reply, as this request should get it."""
    body, headers = bytes(response.body), response.headers
    if "ETag" not in headers:
        headers["ETag"] = await entity_tag(body)
    headers["Cache-Control"] = "no-cache"  # only the peer knows how old the features are
    headers["Vary"] = "Accept-Encoding"
    held = {
        tag.strip().removeprefix("W/")
        for line in request.headers.getlist("If-None-Match")
        for tag in line.split(",")
    }
    if held & {"*", headers["ETag"].removeprefix("W/")}:
        del headers["Content-Length"], headers["Content-Type"]
        return Response(status_code=304, headers=headers)
    if len(body) >= MIN_GZIPPED_BYTES and _wants_gzip(request):
        is_large = len(body) > MAX_GZIPPED_BYTES_ON_THE_LOOP
        packed = await _run(lambda: gzip.compress(body, GZIP_LEVEL, mtime=0), in_thread=is_large)
        del headers["Content-Length"]
        return Response(packed, headers={**headers, "Content-Encoding": "gzip"})
    return response


def _wants_gzip(request: Request) -> bool:
    """On loopback, packing and unpacking only cost time."""
    if request.client is None or ipaddress.ip_address(request.client.host).is_loopback:
        return False
    return _GZIP_ACCEPTED.search(request.headers.get("Accept-Encoding", "")) is not None


async def _run(work: Callable[[], T], *, in_thread: bool) -> T:
    return await trio.to_thread.run_sync(work) if in_thread else work()
