"""Indexing GeoJSON features while leaving their bytes as they came."""

import hashlib
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import msgspec
import numpy as np
import shapely
from numpy.typing import NDArray

from .errors import BackendError
from .features import Features, Objects, key_of, objects, points_inside
from .geometry.boxes import WORLD, Box
from .geometry.geometries import read_geometries

FEATURES_AT_ONCE = 500  # indexing takes several times their size, and the heap stays that large
PLACE_DEGREES = 1e-5
"""How closely a derived id says where its feature is."""

_DERIVED_ID = re.compile(r"[0-9a-f]{20}_(?:([0-9a-f]{7})([0-9a-f]{7})|0)(?:-\d+)?")
_NULL = msgspec.Raw(b"null")


class _Outline(msgspec.Struct, gc=False):
    id: Any = None
    geometry: msgspec.Raw = _NULL


_OUTLINE = msgspec.json.Decoder(_Outline)
_MEMBERS = msgspec.json.Decoder(dict[str, msgspec.Raw])
_STRING_OR_NON_NUMBER = re.compile(rb'("(?:[^"\\]|\\.)*+"?)|NaN|-?Infinity')
_UNREADABLE = (
    ValueError,
    OverflowError,
    TypeError,
    LookupError,
    RecursionError,
    shapely.errors.GEOSException,
)


def features_from(encoded: Sequence[bytes]) -> Features:
    """Index features, in order. Only white space and unusable ids are changed.

    A text that needs no change is kept as it is, so it should be `tight`.

    A feature with no id is given one, made from its content and its place, and numbered among its
    exact twins. Different features that share an id each get a suffix, because clients merge by id
    too. The same id on the same content is a repeat, which `Features.distinct` removes.
    """
    ids: list[object] = []
    blocks: list[Features] = []
    for start in range(0, len(encoded), FEATURES_AT_ONCE):
        try:
            texts = list(map(_compact, encoded[start : start + FEATURES_AT_ONCE]))
            outlines = [_OUTLINE.decode(text) for text in texts]
            geometries = _geometries_of(outlines)
        except _UNREADABLE as error:
            raise _malformed(error) from error
        ids += (outline.id for outline in outlines)
        blocks.append(Features.of(ids[start:], texts, geometries))
    features = Features.joined(blocks)
    for index, derived in _derived_ids(ids, features).items():
        text = with_members(features.encoded[index], {"id": msgspec.json.encode(derived)})
        features.keys[index], features.encoded[index] = key_of(derived), text
        features.rows["size"][index] = len(text) + len(features.shapes[index])
    return features


def is_derived(feature_id: object) -> bool:
    return isinstance(feature_id, str) and bool(_DERIVED_ID.fullmatch(feature_id))


def place_in(feature_id: str) -> Box | None:
    """A small box that the feature with this derived id touches, if it is anywhere."""
    parts = _DERIVED_ID.fullmatch(feature_id)
    if not parts or not parts[1]:
        return None
    x = WORLD.west + int(parts[1], 16) * PLACE_DEGREES
    y = WORLD.south + int(parts[2], 16) * PLACE_DEGREES
    box = Box(x, y, x, y).padded(PLACE_DEGREES)
    return box.within(WORLD) if box.meets(WORLD) else None


def without_derived_ids(encoded: Iterable[bytes]) -> list[bytes]:
    """Features as they were before `features_from`, so that twins are equal again."""
    return [
        with_members(text, {"id": None}) if is_derived(_OUTLINE.decode(text).id) else text
        for text in encoded
    ]


def ids_of(encoded: Sequence[bytes]) -> list[Any]:
    """The id of each feature, or `None`."""
    try:
        return [_OUTLINE.decode(text).id for text in encoded]
    except _UNREADABLE as error:
        raise _malformed(error) from error


def geometries_of(encoded: Sequence[bytes]) -> Objects:
    """The shapely geometry of each feature, heights included, or `None`."""
    try:
        return _geometries_of([_OUTLINE.decode(text) for text in encoded])
    except _UNREADABLE as error:
        raise _malformed(error) from error


def with_members(feature: bytes, changes: Mapping[str, bytes | None]) -> bytes:
    """Set top-level members to encoded values, or remove them; the rest keep their bytes."""
    members = _MEMBERS.decode(feature)
    for name, value in changes.items():
        if value is None:
            members.pop(name, None)
        else:
            members[name] = msgspec.Raw(value)
    return tight(msgspec.json.encode(members))


def tight(text: bytes) -> bytes:
    """A copy to keep. What msgspec writes stays in a buffer up to half as long again."""
    return bytes(memoryview(text))


def without_non_numbers(text: bytes) -> bytes:
    """Turn the `NaN` and `Infinity` that Python writes, and JSON forbids, into `null`."""
    return _STRING_OR_NON_NUMBER.sub(lambda hit: hit[1] or b"null", text)


def _compact(text: bytes) -> bytes:
    compact = msgspec.json.format(text, indent=-1)
    return text if compact == text else tight(compact)


def _malformed(error: Exception) -> BackendError:
    return BackendError(
        f"A feature is not valid GeoJSON ({str(error)[:100]}); repair it where it is published."
    )


def _derived_ids(ids: Sequence[object], features: Features) -> dict[int, str]:
    """By index, the ids that replace missing and shared ones. Order does not affect the set."""
    if None not in ids and len(np.unique(features.keys)) == len(ids):
        return {}
    texts: list[bytes] = features.encoded.tolist()
    first_text: dict[str, bytes] = {}
    shared = {
        str(given)
        for given, text in zip(ids, texts, strict=True)
        if given is not None and first_text.setdefault(str(given), text) != text
    }
    places = _places_of(features.anchors) if None in ids else {}
    twins = Counter[str]()
    derived: dict[int, str] = {}
    for index, given in enumerate(ids):
        if given is None:
            # A null id and a missing one are the same thing.
            content = with_members(texts[index], {"id": None})
            stem = f"{_digest(content)}_{places.get(index, '0')}"
            twins[stem] += 1
            derived[index] = stem if twins[stem] == 1 else f"{stem}-{twins[stem]}"
        elif shared and str(given) in shared:
            derived[index] = f"{given}~{_digest(texts[index])}"
    return derived


def _places_of(anchors: NDArray[np.float64]) -> dict[int, str]:
    """By index, the first vertex of each geometry that starts inside the world."""
    inside = np.flatnonzero(points_inside(anchors, [WORLD]))
    steps = np.rint((anchors[inside] - WORLD[:2]) / PLACE_DEGREES).astype(int).tolist()
    pairs = zip(inside.tolist(), steps, strict=True)
    return {index: f"{x:07x}{y:07x}" for index, (x, y) in pairs}


def _digest(text: bytes) -> str:
    return hashlib.blake2b(text, digest_size=10).hexdigest()


def _geometries_of(outlines: Sequence[_Outline]) -> Objects:
    geometries = np.full(len(outlines), None, dtype=object)
    texts = objects([bytes(outline.geometry) for outline in outlines])
    present = texts != b"null"
    geometries[present] = read_geometries(texts[present].tolist())
    for index in np.flatnonzero(present & shapely.is_missing(geometries)):
        geometries[index] = _tolerated(msgspec.json.decode(texts[index]))
    return geometries


def _tolerated(geometry: Any) -> shapely.Geometry:
    """Read what GEOS refuses: open or tiny rings, one-point lines, measures, empty parts."""
    if not geometry:
        return shapely.GeometryCollection()
    kind = geometry["type"]
    if kind == "GeometryCollection":
        return shapely.GeometryCollection([_tolerated(part) for part in geometry["geometries"]])
    coordinates: list[Any] = geometry["coordinates"] or []
    match kind:
        case "Point":
            return _point(coordinates)
        case "LineString":
            return _line(coordinates)
        case "Polygon":
            return _polygon(coordinates)
        case "MultiPoint":
            points = [_point(part) for part in coordinates]
            return shapely.MultiPoint([point for point in points if not point.is_empty])
        case "MultiLineString":
            return shapely.MultiLineString([_line(part) for part in coordinates if part])
        case "MultiPolygon":
            return shapely.MultiPolygon([_polygon(part) for part in coordinates])
        case _:
            raise ValueError(f"unknown geometry type {kind!r}")


def _point(position: Sequence[Any]) -> shapely.Point:
    if all(number is None for number in position):
        return shapely.Point()
    return shapely.Point(_vertices([position], 1)[0])


def _line(positions: Sequence[Any]) -> shapely.LineString:
    return shapely.LineString(_vertices(positions, 2))


def _polygon(rings: Sequence[Any]) -> shapely.Polygon:
    closed = [_vertices([*ring, ring[0]], 4) for ring in rings if ring]
    return shapely.Polygon(closed[0], closed[1:]) if closed else shapely.Polygon()


def _vertices(positions: Sequence[Any], at_least: int) -> list[list[float]]:
    """Positions of one dimension, the last repeated until GEOS has enough."""
    high = all(len(position) > 2 and position[2] is not None for position in positions)
    axes = range(3 if high else 2)
    if any(None in position[:2] or len(position) < 2 for position in positions):
        raise ValueError("a position lacks a coordinate")
    vertices = [[float(position[axis]) for axis in axes] for position in positions]
    if not np.isfinite(vertices).all():
        raise ValueError("a coordinate is not a number")
    return vertices + vertices[-1:] * (at_least - len(vertices))
