"""Damage to a back-end's replies that is mostly well-formed, and so gets past the first check."""

import copy
import json
from xml.etree import ElementTree

import httpx2

from .fuzzing import ODD_VALUES, mutated_bytes, mutated_tree

ODD_TEXTS = (
    *("", " ", "0", "-1", "nan", "inf", "1e999", "1e308 -1e308", "9" * 5000, "²", "٣", "a:b:c"),
    *("1", "1 2 3", "1,2 3", "nan nan", "inf 0", "true", "unbounded", "\n", "%", "..", "//", "#/"),
    *("http://[", "http://maps.test:99999/", "http://maps.test/\t", "?a=%ff", "x" * 70_000),
    *("EPSG:0", "EPSG:3857", "EPSG:5703", "EPSG:4978", "1.0.0", "1.1.0", "0001-01-01T00:00+23:59"),
)
ODD_JSON = (*ODD_VALUES, *ODD_TEXTS, 10**400, float("nan"), float("inf"), "\ud800", [0], [[0, 0]])
HEADERS = {
    "Retry-After": ("3", "1.5", "Fri, 31 Dec 1999 23:59:59 GMT", "31 Dec 9999 23:59 -2359"),
    "Date": ("Fri, 31 Dec 1999 23:59:58 GMT", "1 Jan 0001 00:00 +2359"),
    "Location": ("/ogc/collections?f=json", "http://user:word@maps.test:80/a/../b#c"),
    "Content-Type": ("application/geo+json; charset=utf-8", "text/xml; charset=utf-16"),
    "Content-Encoding": ("identity", "gzip", "deflate, gzip"),
}
STATUSES = (200, 204, 206, 301, 302, 304, 400, 401, 404, 407, 413, 429, 500, 502, 503, 504, 999)

_RING, _HOLE = [[1, 1], [1, 5], [5, 5], [5, 1], [1, 1]], [[2, 2], [3, 2], [3, 3], [2, 2]]
_POLYGON = {"type": "Polygon", "coordinates": [_RING, _HOLE]}
GEOJSON_SHAPES = (
    _POLYGON,
    {"type": "Point", "coordinates": [1, 2, 3, 4]},
    {"type": "MultiPoint", "coordinates": _HOLE},
    {"type": "MultiLineString", "coordinates": [_HOLE, [[1, 2]]]},
    {"type": "MultiPolygon", "coordinates": [[_RING[:3]], [_HOLE]]},
    {"type": "GeometryCollection", "geometries": [_POLYGON]},
)
ESRI_SHAPES = ({"rings": [_RING, _HOLE]}, {"paths": [_RING], "hasZ": True}, {"points": _HOLE})
GML_SHAPES = (
    "<MultiSurface><surfaceMember><Polygon><exterior><LinearRing><posList>1 1 5 1 1 5 1 1</posList>"
    '</LinearRing></exterior><interior><LinearRing><coordinates cs="," ts=" " decimal=".">'
    "2,2 2,3 3,2 2,2</coordinates></LinearRing></interior></Polygon>"
    "</surfaceMember></MultiSurface>",
    '<Curve srsDimension="2"><segments><Arc><posList>5 0 0 5 -5 0</posList></Arc><Circle>'
    "<pos>1 1</pos><pos>2 2</pos><pos>3 1</pos></Circle></segments></Curve>",
    "<MultiGeometry><geometryMember><LineString><pointProperty><Point><pos>1 2 3</pos></Point>"
    "</pointProperty><pos>2 2</pos></LineString></geometryMember></MultiGeometry>",
)


def damaged(rng, status, body):
    """A response like that one, with something wrong."""
    chance = rng.random()
    if chance < 0.15:
        names = rng.sample(sorted(HEADERS), 3)
        headers = [(name.encode(), header_value(rng, name)) for name in names]
        return httpx2.Response(
            rng.choice(STATUSES), headers=headers, stream=httpx2.ByteStream(body)
        )
    if chance < 0.3:
        return httpx2.Response(status, content=mutated_bytes(rng, body))
    damage = _damaged_xml if body.startswith(b"<") else _damaged_json
    return httpx2.Response(status, content=damage(rng, body))


def header_value(rng, name):
    value = rng.choice(HEADERS[name]).encode()
    return rng.choice((value, mutated_bytes(rng, value), rng.choice(ODD_TEXTS).encode()))


def _damaged_json(rng, body):
    document = json.loads(body)
    if document.get("features") and rng.random() < 0.4:
        feature = rng.choice(document["features"])
        shape = rng.choice(ESRI_SHAPES if "attributes" in feature else GEOJSON_SHAPES)
        feature["geometry"] = mutated_tree(rng, shape, ODD_JSON)
    else:
        document = mutated_tree(rng, document, ODD_JSON)
    return json.dumps(document).encode()


def _damaged_xml(rng, body):
    root = part = ElementTree.fromstring(body)
    holder = root.find(".//{urn:t}geom")
    if holder is not None and rng.random() < 0.4:
        wrapped = f'<a xmlns="http://www.opengis.net/gml/3.2">{rng.choice(GML_SHAPES)}</a>'
        holder[:] = ElementTree.fromstring(wrapped)
        part = holder
    elements = list(part.iter())
    element, other = rng.choice(elements), rng.choice(elements)
    match rng.randrange(6):
        case 0:
            element.tag = other.tag
        case 1:
            element.append(copy.deepcopy(other))
        case 2 if len(element):
            del element[rng.randrange(len(element))]
        case 3 | 4 if element.attrib:
            element.set(rng.choice(sorted(element.attrib)), rng.choice(ODD_TEXTS))
        case _:
            words = (element.text or "").split() or [""]
            words[rng.randrange(len(words))] = rng.choice(ODD_TEXTS)
            element.text = " ".join(words)
    return ElementTree.tostring(root)
