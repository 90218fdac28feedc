"""Columns of values as a layer."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np
import shapely

from ...features import Features, Objects
from ...geojson import tight
from ...schema import Kind, Schema
from ..coordinates import encode_geometries
from ..kinds import kind_of

BATCH_ROWS = 50_000

_GEOJSON_TYPES = (
    *("Point", "LineString", "LineString", "Polygon"),  # GEOS counts rings as a type.
    *("MultiPoint", "MultiLineString", "MultiPolygon", "GeometryCollection"),
)


class FileLayer(NamedTuple):
    features: Features
    schema: Schema


def layer_of_columns(
    ids: Sequence[object],
    geometries: Objects,
    columns: Mapping[str, Sequence[Any]],
    declared: Schema,
) -> FileLayer:
    """`declared` names the geometry, and gives the kinds of columns that hold only nulls."""
    encoder = msgspec.json.Encoder(enc_hook=lambda array: array.tolist())
    encoded: list[bytes] = []
    for start in range(0, len(ids), BATCH_ROWS):
        batch = slice(start, start + BATCH_ROWS)
        cells = [values[batch] for values in columns.values()]
        rows = zip(ids[batch], encode_geometries(geometries[batch]), *cells, strict=True)
        features = (
            {
                "type": "Feature",
                "id": row[0],
                "geometry": msgspec.Raw(row[1]),
                "properties": dict(zip(columns, row[2:], strict=True)),
            }
            for row in rows
        )
        encoded += (tight(encoder.encode(feature)) for feature in features)
    kinds: dict[str, Kind] = {
        name: kind_of(values) or declared.properties.get(name, "any")
        for name, values in columns.items()
    }
    schema = Schema(kinds, declared.geometry_name, _common_type(geometries), count=len(ids))
    return FileLayer(Features.of(ids, encoded, geometries), schema)


def _common_type(geometries: Objects) -> str | None:
    codes: list[int] = np.unique(shapely.get_type_id(geometries)).tolist()  # pyright: ignore[reportUnknownMemberType]
    types = {_GEOJSON_TYPES[code] for code in codes if code >= 0}
    return types.pop() if len(types) == 1 else None
