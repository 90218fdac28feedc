"""GeoJSON files, read without GDAL so that every id, member and digit stays as it is."""

import logging
import re
from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np

from ...errors import BackendError, RequestError
from ...features import Features, Objects, points_inside
from ...geojson import features_from, geometries_of, with_members, without_non_numbers
from ...schema import Schema
from ..coordinates import encode_geometries, is_wgs84
from ..kinds import Survey
from .decoding import decode, shown
from .options import FileOptions
from .placing import DEGREES, in_wgs84
from .tables import FileLayer

GEOJSON_SUFFIXES = (
    *(".geojson", ".json"),
    *(".geojsonl", ".geojsons", ".geojsonseq", ".ndjson", ".ndgeojson", ".jsonl"),
)

_RECORD_SEPARATOR = b"\x1e"
_QUOTED_COORDINATE = re.compile(rb'"coordinates"\s*:\s*\[[\s\[]*"')
_OFFSET = re.compile(r" \(byte (\d+)\)")
_log = logging.getLogger(__name__)


class _Document(msgspec.Struct):
    type: str = ""
    features: list[msgspec.Raw] | None = None
    crs: Any = None


def read_geojson(data: bytes, label: str, options: FileOptions) -> FileLayer:
    """Read a collection, a single feature or a sequence of features."""
    text = decode(data, options.encoding).encode().replace(_RECORD_SEPARATOR, b" ")
    del data
    try:
        encoded, crs = _features_and_crs(text)
    except (ValueError, RecursionError) as error:
        raise RequestError(
            f"it is not GeoJSON ({error}); give a whole FeatureCollection, "
            "or one Feature on each line."
        ) from error

    def place_of(row: int) -> str:
        start = text.find(encoded[row])  # Absent if a NaN in it was replaced.
        return f"feature {row + 1}" + f" (line {_line_at(text, start)})" * (start >= 0)

    try:
        features = features_from(encoded)
    except BackendError as error:
        raise RequestError(f"{place_of(_first_malformed(encoded))}: {error}") from error
    is_quoted = _QUOTED_COORDINATE.search(text)  # Clients would drop such a geometry.
    is_plain = is_wgs84(crs or options.crs) and not options.swap_xy
    if is_quoted or not is_plain or not _are_degrees(features):
        written = geometries_of(encoded)
        placed = in_wgs84(written, crs, options, place_of, implies_degrees=True)
        if is_quoted or placed is not written:
            features = features_from(_moved(encoded, placed))
    features = features.take(np.sort(features.newest()))
    if repeats := len(encoded) - len(features):
        _log.warning("%s: %d exact repeats, id and all, are served once.", label, repeats)
    return FileLayer(features, surveyed(features))


def surveyed(features: Features) -> Schema:
    survey = Survey(features.encoded)
    types = survey.geometry_types
    return Schema(
        survey.properties({}, is_sample=False),
        geometry_type=min(types) if len(types) == 1 else None,
        count=len(features),
    )


def _are_degrees(features: Features) -> bool:
    anchors = features.anchors[~np.isnan(features.anchors[:, 0])]
    return bool(points_inside(anchors, [DEGREES]).all())


def _moved(encoded: Sequence[bytes], geometries: Objects) -> list[bytes]:
    return [
        with_members(feature, {"geometry": geometry, "bbox": None, "crs": None})
        for feature, geometry in zip(encoded, encode_geometries(geometries), strict=True)
    ]


def _first_malformed(encoded: Sequence[bytes]) -> int:
    low, high = 0, len(encoded)
    while high - low > 1:
        middle = (low + high) // 2
        try:
            geometries_of(encoded[low:middle])
            low = middle
        except BackendError:
            high = middle
    return low


def _line_at(text: bytes, offset: int) -> int:
    return text.count(b"\n", 0, offset) + 1


def _features_and_crs(text: bytes) -> tuple[list[bytes], str | None]:
    values = _values_in(text)
    if len(values) == 1 and text.lstrip().startswith(b"["):
        values = msgspec.json.decode(values[0], type=list[msgspec.Raw])
    if not values:
        raise ValueError("it is empty")
    encoded: list[bytes] = []
    systems: set[str | None] = set()
    for value in values:
        document = msgspec.json.decode(value, type=_Document)
        if document.type == "Feature":
            encoded.append(bytes(value))
        elif document.type == "FeatureCollection" and document.features is not None:
            encoded.extend(bytes(feature) for feature in document.features)
        else:
            raise ValueError("it holds something other than features")
        systems.add(_name_of(document.crs))
    if len(systems) > 1:
        raise ValueError("it mixes coordinate systems")
    return encoded, systems.pop()


def _values_in(text: bytes) -> list[msgspec.Raw]:
    decoder = msgspec.json.Decoder(msgspec.Raw)
    try:
        return decoder.decode_lines(text)
    except msgspec.DecodeError:
        text = without_non_numbers(text)
    try:
        return decoder.decode_lines(text)
    except msgspec.DecodeError as error:
        if not (offset := _OFFSET.search(str(error))):
            raise ValueError("it is cut short") from error
        at = int(offset[1])
        rest = text[at:].partition(b"\n")[0].decode(errors="replace").strip()
        raise ValueError(f"line {_line_at(text, at)} is not JSON at {shown(rest)}") from error


def _name_of(crs: Any) -> str | None:
    """Read the `crs` member that GeoJSON had before RFC 7946."""
    match crs:
        case None | str():
            return crs
        case {"properties": {"name": str(name)}}:
            return name
        case {"type": "EPSG", "properties": {"code": int(code) | str(code)}}:
            return f"EPSG:{code}"
        case _:
            raise ValueError("its `crs` member names no coordinate system")
