"""An ArcGIS server's features, in either of its formats, as GeoJSON with lasting ids."""

from collections.abc import Collection, Sequence
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from typing import Any, NamedTuple

import msgspec

from ...geojson import tight
from ..coordinates import is_wgs84
from ..rings import Geometry, Ring, one_or_many, polygons_of
from .catalogue import LayerInfo
from .rest import Document

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NULL = msgspec.Raw(b"null")

_Position = list[float | str | None]
"""A missing number may be null, or the text `NaN`."""


class _Record(msgspec.Struct):
    id: Any = None
    attributes: dict[str, Any] | None = None
    properties: dict[str, Any] | None = None
    geometry: msgspec.Raw = _NULL


class _Shape(msgspec.Struct, forbid_unknown_fields=True, rename="camel"):
    """Any other member would be a curve or a patch, which must not pass for an empty shape."""

    x: float | str | None = None
    y: float | str | None = None
    z: float | str | None = None
    m: Any = None
    points: list[_Position] = []
    paths: list[list[_Position]] = []
    rings: list[list[_Position]] = []
    has_z: bool | None = None
    has_m: Any = None
    spatial_reference: Any = None


class _Notes(msgspec.Struct, rename="camel"):
    exceeded_transfer_limit: bool | None = None
    name: str | None = None


class _Crs(msgspec.Struct):
    properties: _Notes | None = None


class _System(msgspec.Struct):
    wkid: int | None = None


class FeatureSet(Document):
    type: str | None = None
    features: list[_Record] | None = None
    exceeded_transfer_limit: bool | None = None
    properties: _Notes | None = None
    has_z: bool | None = None
    has_m: bool | None = None
    spatial_reference: _System | None = None
    crs: _Crs | None = None


class Records(NamedTuple):
    encoded: list[bytes]
    object_ids: list[int]
    exceeded: bool


def records_in(reply: FeatureSet, info: LayerInfo, columns: Collection[str] | None) -> Records:
    """Blocks, and raises `ValueError` for what cannot be converted faithfully."""
    named = reply.crs and reply.crs.properties and reply.crs.properties.name
    in_degrees = reply.spatial_reference in (None, _System(4326)) and is_wgs84(named or None)
    if reply.features and not in_degrees:
        raise ValueError("its coordinates are not the WGS84 that was asked for")
    dates, object_id, global_id = info.named("Date"), info.object_id or "", info.global_id or ""
    only_for_ids = set[str]() if columns is None else {object_id, global_id} - set(columns)
    is_geojson = reply.type == "FeatureCollection"
    has_z = bool(reply.has_z) or not reply.has_m
    encoded: list[bytes] = []
    numbers: list[int] = []
    for record in reply.features or ():
        values = record.properties or record.attributes or {}
        number = values.get(object_id, record.id)
        if isinstance(number, int):
            numbers.append(number)
        feature = {
            "type": "Feature",
            "id": values.get(global_id) or number,
            "geometry": record.geometry if is_geojson else _geometry_of(record.geometry, has_z),
            "properties": {
                name: _time_of(value) if name in dates else value
                for name, value in values.items()
                if name not in only_for_ids
            },
        }
        encoded.append(tight(msgspec.json.encode(feature)))
    notes = reply.properties or _Notes()
    return Records(
        encoded, numbers, bool(reply.exceeded_transfer_limit or notes.exceeded_transfer_limit)
    )


def _time_of(value: object) -> object:
    """Milliseconds since 1970 as ISO 8601. What the calendar cannot hold stays as it came."""
    if not isinstance(value, int | float):
        return value
    try:
        moment = _EPOCH + timedelta(milliseconds=value)
    except OverflowError:
        return value
    text = moment.isoformat(timespec="milliseconds" if moment.microsecond else "seconds")
    return text.replace("+00:00", "Z")


def _geometry_of(text: msgspec.Raw, has_z: bool) -> Geometry | None:
    shape = msgspec.json.decode(text, type=_Shape | None) or _Shape()
    has_z = bool(shape.has_z) or (has_z and not shape.has_m)
    if shape.rings:
        rings = [_closed(_positions(ring, has_z)) for ring in shape.rings if ring]
        # Esri winds shells clockwise, and GeoJSON the other way.
        holes = [_doubled_area(ring) > 0 for ring in rings]
        return one_or_many("Polygon", polygons_of([ring[::-1] for ring in rings], holes))
    if shape.paths:
        return one_or_many("LineString", [_positions(path, has_z) for path in shape.paths if path])
    if shape.points:
        return {"type": "MultiPoint", "coordinates": _positions(shape.points, has_z)}
    if isinstance(shape.x, float):
        return one_or_many("Point", _positions([[shape.x, shape.y, shape.z]], has_z=True))
    return None


def _positions(given: Sequence[_Position], has_z: bool) -> list[list[float]]:
    """Without measures, and with heights only if every position has one."""
    axes = 3 if has_z and all(len(p) > 2 and isinstance(p[2], float) for p in given) else 2
    positions = [[n for n in position[:axes] if isinstance(n, float)] for position in given]
    if any(len(position) < axes for position in positions):
        raise ValueError("a position lacks a coordinate")
    return positions


def _closed(ring: list[list[float]]) -> Ring:
    return ring if ring[0] == ring[-1] else [*ring, ring[0]]


def _doubled_area(ring: Ring) -> float:
    """Positive if the ring runs anticlockwise."""
    return sum((a[0] - b[0]) * (a[1] + b[1] - 2 * ring[0][1]) for a, b in pairwise(ring))
