"""Overpass: layers that are tag selectors over the whole planet, read without paging."""

import html
import re
from collections.abc import Mapping
from contextlib import suppress

import msgspec
import trio
from httpx2 import URL

from ...errors import BackendError
from ...features import Features
from ...geojson import features_from
from ...geometry.boxes import Box, Point
from ...layers import Layer
from ...schema import Schema
from ..kinds import Survey
from ..remote.dialect import Offered
from ..remote.paging import UNSELECTED, HeavyError, NoOffsetError, Page, Selection
from ..remote.urls import shown
from ..remote.web import RefusedError, Site
from . import queries
from .elements import Element, feature_of
from .selectors import Selector, parse_layers

MAX_SAMPLE_FEATURES = 500
"""A request without a box for more than this is a request for the whole layer."""
SAMPLE_REACHES_DEGREES = (0.003, 0.1)
ATTRIBUTION = "© OpenStreetMap contributors, ODbL 1.0"

_ID = re.compile(r"(node|way|relation)/([1-9][0-9]{0,14})")
_HEAVY = re.compile(r"timed out|out of memory", re.IGNORECASE)
_ERROR_IN_PAGE = re.compile(r">Error</strong>:([^<]*)")


class _ExhaustedError(HeavyError):
    """The server says that it ran out of time or memory."""


class _Answer(msgspec.Struct):
    elements: list[Element]
    remark: str | None = None


def recognises(url: URL) -> bool:
    return url.path.rstrip("/").endswith("/interpreter")


class OverpassDialect:
    def __init__(self, site: Site) -> None:
        self._layers = site.parameter("layer")
        names = (name.strip() for text in site.parameter("tags") for name in text.split(","))
        self._tags = list(filter(None, names))
        self._site = site.without(("layer", "tags", "data"))

    async def discover(self) -> Mapping[str, Offered]:
        return {
            name: Offered(
                Layer(name, description=f"{each.element_type}{each.filters}. {ATTRIBUTION}"),
                _ElementPager(self._site, name, each),
            )
            for name, each in parse_layers(self._layers).items()
        }

    async def describe(self, layer: str, sample: Survey) -> Schema:
        """Any tag may hold any text, whatever the sample suggests."""
        selector = parse_layers(self._layers)[layer]
        return Schema(
            dict.fromkeys((*selector.keys, "name", *self._tags, *sample.kinds), "string"),
            geometry_type="Point" if selector.element_type == "node" else None,
        )


class _ElementPager:
    def __init__(self, site: Site, name: str, selector: Selector) -> None:
        self._site = site
        self._name = name
        self._selector = selector
        self._cities: list[Point] | None = None

    async def page(
        self,
        box: Box | None,
        limit: int,
        offset: int = 0,
        cursor: str | None = None,
        selection: Selection = UNSELECTED,
    ) -> Page:
        if offset:
            raise NoOffsetError("Overpass cannot page; ask for a smaller box.")
        if box is not None:
            return await self._page(queries.in_box(self._selector, box, limit), limit)
        if limit <= MAX_SAMPLE_FEATURES:
            return await self._sample(limit)
        try:
            return await self._page(queries.anywhere(self._selector, limit), limit)
        except HeavyError as error:
            # As a `HeavyError` it would have the planet searched again, piece by piece.
            raise BackendError(
                f"The layer {self._name!r} is too large for Overpass to list without a box; "
                "ask with a bbox."
            ) from error

    def can_send(self, selection: Selection) -> bool:
        return selection.filter is None and selection.columns is None

    async def count(self, box: Box | None) -> int | None:
        """Counting costs the server as much as answering, and `out N` needs no such check."""
        return None

    async def find(self, feature_id: str) -> Features:
        parts = _ID.fullmatch(feature_id)
        if parts is None or not self._selector.admits(parts[1]):
            return Features.empty()
        return await self._features(queries.by_id(self._selector, parts[1], int(parts[2])))

    async def _sample(self, limit: int) -> Page:
        """From ever more ground, so that only a scarce tag is sought on the whole planet."""
        found: list[bytes] = []
        with suppress(_ExhaustedError):
            if self._cities is None:
                cities = await self._features(queries.SOME_CITIES)
                self._cities = [(x, y) for x, y in cities.anchors.tolist()]
            for degrees in SAMPLE_REACHES_DEGREES if self._cities else ():
                found = await self._ask(queries.near(self._selector, self._cities, degrees, limit))
                if len(found) >= limit:
                    break
            else:
                return await self._page(queries.anywhere(self._selector, limit), limit)
        return Page(found, None, more=True, keyed=True)

    async def _features(self, query: str) -> Features:
        return await trio.to_thread.run_sync(features_from, await self._ask(query))

    async def _page(self, query: str, limit: int) -> Page:
        encoded = await self._ask(query)
        whole = len(encoded) < limit
        return Page(encoded, None, more=not whole, whole=whole, keyed=True)

    async def _ask(self, query: str) -> list[bytes]:
        try:
            reply = await self._site.post(self._site.home, {"data": query}, "application/json")
        except RefusedError as error:
            if said := self._error_in(error.body):
                message = f"Overpass refused the layer {self._name!r}{said}; check its selector."
                raise RefusedError(message, error.code) from error
            raise
        return await trio.to_thread.run_sync(self._features_in, reply.body)

    def _features_in(self, body: bytes) -> list[bytes]:
        try:
            answer = msgspec.json.decode(body, type=_Answer)
        except (ValueError, RecursionError) as error:
            raise HeavyError(
                f"{shown(self._site.home)} sent something other than a complete Overpass answer"
                f"{self._error_in(body)}; check the address, or try again later."
            ) from error
        if answer.remark:
            cause = f"Overpass did not finish its answer{self._site.quoted(answer.remark)}"
            if _HEAVY.search(answer.remark):
                raise _ExhaustedError(f"{cause}; ask for a smaller box, or try again later.")
            raise BackendError(f"{cause}; try again later, or use another server.")
        return [feature_of(element) for element in answer.elements]

    def _error_in(self, body: bytes) -> str:
        """Errors that come before the output has begun are a web page."""
        found = _ERROR_IN_PAGE.search(body.decode(errors="replace"))
        return self._site.quoted(html.unescape(found[1]).strip()) if found else ""
