"""OGC API - Features: its layers, and their pages."""

from collections.abc import Mapping
from typing import Any, TypeVar
from urllib.parse import urlencode

import msgspec
import trio
from httpx2 import URL

from ...errors import BackendError
from ...features import Features
from ...filters.writing import write_text
from ...geojson import features_from
from ...geometry.boxes import Box
from ...schema import Schema
from ..kinds import Survey
from ..remote.decoding import decoded_json
from ..remote.dialect import Offered
from ..remote.paging import UNSELECTED, HeavyError, Page, Selection
from ..remote.urls import shown, with_parameters
from ..remote.web import RefusedError, Reply, Site
from .discovery import GEOJSON, JSON, Collection, Link, below, discover, href_of
from .schema import Offer, read_columns, read_offers, schema_from

PAGE_SIZES = (5000, 2000, 1000, 500, 200, 100, 50, 20, 10)
"""The limits to fall back on, in features, when a server refuses a larger one."""
MAX_SELECTION_BYTES = 3500
"""In a URL. Gunicorn refuses a request line of over 4,094 bytes."""

_ACCEPT = f"{GEOJSON}, {JSON};q=0.9"
_TOO_MUCH = (400, 413, 422)
_NO_SUCH_FEATURE = (400, 404, 410, 422)
_VIEW_PARAMETERS = ("f", "limit", "offset", "startindex", "cursor", "bbox", "bbox-crs", "crs")
"""They describe the page that the user happened to copy the address from, not the service."""
_SELECTING_PARAMETERS = ("filter", "filter-lang", "properties")

T = TypeVar("T")


class _Items(msgspec.Struct, rename="camel"):
    features: list[msgspec.Raw]
    number_matched: Any = None
    number_returned: Any = None
    links: list[Link] | None = None
    exceeded_transfer_limit: Any = None
    properties: Any = None
    error: Any = None
    remark: Any = None
    """As from ArcGIS or Overpass behind the server: what came before the failure is not all."""

    @property
    def is_flagged(self) -> bool:
        match self.properties:
            case {"exceededTransferLimit": True}:
                return True
            case _:
                return self.exceeded_transfer_limit is True


class OgcDialect:
    def __init__(self, site: Site) -> None:
        self._site = site.without(_VIEW_PARAMETERS)
        self._collections: Mapping[str, Collection] = {}
        self._offers: Mapping[str, Offer] = {}

    async def discover(self) -> Mapping[str, Offered]:
        self._collections = await discover(self._site)
        return {
            name: Offered(collection.layer, _ItemsPager(self._site, collection.items))
            for name, collection in self._collections.items()
        }

    async def describe(self, layer: str, sample: Survey) -> Schema:
        collection = self._collections[layer]
        queryables = await read_columns(self._site, collection.queryables)
        returnables = await read_columns(self._site, collection.schema)
        return schema_from(queryables, returnables, sample, await self._offer_for(layer))

    async def _offer_for(self, layer: str) -> Offer:
        collection = self._collections[layer]
        # Our selection would replace the one that makes the layer what it is.
        if self._site.always_sends(_SELECTING_PARAMETERS) or any(
            name in collection.items.params for name in _SELECTING_PARAMETERS
        ):
            return Offer()
        if not self._offers:
            self._offers = await read_offers(self._site, collection.root, list(self._collections))
        return self._offers[layer]


class _ItemsPager:
    def __init__(self, site: Site, items: URL) -> None:
        self._site = site
        self._items = items
        self._largest_limit: int | None = None

    async def page(
        self,
        box: Box | None,
        limit: int,
        offset: int = 0,
        cursor: str | None = None,
        selection: Selection = UNSELECTED,
    ) -> Page:
        if cursor is not None:
            return await self._read(URL(cursor))
        wanted = limit = min(limit, self._largest_limit or limit)
        while True:
            try:
                page = await self._read(self._url_of(box, limit, offset, selection))
            except RefusedError as error:
                # The standard says to clamp a limit that is too large, but some servers refuse it.
                smaller = [size for size in PAGE_SIZES if size < limit]
                if offset or error.code not in _TOO_MUCH or not smaller:
                    raise
                if limit == wanted and selection != UNSELECTED:
                    # If the selection is at fault, this says so without a try for each size.
                    await self._read(self._url_of(box, 1, 0, selection))
                limit = smaller[0]
            else:
                if limit < wanted:
                    self._largest_limit = limit
                return page

    def can_send(self, selection: Selection) -> bool:
        # The list of columns has no way to escape a name.
        if any("," in name or name != name.strip() or not name for name in selection.columns or ()):
            return False
        try:
            return len(urlencode(_parameters_of(selection))) <= MAX_SELECTION_BYTES
        except ValueError:
            return False

    async def count(self, box: Box | None) -> int | None:
        page = await self.page(box, 1)
        if page.matched == len(page.encoded) == 1:
            # Some servers pass off the length of the page as a count.
            page = await self.page(box, 2)
            return 1 if page.matched == len(page.encoded) == 1 and not page.more else None
        is_empty = page.matched == 0 and not page.encoded and not page.more
        return page.matched if is_empty or (page.matched or 0) > len(page.encoded) else None

    async def find(self, feature_id: str) -> Features:
        try:
            reply = await self._site.get(below(self._items, feature_id), _ACCEPT)
        except RefusedError as error:
            if error.code in _NO_SUCH_FEATURE:
                return Features.empty()
            raise
        return await trio.to_thread.run_sync(self._feature_in, reply)

    def _url_of(self, box: Box | None, limit: int, offset: int, selection: Selection) -> URL:
        parameters: dict[str, str | int] = {"limit": limit, **_parameters_of(selection)}
        if box is not None:
            parameters["bbox"] = ",".join(f"{degrees:.9f}" for degrees in box)
        if offset:
            parameters["offset"] = offset
        return with_parameters(self._items, parameters)

    async def _read(self, url: URL) -> Page:
        return await trio.to_thread.run_sync(self._page_in, await self._site.get(url, _ACCEPT))

    def _page_in(self, reply: Reply) -> Page:
        items = self._decoded(reply, _Items)
        promised = items.number_returned if isinstance(items.number_returned, int) else 0
        if items.remark:
            raise HeavyError(
                f"{shown(reply.url)} gave up part way{self._site.quoted(str(items.remark))}; "
                "try again later, or tell its publisher."
            )
        if promised > len(items.features) or items.error:
            raise self._not_features(reply)
        href = href_of(items.links, ["next"], GEOJSON, JSON, None)
        following = href and self._site.resolve(reply.url, href)
        return Page(
            encoded=[bytes(feature) for feature in items.features],
            matched=items.number_matched if isinstance(items.number_matched, int) else None,
            more=items.is_flagged or any(link.rel == "next" for link in items.links or ()),
            cursor=str(following) if following else None,
        )

    def _feature_in(self, reply: Reply) -> Features:
        members = self._decoded(reply, dict[str, msgspec.Raw])
        if "geometry" not in members and "properties" not in members:
            raise self._not_features(reply)
        return features_from([msgspec.json.encode(members)])

    def _decoded(self, reply: Reply, kind: type[T]) -> T:
        try:
            return decoded_json(reply.body, kind)
        except (ValueError, RecursionError) as error:
            raise self._not_features(reply) from error

    def _not_features(self, reply: Reply) -> BackendError:
        # An error page or half a document under status 200 is how some servers give up.
        return HeavyError(
            f"{shown(reply.url)} sent something other than complete GeoJSON features"
            f"{self._site.complaint_in(reply.body)}; try again later, or tell its publisher."
        )


def _parameters_of(selection: Selection) -> dict[str, str]:
    """CQL2 text is the default language, and pygeoapi refuses to hear it named."""
    parameters: dict[str, str] = {}
    if selection.filter is not None:
        parameters["filter"] = write_text(selection.filter)
    if selection.columns is not None:
        parameters["properties"] = ",".join(selection.columns)
    if selection.order:
        parameters["sortby"] = ",".join(selection.order)
    return parameters
