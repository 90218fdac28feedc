"""GML 3.1 and 3.2 geometries as GeoJSON, with coordinates in the order that they came."""

import cmath
import math
from typing import Any
from xml.etree.ElementTree import Element

from ...errors import BackendError
from .documents import children, name_of

ARC_STEP_RADIANS = math.radians(2)
STRAIGHT_SINE = 1e-9
"""Three points that turn less than this are a line."""

Position = list[float]
Geometry = dict[str, Any]

_LINES = ("LineString", "LineStringSegment", "LinearRing")
_ARCS = ("Arc", "ArcString", "Circle")
_CHAINS = ("Curve", "CompositeCurve", "Ring")
_POLYGONS = ("Polygon", "PolygonPatch", "Triangle", "Rectangle")
_SURFACES = ("Surface", "CompositeSurface", "PolyhedralSurface", "TriangulatedSurface")
_MULTIPLES = {
    "MultiPoint": "Point",
    "MultiCurve": "LineString",
    "MultiLineString": "LineString",
    "MultiSurface": "Polygon",
    "MultiPolygon": "Polygon",
} | dict.fromkeys(_SURFACES, "Polygon")
_LABELS = ("name", "description", "descriptionReference", "identifier", "metaDataProperty")
_GEOMETRIES = frozenset(["Point", "MultiGeometry", *_LINES, *_CHAINS, *_POLYGONS, *_MULTIPLES])


def is_gml(element: Element) -> bool:
    return element.tag.startswith("http://www.opengis.net/gml")


def is_geometry(element: Element) -> bool:
    return is_gml(element) and name_of(element) in _GEOMETRIES


def geometry_of(element: Element, dimension: int = 2) -> Geometry:
    """Raises `ValueError` if it is malformed."""
    name, dimension = name_of(element), _dimension_of(element, dimension)
    if name == "Point":
        positions = _positions(element, dimension)
        return {"type": "Point", "coordinates": positions[0] if positions else []}
    if name in _LINES or name in _CHAINS:
        return {"type": "LineString", "coordinates": _line(element, dimension)}
    if name in _POLYGONS:
        return {"type": "Polygon", "coordinates": [_line(x, dimension) for x in _parts(element)]}
    if name != "MultiGeometry" and name not in _MULTIPLES:
        raise _unsupported(name)
    parts = [geometry_of(part, dimension) for part in _parts(element)]
    if name == "MultiGeometry":
        return {"type": "GeometryCollection", "geometries": parts}
    if name == "Surface" and len(parts) == 1:
        return parts[0]
    kind = _MULTIPLES[name]
    coordinates: list[Any] = []
    for part in parts:
        if part["type"].removeprefix("Multi") != kind:
            raise ValueError(f"a {part['type']} in a {name}")
        coordinates += [part["coordinates"]] if part["type"] == kind else part["coordinates"]
    return {"type": f"Multi{kind}", "coordinates": coordinates}


def _unsupported(name: str) -> BackendError:
    return BackendError(
        f"The WFS sent a geometry with gml:{name[:40]}, which cannot be turned into GeoJSON; "
        "ask its publisher for points, lines, polygons or circular arcs."
    )


def _dimension_of(element: Element, inherited: int) -> int:
    return int(element.get("srsDimension") or element.get("dimension") or inherited)


def _parts(element: Element) -> list[Element]:
    """What its members, patches, segments or boundaries hold."""
    parts: list[Element] = []
    for holder in element:
        if name_of(holder) not in _LABELS:
            if not len(holder) and any(key.endswith("}href") for key in holder.attrib):
                raise _unsupported(f"{name_of(holder)} by reference")
            parts += holder
    return parts


def _line(element: Element, dimension: int) -> list[Position]:
    name, dimension = name_of(element), _dimension_of(element, dimension)
    if name in _LINES:
        return _positions(element, dimension)
    if name in _ARCS:
        pieces = _arcs(_positions(element, dimension), closed=name == "Circle")
    elif name in _CHAINS:
        pieces = [_line(part, dimension) for part in _parts(element)]
    else:
        raise _unsupported(name)
    line: list[Position] = []
    for piece in pieces:
        line += piece[1:] if line[-1:] == piece[:1] else piece
    return line


def _positions(element: Element, dimension: int) -> list[Position]:
    positions: list[Position] = []
    for child in element:
        name, text = name_of(child), child.text or ""
        if name == "posList":
            numbers, size = list(map(float, text.split())), _dimension_of(child, dimension)
            if size < 2 or len(numbers) % size:
                raise ValueError(f"{len(numbers)} numbers for positions of {size}")
            positions += [numbers[at : at + size] for at in range(0, len(numbers), size)]
        elif name == "pos":
            positions += [list(map(float, text.split()))] if text.strip() else []
        elif name == "coordinates":
            mark, comma, gap = child.get("decimal", "."), child.get("cs", ","), child.get("ts", " ")
            positions += [
                [float(number.replace(mark, ".")) for number in each.split(comma)]
                for each in text.strip().split(gap.strip() or None)
            ]
        elif name in ("pointProperty", "pointRep") and (points := children(child, "Point")):
            positions += _positions(points[0], dimension)
        elif name not in _LABELS:
            raise _unsupported(name)
    return positions


def _arcs(points: list[Position], *, closed: bool) -> list[list[Position]]:
    """Short lines along the circle through each three points, which are kept."""
    if len(points) < 3 or len(points) % 2 == 0 or min(map(len, points)) < 2:
        raise ValueError("an arc without three points")
    pieces: list[list[Position]] = []
    for at in range(0, len(points) - 2, 2):
        start, middle, end = points[at : at + 3]
        origin = complex(*start[:2])
        near, far = complex(*middle[:2]) - origin, complex(*end[:2]) - origin
        turn = (near.conjugate() * far).imag
        if far == 0 != near:  # A whole circle, given by its diameter.
            centre, turn = origin + near / 2, 1.0
        elif abs(turn) > STRAIGHT_SINE * abs(near) * abs(far):
            centre = origin + (abs(near) ** 2 * far - abs(far) ** 2 * near) / (2j * turn)
        else:
            pieces.append([start, middle, end])
            continue
        pieces += [_sweep(start, middle, centre, turn), _sweep(middle, end, centre, turn)]
        if closed and far:
            pieces.append(_sweep(end, start, centre, turn))
    return pieces


def _sweep(start: Position, end: Position, centre: complex, turn: float) -> list[Position]:
    first, last = complex(*start[:2]) - centre, complex(*end[:2]) - centre
    angle = (cmath.phase(last) - cmath.phase(first)) % math.copysign(math.tau, turn)
    steps = math.ceil(abs(angle) / ARC_STEP_RADIANS)
    between: list[Position] = []
    for step in range(1, steps):
        share = step / steps
        spot = centre + first * cmath.rect(1, angle * share)
        heights = [a + (b - a) * share for a, b in zip(start[2:], end[2:], strict=False)]
        between.append([spot.real, spot.imag, *heights])
    return [list(start), *between, list(end)]
