"""Schemas for replies that are better with one, but must not wait long or flood the back-end."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import trio

from ...cache.errors import ParcelmeshError
from ...cache.schema import Schema
from ...cache.source import Source
from ...cache.timing.tasks import gather

# Every client reads `/api` on connecting, and each layer's schema may cost back-end requests.
MAX_DESCRIBED_LAYERS = 8
MAX_DESCRIBING_SECONDS = 2
RETRY_SECONDS = 60


class Describer:
    """Its layers must exist, which bounds what it remembers."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._opened: list[str] = []
        self._retry_at: dict[str, float] = {}

    async def schema(self, layer: str) -> Schema:
        """However long it takes."""
        schema = await self._source.schema(layer)
        self._retry_at.pop(layer, None)
        others = [name for name in self._opened if name != layer]
        self._opened = [layer, *others][:MAX_DESCRIBED_LAYERS]
        return schema

    async def quick_schema(self, layer: str) -> Schema | None:
        """`None` if it fails or takes too long, or lately did."""
        if trio.current_time() >= self._retry_at.get(layer, -math.inf):
            with trio.move_on_after(MAX_DESCRIBING_SECONDS), suppress(ParcelmeshError):
                return await self.schema(layer)
            self._retry_at[layer] = trio.current_time() + RETRY_SECONDS
        return None

    async def quick_count(self, layer: str) -> int | None:
        schema = await self.quick_schema(layer)
        return None if schema is None else schema.count

    async def quick_schemas(self, layers: Sequence[str]) -> dict[str, Schema | None]:
        """Of many layers, only those opened last: GDAL reads a layer's schema before `/api`."""
        few = layers if len(layers) <= MAX_DESCRIBED_LAYERS else self._opened
        schemas = await gather([partial(self.quick_schema, layer) for layer in few])
        return dict.fromkeys(layers) | dict(zip(few, schemas, strict=True))
