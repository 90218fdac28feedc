"""The pages of one ArcGIS layer.

Full pages go on by offset, in the order of object ids. After a page that is short and yet
flagged as cut off, an offset could mean rows sent or rows examined; then, and where the server
cannot page, its list of ids is fetched in batches instead.
"""

import re
from collections.abc import Sequence
from contextlib import suppress

import msgspec
import trio
from httpx2 import URL

from ...errors import BackendError
from ...features import Features
from ...geojson import features_from
from ...geometry.boxes import Box
from ..remote.paging import UNSELECTED, HeavyError, NoOffsetError, Page, Selection
from ..remote.urls import shown
from ..remote.web import RefusedError
from .catalogue import LayerInfo
from .records import FeatureSet, Records, records_in
from .rest import Document, Parameters, Rest, garbled
from .where import write_where

USUAL_PAGE_FEATURES = 1000
MAX_BATCH_IDS = 1000
"""Oracle takes no longer list."""
MAX_WHERE_CHARACTERS = 8000

_GLOBAL_ID = re.compile(r"\{?[0-9A-Fa-f-]{32,36}\}?")
_OBJECT_ID = re.compile(r"-?[0-9]{1,18}")


class _Count(Document):
    count: int | None = None


class _Ids(Document):
    object_ids: list[int] | None = None
    exceeded_transfer_limit: bool | None = None


class _Cursor(msgspec.Struct):
    pending: list[int] | None = None
    """Not listed until needed, because many a first page only shows that its box is crowded."""
    passed: int = 0
    """How many of the lowest ids came on full pages."""
    seen: list[int] = []


class QueryPager:
    def __init__(self, rest: Rest, url: URL, info: LayerInfo, own_tests: Sequence[str]) -> None:
        """`own_tests` are the user's SQL, which makes the layer what it is."""
        self._rest = rest
        self._url = url
        self._info = info
        self._own_tests = own_tests

    async def page(
        self,
        box: Box | None,
        limit: int,
        offset: int = 0,
        cursor: str | None = None,
        selection: Selection = UNSELECTED,
    ) -> Page:
        tests = [] if selection.filter is None else [write_where(selection.filter)]
        question = self._question(box, tests)
        size = min(limit, max(0, self._info.max_record_count or 0) or USUAL_PAGE_FEATURES)
        if cursor is not None:
            return await self._batch(question, size, cursor, selection)
        return await self._slice(question, size, offset, selection, is_sample=size == limit)

    def can_send(self, selection: Selection) -> bool:
        if any("," in name or name != name.strip() for name in selection.columns or ()):
            return False
        try:
            where = "" if selection.filter is None else write_where(selection.filter)
        except ValueError:
            return False
        return len(where) <= MAX_WHERE_CHARACTERS

    async def count(self, box: Box | None) -> int | None:
        return await self._count(self._question(box, []))

    async def find(self, feature_id: str) -> Features:
        if self._info.global_id and _GLOBAL_ID.fullmatch(feature_id):
            test = f"{self._info.global_id} = '{feature_id}'"
        elif self._info.object_id and _OBJECT_ID.fullmatch(feature_id):
            test = f"{self._info.object_id} = {feature_id}"
        else:
            return Features.empty()
        records = await self._records(self._question(None, [test]), UNSELECTED)
        return await trio.to_thread.run_sync(features_from, records.encoded)

    async def _slice(
        self, question: Parameters, size: int, offset: int, selection: Selection, is_sample: bool
    ) -> Page:
        window: Parameters = {}
        if self._info.pages:
            order = self._info.object_id or ""
            window = {"orderByFields": order, "resultOffset": offset, "resultRecordCount": size}
        elif offset:
            raise NoOffsetError(f"{shown(self._url)} cannot page; ask for a smaller box.")
        records = await self._records({**question, **window}, selection)
        is_full = len(records.encoded) >= size
        needs_count = not offset and (records.exceeded or is_full) and not (is_sample and is_full)
        matched = await self._count(question) if needs_count else None
        # Old servers never set the flag, nor does Koop in GeoJSON.
        more = records.exceeded if matched is None else matched > len(records.encoded)
        more = more or (is_full and matched is None)
        if not more or (is_full and self._info.pages) or self._info.object_id is None:
            return Page(records.encoded, matched, more)
        return Page(
            records.encoded, matched, more, _text_of(_Cursor(None, offset, records.object_ids))
        )

    async def _batch(
        self, question: Parameters, size: int, text: str, selection: Selection
    ) -> Page:
        cursor = await trio.to_thread.run_sync(msgspec.json.Decoder(_Cursor).decode, text)
        pending = await self._list(question, cursor) if cursor.pending is None else cursor.pending
        size = min(size, MAX_BATCH_IDS)
        batch, rest = pending[:size], pending[size:]
        if not batch:
            return Page([], None, more=False)
        records = await self._records({"objectIds": ",".join(map(str, batch))}, selection)
        lacking = sorted(set(batch) - set(records.object_ids))
        if len(lacking) == len(batch):
            raise BackendError(
                f"{shown(self._url)} lists features that it does not deliver; "
                "try again if the layer is being edited, or tell its publisher."
            )
        rest = lacking + rest
        following = await trio.to_thread.run_sync(_text_of, _Cursor(rest)) if rest else None
        return Page(records.encoded, None, bool(rest), following)

    async def _list(self, question: Parameters, cursor: _Cursor) -> list[int]:
        reply = await self._rest.ask(self._url, {**question, "returnIdsOnly": "true"}, _Ids)
        if reply.exceeded_transfer_limit:
            raise NoOffsetError(f"{shown(self._url)} cuts its lists short; ask for a smaller box.")
        seen = set(cursor.seen)
        return [
            each for each in sorted(reply.object_ids or ())[cursor.passed :] if each not in seen
        ]

    async def _count(self, question: Parameters) -> int | None:
        with suppress(RefusedError, HeavyError):
            counting = {**question, "returnCountOnly": "true"}
            return (await self._rest.ask(self._url, counting, _Count)).count
        return None

    async def _records(self, question: Parameters, selection: Selection) -> Records:
        info, columns = self._info, selection.columns
        fields = "*"
        if columns is not None:
            names = dict.fromkeys((*columns, info.object_id, info.global_id))
            fields = ",".join(name for name in names if name and name in info.kinds)
        output = {"f": info.format, "outFields": fields, "returnGeometry": "true", "outSR": 4326}
        heights = {"returnZ": "true"} if info.has_z else {}
        reply = await self._rest.ask(self._url, {**question, **output, **heights}, FeatureSet)
        if reply.features is None:
            raise garbled(self._url)
        try:
            return await trio.to_thread.run_sync(records_in, reply, info, columns)
        except ValueError as error:
            raise BackendError(
                f"A reply from {shown(self._url)} cannot be converted ({str(error)[:100]}); "
                "download the layer and share the file instead."
            ) from error

    def _question(self, box: Box | None, tests: Sequence[str]) -> Parameters:
        where = " AND ".join([*(f"({test})" for test in self._own_tests), *tests]) or "1=1"
        if box is None:
            return {"where": where}
        return {
            "where": where,
            "geometry": ",".join(f"{degrees:.9f}" for degrees in box),
            "geometryType": "esriGeometryEnvelope",
            "spatialRel": "esriSpatialRelIntersects",
            "inSR": 4326,
        }


def _text_of(cursor: _Cursor) -> str:
    return msgspec.json.encode(cursor).decode()
