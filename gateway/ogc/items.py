"""A page of features for a request's parameters, in the coordinate systems that they name."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import trio

from ...cache.answers.cursor import Cursor
from ...cache.answers.paging import read_page
from ...cache.features import Features
from ...cache.geometry.boxes import Region
from ...cache.query import MAX_LIMIT, Page, Query
from ...cache.source import Source
from .crs import CRS84, LATITUDE_FIRST, System
from .describing import Describer
from .footprints import Footprint, WithinFootprint, region_in_degrees
from .parameters import DEFAULT_LIMIT

MAX_KEPT_SYSTEMS = 16


class Items:
    def __init__(self, source: Source, describer: Describer) -> None:
        self._source = source
        self._describer = describer
        self._system = lru_cache(MAX_KEPT_SYSTEMS)(System)

    async def system(self, crs: str) -> System | None:
        """`None` for CRS84, which features are in already."""
        return None if crs == CRS84 else await trio.to_thread.run_sync(self._system, crs)

    async def page(self, layer: str, fields: Mapping[str, Any], equals: Mapping[str, str]) -> Page:
        """Of a layer that exists."""
        fields = dict(fields)
        source, region = await self._ground(fields.pop("bbox", None), fields.pop("bbox_crs", CRS84))
        fields.setdefault("limit", min(max(DEFAULT_LIMIT, fields.get("k", 0)), MAX_LIMIT))
        query = Query(layer, region, equals=tuple(equals.items()), **fields)
        page = await read_page(source, query)
        if page.matched is None and page.cursor and not page.stale and _is_whole_layer(query):
            count = await self._describer.quick_count(layer)
            # A layer that has outgrown its count shows that count to be out of date.
            if count is not None and count > Cursor.decode(page.cursor).passed:
                return replace(page, matched=count)
        return page

    async def _ground(self, bbox: Sequence[float] | None, crs: str) -> tuple[Source, Region | None]:
        if bbox is not None and crs == LATITUDE_FIRST:
            south, west, north, east = bbox
            return self._source, region_in_degrees((west, south, east, north))
        system = await self.system(crs)
        if bbox is None or system is None:
            return self._source, None if bbox is None else region_in_degrees(bbox)
        footprint = await trio.to_thread.run_sync(Footprint, bbox, system)
        return WithinFootprint(self._source, footprint), footprint.region


async def encoded_in(system: System | None, features: Features) -> list[bytes]:
    """In CRS84 they stay as they are, never decoded."""
    encoded: list[bytes] = features.encoded.tolist()
    return encoded if system is None else await trio.to_thread.run_sync(system.reprojected, encoded)


def _is_whole_layer(query: Query) -> bool:
    """On the usual terms, too: the layer's count meets no others."""
    unrestricted = Query(query.layer, filter_language=query.filter_language)
    return replace(query, limit=MAX_LIMIT, offset=0, cursor=None, properties=None) == unrestricted
