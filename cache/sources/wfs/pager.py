"""The pages of one feature type."""

import math
from contextlib import suppress
from functools import partial
from http import HTTPStatus
from urllib.parse import urlencode

import msgspec
import trio

from ...errors import BackendError
from ...features import Features
from ...geojson import features_from, tight
from ...geometry.boxes import Box
from ..remote.paging import UNSELECTED, NoOffsetError, Page, Selection
from ..remote.web import RefusedError
from .capabilities import Capabilities, FeatureType
from .columns import Columns, columns_in
from .endpoint import Endpoint, Parameters, UnreadableError, document_in
from .fes import PLAIN_NAME, can_write, write_test
from .probing import Manner, probe_boxes, probe_replies
from .queries import Queries, flipped
from .replies import hits_in
from .systems import System, positions_in

MAX_SELECTION_BYTES = 6000
"""In a URL. Tomcat and nginx refuse a request line of over 8 KiB."""
MAX_COUNTED_SQUARE_DEGREES = 100.0
"""Once projected, a larger box has bounds that hold far more than it does."""

_NO_SUCH_FEATURE = (HTTPStatus.BAD_REQUEST, HTTPStatus.NOT_FOUND)


class WfsPager:
    def __init__(self, endpoint: Endpoint, offer: Capabilities, feature_type: FeatureType) -> None:
        self._endpoint = endpoint
        self._offer = offer
        self._type = feature_type
        self._learning = trio.Lock()
        self._learnt: tuple[Queries, Manner] | None = None
        self._sends_north_first: dict[bool, bool] = {}
        """By whether the box is inside a filter."""
        self._longest_page = 0
        self._highest_count = 0

    async def columns(self) -> Columns:
        return (await self._learn())[0].columns

    async def page(
        self,
        box: Box | None,
        limit: int,
        offset: int = 0,
        cursor: str | None = None,
        selection: Selection = UNSELECTED,
    ) -> Page:
        if offset and not self._offer.pages:
            raise NoOffsetError(f"{self._endpoint.name} cannot page; ask for a smaller box.")
        queries, manner = await self._learn()
        matching = await self._matching(queries, manner, box, selection)
        if matching is None:
            return Page([], 0, more=False, whole=True)
        cap = self._offer.page_cap
        limit = min(limit, cap or limit)
        parameters = {**matching, **queries.arranging(selection), queries.version.limit: limit}
        if offset:
            parameters["STARTINDEX"] = offset
        page = await _read(queries, manner, parameters, selection)
        length, matched = len(page.encoded), page.matched
        if matched is None and not offset and length >= max(1, self._longest_page):
            matched = await self._recount(queries, matching, length)
        self._longest_page = max(self._longest_page, length)
        widened = queries.system.is_converted
        if matched is None or matched == cap:  # Servers cap their counts along with their pages.
            return Page(page.encoded, None, page.more or length >= limit, widened=widened)
        more = page.more or offset + length < matched
        self._highest_count = max(self._highest_count, matched)
        return Page(page.encoded, matched, more, widened=widened)

    def can_send(self, selection: Selection) -> bool:
        names, test = [*(selection.columns or ()), *selection.order], selection.filter
        if not all(map(PLAIN_NAME.fullmatch, names)):
            return False
        if test is not None and not can_write(test, self._offer.operators):
            return False
        text = "" if test is None else write_test(test, self._offer.version)
        return len(urlencode({"": text + ",".join(names)})) <= MAX_SELECTION_BYTES

    async def count(self, box: Box | None) -> int | None:
        queries, manner = await self._learn()
        if box and queries.system.is_converted and box.area > MAX_COUNTED_SQUARE_DEGREES:
            return None
        matching = await self._matching(queries, manner, box, UNSELECTED)
        if matching is None:
            return 0
        if box is not None and matching == queries.matching(None):
            return None  # It would include the features without geometry.
        return await self._hits(queries, matching)

    async def find(self, feature_id: str) -> Features:
        if self._endpoint.own_filter or self._endpoint.own_cql:
            raise BackendError(
                "A WFS cannot look up an id while its URL has a filter; query by box instead."
            )
        if "," in feature_id or not feature_id.isprintable():
            return Features.empty()
        queries, manner = await self._learn()
        # The count guards against a server that ignores the id.
        parameters = {queries.version.feature_id: feature_id, queries.version.limit: 1}
        try:
            page = await _read(queries, manner, parameters, UNSELECTED)
        except RefusedError as error:
            if error.code in _NO_SUCH_FEATURE:
                return Features.empty()
            raise
        return await trio.to_thread.run_sync(features_from, page.encoded)

    async def _learn(self) -> tuple[Queries, Manner]:
        async with self._learning:
            if self._learnt is None:
                queries = await self._describe()
                self._learnt = queries, await probe_replies(queries)
            elif self._learnt[1].spot is None and not self._learnt[0].columns.is_table:
                self._learnt = self._learnt[0], await probe_replies(self._learnt[0])
            return self._learnt

    async def _describe(self) -> Queries:
        name, version = self._type.layer.name, self._offer.version
        # The editions of 2.0 differ over the plural.
        parameters = {"VERSION": version.number, "TYPENAME": name, version.type_names: name}
        columns = await self._endpoint.ask(
            "DescribeFeatureType", parameters, lambda body: columns_in(document_in(body), name)
        )
        system = await trio.to_thread.run_sync(System, self._type.crs)
        is_mapserver = "msGeometry" in columns.geometries or self._offer.is_like_mapserver
        return Queries(self._endpoint, version, self._type, columns, system, is_mapserver)

    async def _matching(
        self, queries: Queries, manner: Manner, box: Box | None, selection: Selection
    ) -> Parameters | None:
        """The parameters that select at least these features. `None`: there can be none."""
        if box is None:
            return queries.matching(None, selection)
        bounds = await trio.to_thread.run_sync(queries.system.bounds_of, box)
        if bounds is None or queries.columns.is_table:
            return None
        if manner.spot is None or not all(map(math.isfinite, bounds)):
            return queries.matching(None, selection)
        in_filter = selection.filter is not None or queries.repeats_box
        async with self._learning:
            if in_filter not in self._sends_north_first:
                order = await probe_boxes(queries, manner.spot, in_filter=in_filter)
                self._sends_north_first[in_filter] = order
        north_first = self._sends_north_first[in_filter]
        return queries.matching(flipped(bounds) if north_first else bounds, selection)

    async def _recount(self, queries: Queries, matching: Parameters, length: int) -> int | None:
        """A count for a page that came without one, unless one cap may have ended them both."""
        count = await self._hits(queries, matching)
        if count == length == self._highest_count:
            await self._hits(queries, queries.matching(None))
        return count if count and length <= count and length < self._highest_count else None

    async def _hits(self, queries: Queries, matching: Parameters) -> int | None:
        with suppress(RefusedError, UnreadableError):
            count = await queries.ask({**matching, "RESULTTYPE": "hits"}, hits_in)
            self._highest_count = max(self._highest_count, count or 0)
            return None if count == self._offer.page_cap else count
        return None


async def _read(
    queries: Queries, manner: Manner, parameters: Parameters, selection: Selection
) -> Page:
    read = partial(_page_in, queries, manner, selection.columns)
    return await queries.ask({**parameters, **queries.format(geojson=manner.geojson)}, read)


def _page_in(queries: Queries, manner: Manner, wanted: tuple[str, ...] | None, body: bytes) -> Page:
    """Features take one form whichever format they came in, since peers exchange them."""
    rows, matched, more, _ = queries.read(body, geojson=manner.geojson)
    if manner.spot is None and any(positions_in(row.geometry) for row in rows):
        raise ValueError("geometries that no box finds, so their axis order is unknown")
    queries.system.convert((row.geometry for row in rows), north_first=manner.north_first)
    nulls = dict.fromkeys(name for name in queries.columns.kinds if not wanted or name in wanted)
    for row in rows:
        values = nulls | (row.properties or {})
        # A server adds the properties that its schema makes mandatory.
        row.properties = values if wanted is None else {name: values.get(name) for name in wanted}
        if row.id is not None:
            row.id = f"{manner.id_prefix}{row.id}"
    return Page([tight(msgspec.json.encode(row)) for row in rows], matched, more)
