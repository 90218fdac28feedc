"""Reading GeoJSON geometries in steps, between which other threads can run.

GEOS holds the interpreter's lock while it reads: 0.2 s for 200,000 vertices.
"""

# Shapely's stubs leave the keyword arguments of its array functions untyped.
# pyright: reportUnknownMemberType=false

from collections.abc import Sequence

import msgspec
import numpy as np
import shapely
from numpy.typing import NDArray

from ..features import Objects, objects

MAX_BYTES_AT_ONCE = 256 << 10

_NUMBER_CHARACTERS = b"0123456789+-.eE \t\r\n"
_PARTS = msgspec.json.Decoder(list[msgspec.Raw])
_NUMBERS = msgspec.json.Decoder(list[float])


class _Outline(msgspec.Struct):
    type: str
    coordinates: msgspec.Raw


def read_geometries(texts: Sequence[bytes]) -> Objects:
    """`None` for each that GEOS refuses."""
    geometries = np.full(len(texts), None, dtype=object)
    sizes = np.array([len(text) for text in texts], dtype=np.int64)
    for index in np.flatnonzero(sizes > MAX_BYTES_AT_ONCE).tolist():
        geometries[index] = _large(texts[index])
    others = np.flatnonzero(shapely.is_missing(geometries))
    steps = np.flatnonzero(np.diff(np.cumsum(sizes[others]) // MAX_BYTES_AT_ONCE)) + 1
    every = objects(texts)
    with np.errstate(over="ignore"):
        for some in np.split(others, steps):
            geometries[some] = shapely.from_geojson(every[some], on_invalid="ignore")
    return geometries


def _large(text: bytes) -> shapely.Geometry | None:
    """`None` for anything out of the ordinary."""
    try:
        outline = msgspec.json.decode(text, type=_Outline)
        match outline.type:
            case "LineString":
                return _line(outline.coordinates)
            case "Polygon":
                return _polygon(outline.coordinates)
            case "MultiLineString":
                return shapely.MultiLineString(list(map(_line, _PARTS.decode(outline.coordinates))))
            case "MultiPolygon":
                return shapely.MultiPolygon(list(map(_polygon, _PARTS.decode(outline.coordinates))))
            case _:
                return None
    except (ValueError, shapely.errors.GEOSException):
        return None


def _line(positions: msgspec.Raw) -> shapely.LineString:
    return shapely.LineString(_vertices(positions))


def _polygon(rings: msgspec.Raw) -> shapely.Polygon:
    shell, *holes = map(_vertices, _PARTS.decode(rings))
    return shapely.Polygon(shapely.linearrings(shell), [shapely.linearrings(h) for h in holes])


def _vertices(positions: msgspec.Raw) -> NDArray[np.float64]:
    """Through one flat list, since a list for each position would set off the collector."""
    text = bytes(positions)
    punctuation = text.translate(None, _NUMBER_CHARACTERS)
    count = punctuation.count(b"[") - 1
    for position in (b"[,]", b"[,,]"):
        if count > 0 and punctuation == b"[" + (position + b",") * (count - 1) + position + b"]":
            numbers = _NUMBERS.decode(b"[" + text.translate(None, b"[]") + b"]")
            return np.array(numbers).reshape(count, -1)
    raise ValueError("the positions are not all pairs or all triples")
