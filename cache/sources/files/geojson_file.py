"""GeoJSON files, read without GDAL so that every id, member and digit stays as it is."""

import gzip
import json
import zlib
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from ...errors import RequestError
from ...features import Features
from ...geojson import features_from, geometries_of, with_members, without_non_numbers
from ..coordinates import encode_geometries, is_wgs84, to_wgs84

GEOJSON_SUFFIXES = (".geojson", ".json", ".geojsonl", ".geojsons", ".ndjson", ".jsonl")

_GZIP_MARK = b"\x1f\x8b"
_RECORD_SEPARATOR = b"\x1e"


class _Document(msgspec.Struct):
    type: str = ""
    features: list[msgspec.Raw] | None = None
    crs: Any = None


def read_geojson(path: Path) -> Features:
    """Read a collection, a single feature or a sequence of features, gzipped or not."""
    text = _utf8_of(path)
    try:
        encoded, crs = _features_and_crs(text)
    except (ValueError, RecursionError) as error:
        raise RequestError(
            f"{path} is not GeoJSON ({error}); give a whole FeatureCollection, "
            "or one Feature on each line."
        ) from error
    if not is_wgs84(crs):
        geometries = encode_geometries(to_wgs84(geometries_of(encoded), str(crs), path))
        encoded = [
            with_members(feature, {"geometry": geometry, "bbox": None})
            for feature, geometry in zip(encoded, geometries, strict=True)
        ]
    features = features_from(encoded)
    return features.take(np.sort(features.newest()))


def _utf8_of(path: Path) -> bytes:
    data = path.read_bytes()
    try:
        if data.startswith(_GZIP_MARK):
            data = gzip.decompress(data)
        return data.decode(json.detect_encoding(data)).encode()
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise RequestError(f"{path} is a damaged gzip file ({error}); copy it again.") from error
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise RequestError(
            f"Line {line} of {path} is not Unicode text; save the file as UTF-8."
        ) from error


def _features_and_crs(text: bytes) -> tuple[list[bytes], str | None]:
    values = _values_in(text)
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
    text = text.replace(_RECORD_SEPARATOR, b"\n")
    try:
        return decoder.decode_lines(text)
    except msgspec.DecodeError:
        return decoder.decode_lines(without_non_numbers(text))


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
