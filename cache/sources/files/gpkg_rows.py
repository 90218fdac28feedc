"""A GeoJSON feature as a row of a GeoPackage's table, or the reason why it cannot be one."""

import base64
import math
import re
import struct
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime
from typing import Any, Literal, NamedTuple

import msgspec
import numpy as np
import shapely

from ...errors import RequestError
from ...features import points_inside
from ...geometry.boxes import WORLD, Box
from ...schema import Kind, Schema
from .decoding import shown

NOWHERE = Box(*[math.nan] * 4)
PROHIBITED, MANDATORY = 0, 1  # how a GeoPackage declares heights and measures
MAX_FLOAT32 = 3.4e38

_INTEGER_BITS = {"TINYINT": 8, "SMALLINT": 16, "MEDIUMINT": 32, "INT": 64, "INTEGER": 64}
_KINDS: dict[str, Kind] = {
    **dict.fromkeys(_INTEGER_BITS, "integer"),
    **dict.fromkeys(("FLOAT", "DOUBLE", "REAL"), "number"),
    "BOOLEAN": "boolean",
    "DATE": "date",
    "DATETIME": "timestamp",
}
_EXPECTED = {
    "FLOAT": "a number of 32 bits",
    "DOUBLE": "a number",
    "REAL": "a number",
    "BOOLEAN": "true or false",
    "DATE": "a date such as 2024-05-01",
    "DATETIME": "a time with its zone, such as 2024-05-01T12:00:00Z",
    "BLOB": "Base64 text",
} | {name: f"a whole number of {bits} bits" for name, bits in _INTEGER_BITS.items()}
_GEOJSON_TYPES = {
    name.upper(): name
    for single in ("Point", "LineString", "Polygon")
    for name in (single, f"Multi{single}")
}
_ENVELOPE_BYTES = (0, 32, 48, 48, 64)
_LITTLE_ENDIAN_WITH_ENVELOPE = 0b11


class Feature(msgspec.Struct):
    type: Literal["Feature"]
    geometry: msgspec.Raw
    properties: dict[str, Any] | None = None
    id: str | int | None = None


class Row(NamedTuple):
    values: dict[str, object]
    """By column, the geometry's too."""
    envelope: Box
    """In degrees."""


@dataclass(frozen=True, slots=True)
class Table:
    name: str
    key: str
    columns: dict[str, str]
    """The declared type of each property, such as `TEXT(20)`."""
    geometry: str
    geometry_type: str
    heights: int
    measures: int
    srs_id: int
    crs: str | None
    """`None` for longitude and latitude."""

    def schema(self, count: int) -> Schema:
        """As declared, since what the values are like today may not last."""
        kinds: dict[str, Kind] = {
            name: _KINDS.get(declared, "string") for name, declared in self.columns.items()
        }
        return Schema(kinds, self.geometry, _GEOJSON_TYPES.get(self.geometry_type), count=count)

    def row_of(self, feature: Feature) -> Row:
        values: dict[str, object] = {}
        for name, value in (feature.properties or {}).items():
            if name not in self.columns:
                self.schema(0).kind_of(name)
            values[name] = _stored(name, self.columns[name], value)
        if bytes(feature.geometry) == b"null":
            return Row(values | {self.geometry: None}, NOWHERE)
        geometry = self._checked(bytes(feature.geometry))
        blob = _blob_of(self._projected(geometry), self.srs_id)
        return Row(values | {self.geometry: blob}, _bounds_of(geometry))

    def _checked(self, text: bytes) -> shapely.Geometry:
        try:
            geometry: Any = shapely.from_geojson(text)
        except shapely.errors.GEOSException as error:
            reason = str(error).strip()[:120]
            raise RequestError(f"The geometry is not valid GeoJSON ({reason}); mend it.") from None
        if geometry.is_empty:
            raise RequestError("The geometry is empty; give null for a feature that has none.")
        if not points_inside(shapely.get_coordinates(geometry), [WORLD]).all():
            raise RequestError("The geometry is not on Earth; give longitude, then latitude.")
        kind: str = geometry.geom_type
        fitting = {"GEOMETRY", kind.upper(), "GEOMETRYCOLLECTION" if "Multi" in kind else ""}
        if self.geometry_type not in fitting:
            wanted = _GEOJSON_TYPES.get(self.geometry_type, self.geometry_type)
            raise RequestError(f"The layer cannot hold a {kind}; give a {wanted}.")
        if self.heights == (PROHIBITED if geometry.has_z else MANDATORY):
            numbers = "two" if geometry.has_z else "three"
            raise RequestError(f"The layer's positions have {numbers} numbers; give that many.")
        if self.measures == MANDATORY:
            raise RequestError("The layer needs measures, which GeoJSON lacks; edit it in a GIS.")
        return geometry

    def _projected(self, geometry: shapely.Geometry) -> shapely.Geometry:
        if self.crs is None:
            return geometry
        from pyproj import Transformer  # Loading PROJ would slow every start.

        vertices = shapely.get_coordinates(geometry, include_z=True)
        transformer = Transformer.from_crs("OGC:CRS84", self.crs, always_xy=True)
        x, y = transformer.transform(vertices[:, 0], vertices[:, 1])
        back = transformer.transform(x, y, direction="INVERSE")
        # Far from its area a projection does not come back, and the wrong cells would be counted.
        if not np.allclose(np.column_stack(back), vertices[:, :2], rtol=0, atol=1e-6):
            raise RequestError(
                "The geometry lies outside the area of the layer's coordinate system; move it."
            )
        return shapely.set_coordinates(geometry, np.column_stack([x, y, vertices[:, 2]]))


def parse_feature(body: bytes) -> Feature:
    try:
        return msgspec.json.decode(body, type=Feature)
    except (ValueError, RecursionError) as error:
        raise RequestError(
            f"The body is not one GeoJSON feature ({str(error)[:120]}); send one."
        ) from None


def envelope_of(blob: bytes | None) -> Box | None:
    """Of a stored geometry, in the table's own coordinates; `None` if it is missing or empty."""
    if blob is None:
        return None
    geometry = shapely.from_wkb(blob[8 + _ENVELOPE_BYTES[blob[3] >> 1 & 7] :])
    return None if geometry.is_empty else _bounds_of(geometry)


def _bounds_of(geometry: shapely.Geometry) -> Box:
    return Box(*shapely.bounds(geometry).tolist())  # pyright: ignore[reportUnknownMemberType]


def _blob_of(geometry: shapely.Geometry, srs_id: int) -> bytes:
    west, south, east, north = _bounds_of(geometry)
    flags = _LITTLE_ENDIAN_WITH_ENVELOPE
    head = struct.pack("<2sBBi4d", b"GP", 0, flags, srs_id, west, east, south, north)
    return head + shapely.to_wkb(geometry, flavor="iso")


def _stored(name: str, declared: str, value: object) -> object:
    if value is None:
        return None
    base, _, length = declared.rstrip(")").partition("(")
    with suppress(ValueError, OverflowError):
        match value:
            case bool():
                if base == "BOOLEAN":
                    return value
            case int() | float() if base in _INTEGER_BITS:
                limit = 1 << _INTEGER_BITS[base] - 1
                if value == int(value) and -limit <= value < limit:
                    return int(value)
            case int() | float() if _KINDS.get(base) == "number":
                if base != "FLOAT" or abs(value) <= MAX_FLOAT32:
                    return float(value)
            case str() if base == "DATE" and re.fullmatch(r"\d{4}-\d\d-\d\d", value):
                return date.fromisoformat(value).isoformat()
            case str() if base == "DATETIME" and datetime.fromisoformat(value).tzinfo:
                moment = datetime.fromisoformat(value).astimezone(UTC)
                return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")
            case str() if base == "BLOB":
                return base64.b64decode(value, validate=True)
            case str() if base not in _KINDS and "\0" not in value:
                if not length.isdigit() or len(value) <= int(length):
                    return value
            case _:
                pass
    text = f"text of up to {length} characters" if length else "text"
    raise RequestError(
        f"The property {shown(name)} cannot hold that value; give {_EXPECTED.get(base, text)}."
    )
