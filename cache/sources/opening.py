"""From what a user typed to a service."""

from collections.abc import AsyncGenerator, Sequence
from contextlib import asynccontextmanager
from pathlib import Path

import httpx2
import trio

from ..errors import RequestError
from .files.service import read_files
from .ogc.dialect import OgcDialect
from .remote.service import RemoteService
from .remote.web import Site, parse_url
from .service import Service


def is_url(text: str) -> bool:
    return text.strip().lower().startswith(("http://", "https://"))


def remote_service(client: httpx2.AsyncClient, url: httpx2.URL) -> RemoteService:
    return RemoteService([OgcDialect(Site(client, url))])


@asynccontextmanager
async def open_service(locations: Sequence[str]) -> AsyncGenerator[Service]:
    """Open one URL, or some files. Files are read now; a URL is not contacted until it is used."""
    if len(locations) == 1 and is_url(locations[0]):
        url = parse_url(locations[0])
        async with httpx2.AsyncClient() as client:
            yield remote_service(client, url)
    elif locations and not any(map(is_url, locations)):
        paths = [Path(location) for location in locations]
        yield await trio.to_thread.run_sync(read_files, paths, abandon_on_cancel=True)
    else:
        raise RequestError("A back-end is one URL, or one or more files; give one or the other.")
