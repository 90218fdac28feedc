"""`POST /collections/{layer}/invalidate`."""

from collections.abc import Mapping

import msgspec

from ..cache.geometry.boxes import parse_bbox, region_of
from ..cache.layers import layer_named
from ..overlay.queries.shared import SharedCache
from .actions import Action

MAX_WEBHOOK_BYTES = 1 << 20


class Ground(msgspec.Struct):
    """A webhook's other members are ignored: at worst, the whole layer is invalidated."""

    bbox: str | list[float] | None = None


def invalidation(cache: SharedCache) -> Action[Ground]:
    async def invalidate(path: Mapping[str, str], ground: Ground) -> dict[str, int]:
        bbox = ",".join(map(str, ground.bbox)) if isinstance(ground.bbox, list) else ground.bbox
        region = None if bbox is None else region_of(parse_bbox(bbox))
        layer = layer_named(await cache.layers(), path["layer"])
        reach = await cache.invalidator.invalidate(layer.name, region)
        return {"confirmed": reach.confirmed, "pending": reach.pending}

    return Action("POST", "/collections/{layer}/invalidate", Ground, invalidate, MAX_WEBHOOK_BYTES)
