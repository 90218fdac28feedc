"""Sending no more than a client needs: nothing if it has the reply, gzip if it is far away."""

import gzip
import ipaddress
import re
from collections.abc import Callable
from functools import lru_cache
from typing import TypeVar

import trio
import xxhash
from starlette.requests import Request
from starlette.responses import Response

MAX_HASHED_BYTES_ON_THE_LOOP = 16 << 20
MAX_GZIPPED_BYTES_ON_THE_LOOP = 64 << 10
MIN_GZIPPED_BYTES = 1000
MAX_REMEMBERED_CLIENTS = 64
GZIP_LEVEL = 1  # the higher ones take longer than a LAN needs for the bytes they save

_GZIP_ACCEPTED = re.compile(r"(?:^|,)\s*gzip\s*(?:,|$|;\s*q=(?:1|0\.0*[1-9]))", re.IGNORECASE)

T = TypeVar("T")


async def entity_tag(*parts: bytes | memoryview) -> str:
    """Weak, because replies that mean the same may differ in their encoding and their `cache`."""

    def digest() -> str:
        hashed = xxhash.xxh3_128()  # SHA-256 would take longer than sending the bytes
        for part in parts:
            hashed.update(part)
        return hashed.hexdigest()

    is_large = sum(map(len, parts)) > MAX_HASHED_BYTES_ON_THE_LOOP
    return f'W/"{await _run(digest, in_thread=is_large)}"'


async def delivered(request: Request, response: Response) -> Response:
    """A successful reply, as this request should get it."""
    body, headers = bytes(response.body), response.headers
    if (own_tag := headers.get("ETag")) is None:
        own_tag = headers["ETag"] = await entity_tag(body)
    headers.append("Cache-Control", "no-cache")  # only the peer knows how old the features are
    headers.append("Vary", "Accept-Encoding")
    held = {
        tag.strip().removeprefix("W/")
        for line in request.headers.getlist("If-None-Match")
        for tag in line.split(",")
    }
    if held & {"*", own_tag.removeprefix("W/")}:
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
    if not _GZIP_ACCEPTED.search(request.headers.get("Accept-Encoding", "")):
        return False
    return request.client is not None and not _is_loopback(request.client.host)


@lru_cache(MAX_REMEMBERED_CLIENTS)
def _is_loopback(host: str) -> bool:
    return ipaddress.ip_address(host).is_loopback


async def _run(work: Callable[[], T], *, in_thread: bool) -> T:
    return await trio.to_thread.run_sync(work) if in_thread else work()
