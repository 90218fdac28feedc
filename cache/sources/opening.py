"""From what a user typed to a service."""

from collections.abc import AsyncGenerator, Sequence
from contextlib import asynccontextmanager
from pathlib import Path

import httpx2
import trio

from ..errors import RequestError
from .arcgis import dialect as arcgis
from .files.options import FileOptions
from .files.service import read_files
from .ogc.dialect import OgcDialect
from .overpass import dialect as overpass
from .remote.connecting import open_client
from .remote.credentials import NO_CREDENTIALS, Credentials, split_credentials
from .remote.dialect import Dialect
from .remote.pacing import LocalPacer, Pace, Pacer
from .remote.service import RemoteService
from .remote.urls import parse_url
from .remote.web import Site
from .service import Service
from .wfs import dialect as wfs


def is_url(text: str) -> bool:
    return text.strip().lower().startswith(("http://", "https://"))


def usual_pace(url: httpx2.URL) -> Pace:
    """Public Overpass servers allot few slots to an address, which a whole LAN shares."""
    return Pace(concurrency=1) if overpass.recognises(url) else Pace()


def remote_service(
    client: httpx2.AsyncClient,
    url: httpx2.URL,
    credentials: Credentials = NO_CREDENTIALS,
    pacer: Pacer | None = None,
) -> RemoteService:
    site = Site(client, url, credentials, pacer or LocalPacer(usual_pace(url)))
    return RemoteService(_dialects_for(url, site))


def _dialects_for(url: httpx2.URL, site: Site) -> list[Dialect]:
    if overpass.recognises(url):
        return [overpass.OverpassDialect(site)]
    if arcgis.recognises(url):
        return [arcgis.ArcgisDialect(site)]
    # A path that ends in /wfs is only a custom, and some OGC API services have it too.
    if wfs.recognises(url):
        return [wfs.WfsDialect(site), OgcDialect(site)]
    return [OgcDialect(site), wfs.WfsDialect(site)]


@asynccontextmanager
async def open_service(
    locations: Sequence[str],
    *,
    files: FileOptions | None = None,
    credentials: Credentials = NO_CREDENTIALS,
    authority: Path | None = None,
    pacer: Pacer | None = None,
) -> AsyncGenerator[Service]:
    """Open one URL, or some files. Files are read now; a URL is not contacted until it is used."""
    if len(locations) == 1 and is_url(locations[0]):
        url, in_url = split_credentials(parse_url(locations[0]))
        credentials = in_url.over(credentials)
        async with open_client(credentials, authority) as client:
            yield remote_service(client, url, credentials, pacer)
    elif locations and not any(map(is_url, locations)):
        paths, options = [Path(location) for location in locations], files or FileOptions()
        yield await trio.to_thread.run_sync(read_files, paths, options, abandon_on_cancel=True)
    else:
        raise RequestError("A back-end is one URL, or one or more files; give one or the other.")
