"""Finding the layers of an OGC API - Features service, from any address that a user may paste."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple
from urllib.parse import quote

import msgspec
import trio
from httpx2 import URL

from ...errors import BackendError
from ...geometry.boxes import WORLD, Box
from ...layers import Layer
from ..remote.dialect import OtherDialectError
from ..remote.urls import shown
from ..remote.web import Site

JSON = "application/json"
GEOJSON = "application/geo+json"
MAX_CATALOGUE_PAGES = 200

_DATA_RELATIONS = ("data", "http://www.opengis.net/def/rel/ogc/1.0/data")
_ITEMS_PATH = re.compile(r"(.*/collections/[^/]+)/items/?")


class Link(msgspec.Struct):
    href: str | None = None
    rel: str | None = None
    type: str | None = None


class _Document(msgspec.Struct, rename="camel"):
    """A landing page, a list of collections or one collection."""

    id: str | int | None = None
    title: Any = None
    description: Any = None
    item_type: str | None = None
    extent: Any = None
    links: list[Link] | None = None
    collections: "list[_Document] | None" = None


class Collection(NamedTuple):
    layer: Layer
    items: URL
    queryables: URL
    schema: URL
    root: URL
    """Where the landing page should be."""


def href_of(links: Sequence[Link] | None, relations: Sequence[str], *types: str | None) -> str:
    """The link in one of the relations that has the earliest of the media types, or ``""``."""
    for wanted in types:
        for link in links or ():
            media_type = link.type and link.type.partition(";")[0].strip()
            if link.href and link.rel in relations and media_type == wanted:
                return link.href
    return ""


def below(url: URL, segment: str) -> URL:
    """The address one step down. The segment stays one segment, even if it is `..`."""
    text = (
        quote(segment, safe=":", errors="replace") if segment.strip(".") else "%2E" * len(segment)
    )
    path, mark, query = url.raw_path.partition(b"?")
    return url.copy_with(raw_path=path.rstrip(b"/") + b"/" + text.encode() + mark + query)


async def discover(site: Site) -> dict[str, Collection]:
    items = _ITEMS_PATH.fullmatch(str(site.home))
    url, document = await _read(site, URL(items[1]) if items else site.home)
    is_landing = href_of(document.links, _DATA_RELATIONS, JSON, None, "text/html")
    if document.collections is not None:
        found = await _listed(site, url, document)
    elif "/collections/" in url.path or href_of(document.links, ["items"], GEOJSON):
        found = [_collection(site, url, url, document)] if _has_features(document) else []
    elif is_landing:
        href = href_of(document.links, _DATA_RELATIONS, JSON, None)
        listing = (href and site.resolve(url, href)) or below(url, "collections")
        found = await _listed(site, *await _read(site, listing))
    else:
        raise _not_a_service(url)
    if not found:
        raise BackendError(
            f"{shown(url)} has no collection of features; give the address of a service that has."
        )
    return {collection.layer.name: collection for collection in found}


async def _read(site: Site, url: URL) -> tuple[URL, _Document]:
    reply = await site.get(url, JSON)
    try:
        decode = msgspec.json.Decoder(_Document).decode
        return reply.url, await trio.to_thread.run_sync(decode, reply.body)
    except (ValueError, RecursionError) as error:
        raise _not_a_service(url) from error


async def _listed(site: Site, url: URL, document: _Document) -> list[Collection]:
    found: list[Collection] = []
    for _ in range(MAX_CATALOGUE_PAGES):
        if document.collections is None:
            raise _not_a_service(url)
        listing = url.copy_with(query=None)
        for entry in filter(_has_features, document.collections):
            found.append(_collection(site, url, below(listing, str(entry.id)), entry))
        href = href_of(document.links, ["next"], JSON, GEOJSON, None)
        if not href or not document.collections:
            return found
        following = site.resolve(url, href)
        if following is None:
            break
        url, document = await _read(site, following)
    raise BackendError(
        f"The list of collections at {shown(url)} cannot be followed to its end; "
        "give the address of one collection."
    )


def _has_features(entry: _Document) -> bool:
    """Tiles and coverages are collections too, but have no items."""
    if entry.id is None:
        return False
    if entry.item_type is not None:
        return entry.item_type.lower() == "feature"
    return not entry.links or any(link.rel == "items" for link in entry.links)


def _collection(site: Site, base: URL, url: URL, entry: _Document) -> Collection:
    layer = Layer(
        name=str(entry.id),
        title=entry.title if isinstance(entry.title, str) else "",
        description=entry.description if isinstance(entry.description, str) else "",
        extent=_box_of(entry.extent),
    )
    # A server behind a proxy often links to a name that only the proxy knows.
    href = href_of(entry.links, ["items"], GEOJSON)
    items = (href and site.resolve(base, href)) or below(url, "items")
    root = url.copy_with(raw_path=url.raw_path.rpartition(b"/collections/")[0] or b"/")
    return Collection(layer, items, below(url, "queryables"), below(url, "schema"), root)


def _box_of(extent: Any) -> Box | None:
    try:
        numbers = [float(number) for number in extent["spatial"]["bbox"][0]]
        half = len(numbers) // 2
        box = Box(*numbers[:2], *numbers[half : half + 2])
    except (TypeError, ValueError, LookupError):
        return None
    if box.west > box.east:
        box = box._replace(west=WORLD.west, east=WORLD.east)
    return box.within(WORLD) if box.south <= box.north and box.meets(WORLD) else None


def _not_a_service(url: URL) -> OtherDialectError:
    return OtherDialectError(
        f"{shown(url)} is not an OGC API - Features service; give the address of its landing "
        "page, of its /collections or of one collection."
    )
