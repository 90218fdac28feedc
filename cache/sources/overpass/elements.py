"""OpenStreetMap elements, as `out geom` prints them, as GeoJSON features: one for each."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Literal

import msgspec

from ...geojson import tight
from ..rings import MIN_RING_POSITIONS, Geometry, one_or_many, polygons_of

Line = list[tuple[float, float]]

_AREA_KEYS = (
    *("aeroway", "amenity", "area", "area:highway", "boundary", "building", "building:part"),
    *("craft", "golf", "healthcare", "historic", "indoor", "landuse", "leisure", "man_made"),
    *("military", "natural", "office", "place", "public_transport", "ruins", "shop", "tourism"),
    *("water",),
)
_LINES_AMONG_THEM = {
    "aeroway": ("taxiway",),
    "man_made": ("cutline", "embankment", "pipeline"),
    "natural": ("arete", "cliff", "coastline", "ridge", "tree_row"),
}
_AREAS_AMONG_OTHERS = {
    "highway": ("elevator", "escape", "rest_area", "services"),
    "power": ("generator", "plant", "substation", "transformer"),
    "railway": ("platform", "roundhouse", "station", "turntable"),
    "waterway": ("boatyard", "dam", "dock", "riverbank"),
}


class _Vertex(msgspec.Struct, gc=False):
    lat: float
    lon: float


class _Member(msgspec.Struct):
    type: Literal["node", "way", "relation"]
    lat: float | None = None
    lon: float | None = None
    geometry: list[_Vertex | None] = []
    """A server that holds an extract prints `null` for the nodes that it lacks."""
    ref: int = 0
    role: str = ""


class Element(_Member, kw_only=True):
    id: int
    tags: dict[str, str] = {}
    members: list[_Member] = []


def feature_of(element: Element) -> bytes:
    feature = {
        "type": "Feature",
        "id": f"{element.type}/{element.id}",
        "geometry": _geometry_of(element),
        "properties": element.tags,
    }
    return tight(msgspec.json.encode(feature))


def _geometry_of(element: Element) -> Geometry | None:
    if element.type == "way" and None not in element.geometry and _is_area(element.tags):
        lines = _lines_of(element)
        if lines and len(lines[0]) >= MIN_RING_POSITIONS and lines[0][0] == lines[0][-1]:
            return one_or_many("Polygon", [lines])
    if element.type != "relation":
        return _collected([element])
    is_areal = element.tags.get("type") in ("multipolygon", "boundary")
    return (is_areal and _area_of(element.members)) or _collected(element.members)


def _is_area(tags: Mapping[str, str]) -> bool:
    """Whether a closed way with these tags means the ground inside it."""
    return tags.get("area") != "no" and any(
        value not in ("no", *_LINES_AMONG_THEM.get(key, ()))
        if key in _AREA_KEYS
        else value in _AREAS_AMONG_OTHERS.get(key, ())
        for key, value in tags.items()
    )


def _collected(members: Sequence[_Member]) -> Geometry | None:
    points = [(member.lon, member.lat) for member in members if member.lon is not None]
    lines = [line for member in members for line in _lines_of(member)]
    points += [line[0] for line in lines if len(line) == 1]
    dots = one_or_many("Point", points)
    strokes = one_or_many("LineString", [line for line in lines if len(line) > 1])
    if dots and strokes:
        return {"type": "GeometryCollection", "geometries": [dots, strokes]}
    return dots or strokes


def _lines_of(way: _Member) -> list[Line]:
    runs = groupby(way.geometry, key=lambda vertex: vertex is not None)
    return [[(each.lon, each.lat) for each in run if each] for known, run in runs if known]


def _area_of(members: Sequence[_Member]) -> Geometry | None:
    """`None` unless all of the ways close into rings."""
    ways = {member.ref: member for member in members if member.type == "way"}.values()
    lines = [(line, way.role) for way in ways for line in _lines_of(way)]
    rings = _rings_of([line for line, _ in lines])
    if rings is None:
        return None
    inner = {(line[0], line[1]) for line, role in lines if role == "inner" and len(line) > 1}
    return one_or_many("Polygon", polygons_of(rings, [(r[0], r[1]) in inner for r in rings]))


def _rings_of(lines: Sequence[Line]) -> list[Line] | None:
    """Join lines end to end, in any order and direction."""
    ending_at = defaultdict[tuple[float, float], list[int]](list)
    for index, line in enumerate(lines):
        if line[0] != line[-1]:
            ending_at[line[0]].append(index)
            ending_at[line[-1]].append(index)
    rings: list[Line] = []
    used: set[int] = set()
    for first, line in enumerate(lines):
        if first in used:
            continue
        used.add(first)
        path, joints = list(line), {line[0]: 0}
        while True:
            start = joints.setdefault(path[-1], len(path) - 1)
            # Rings that touch share a joint; closing at the first return keeps them apart.
            if start < len(path) - 1:
                rings.append(path[start:])
                del path[start + 1 :]
                joints = {joint: at for joint, at in joints.items() if at <= start}
                if not start:
                    break
            following = next((n for n in ending_at[path[-1]] if n not in used), None)
            if following is None:
                return None
            used.add(following)
            piece = lines[following]
            path += piece[1:] if piece[0] == path[-1] else piece[-2::-1]
    return rings
