"""The geometries that a filter spells out."""

import json
import math
from typing import Any, cast

import shapely

from ..errors import RequestError
from ..geometry.boxes import Box, region_of


def box_shape(numbers: list[float]) -> shapely.Geometry:
    if len(numbers) not in (4, 6):
        raise RequestError("A BBOX is four numbers; write it as BBOX(WEST, SOUTH, EAST, NORTH).")
    upper = len(numbers) // 2
    box = Box(*numbers[:2], *numbers[upper : upper + 2])
    region = region_of(box)  # which also refuses a south above the north
    # Cut off at the world's edge, a larger box would no longer contain a point on that edge.
    if box.west <= box.east:
        return box.shape()
    return shapely.union_all([part.shape() for part in region])


def vertex_count(member: Any) -> int:
    """Of a GeoJSON geometry, without building it."""
    count, waiting = 0, [member]
    while waiting:
        match waiting.pop():
            case [int() | float(), *_]:
                count += 1
            case list() as parts:  # pyright: ignore[reportUnknownVariableType]
                waiting += cast(list[Any], parts)
            case dict() as members:  # pyright: ignore[reportUnknownVariableType]
                waiting += cast(dict[str, Any], members).values()
            case _:
                pass
    return count


def geojson_shape(member: dict[str, Any]) -> shapely.Geometry:
    """Flat and valid: GEOS gives arbitrary answers about overlapping or twisted polygons."""
    if "crs" in member:
        raise RequestError("A geometry in the filter has a crs; give it in WGS84, without one.")
    try:
        shape = shapely.from_geojson(json.dumps(member, allow_nan=False))
        shape = shapely.force_2d(shape)  # pyright: ignore[reportUnknownMemberType]
        if not shape.is_empty and not math.isfinite(shape.envelope.area):
            raise ValueError("its coordinates are too large")
        return shape if shape.is_valid else shapely.make_valid(shape, method="structure")
    except (shapely.errors.GEOSException, ValueError) as error:
        reason = str(error).split(": ", 1)[-1].strip()[:100]
        raise RequestError(
            f"A geometry in the filter is malformed ({reason}); "
            "give lines two points or more, and end each ring where it starts."
        ) from error
