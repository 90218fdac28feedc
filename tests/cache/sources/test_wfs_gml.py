import math

import pytest
import shapely
import shapely.geometry

from parcelmesh.cache.errors import BackendError
from parcelmesh.cache.sources.wfs import documents
from parcelmesh.cache.sources.wfs.columns import columns_in
from parcelmesh.cache.sources.wfs.documents import parse_xml
from parcelmesh.cache.sources.wfs.gml import geometry_of
from parcelmesh.cache.sources.wfs.replies import rows_in_gml
from support.scripted_wfs import NAMESPACES


def nest(path, inside):
    for name in reversed(path.split("/")):
        inside = f"<{name}>{inside}</{name.split()[0]}>"
    return inside


def converted(gml):
    return geometry_of(parse_xml(gml.encode()))


SHELL = nest("exterior/LinearRing/posList", "0 0 9 0 0 9 0 0")
HOLE = nest("interior/LinearRing/coordinates", "1,1 1,2 2,1 1,1")
POINT = nest("Point/pos", "1 2 3")
SEGMENTS = "".join(nest("LineStringSegment/posList", each) for each in ("0 0 1 1", "1 1 2 0"))


@pytest.mark.parametrize(
    ("gml", "wkt"),
    [
        (POINT, "POINT Z (1 2 3)"),
        (nest('LineString srsDimension="3"/posList', "0 0 5 1 1 6"), "LINESTRING Z (0 0 5, 1 1 6)"),
        (nest("LineString", "<pos>0 0</pos><pos>1 1</pos>"), "LINESTRING (0 0, 1 1)"),
        (nest("Curve/segments", SEGMENTS), "LINESTRING (0 0, 1 1, 2 0)"),
        (nest("Polygon", SHELL + HOLE), "POLYGON ((0 0, 9 0, 0 9, 0 0), (1 1, 1 2, 2 1, 1 1))"),
        (nest("Surface/patches/PolygonPatch", SHELL), "POLYGON ((0 0, 9 0, 0 9, 0 0))"),
        (nest("MultiPoint/pointMembers", POINT * 2), "MULTIPOINT Z ((1 2 3), (1 2 3))"),
        (
            nest('MultiCurve srsDimension="3"/curveMember/LineString/posList', "0 0 5 1 1 6"),
            "MULTILINESTRING Z ((0 0 5, 1 1 6))",
        ),
        (
            nest("MultiSurface/surfaceMember/Polygon", SHELL),
            "MULTIPOLYGON (((0 0, 9 0, 0 9, 0 0)))",
        ),
        (nest("MultiGeometry/geometryMember", POINT), "GEOMETRYCOLLECTION Z (POINT Z (1 2 3))"),
    ],
)
def test_geometries_become_geojson(gml, wkt):
    assert shapely.geometry.shape(converted(gml)).wkt == wkt


@pytest.mark.parametrize(
    ("kind", "points", "turns"),
    [
        ("Arc", "5 0 0 5 -5 0", 0.5),
        ("Arc", "5 0 -5 0 0 5", 0.75),
        ("ArcString", "5 0 3 4 0 5 -3 4 -5 0", 0.5),
        ("ArcString", "5 0 -5 0 5 0", 1),
        ("Circle", "5 0 0 -5 -5 0", 1),
    ],
)
def test_arcs_are_followed_by_short_lines(kind, points, turns):
    line = converted(nest(f"Curve/segments/{kind}/posList", points))["coordinates"]
    assert [math.hypot(*position) for position in line] == pytest.approx([5] * len(line))
    assert shapely.LineString(line).length == pytest.approx(turns * math.tau * 5, rel=1e-4)


@pytest.mark.parametrize(
    ("gml", "name"),
    [(nest("Curve/segments/CubicSpline", ""), "CubicSpline"), (nest("Solid", ""), "Solid")],
)
def test_other_shapes_are_refused_by_name(gml, name):
    with pytest.raises(BackendError, match=f"gml:{name}"):
        converted(gml)


def test_values_take_their_declared_types():
    cases = {
        "code": ('type="t:code"', "<t:code>007</t:code>", "007"),
        "big": ('type="xsd:long"', "<t:big>9007199254740993</t:big>", 2**53 + 1),
        "real": ('type="xsd:double"', "<t:real> 1.5E2 </t:real>", 150.0),
        "nan": ('type="xsd:double"', "<t:nan>NaN</t:nan>", None),
        "flag": ('type="xsd:boolean"', "<t:flag>0</t:flag>", False),
        "day": ('type="xsd:date"', "<t:day>2020-01-02Z</t:day>", "2020-01-02"),
        "nil": ('type="xsd:string"', '<t:nil xsi:nil="true"/>', None),
        "empty": ('type="xsd:string"', "<t:empty/>", ""),
        "blank": ('type="xsd:int"', "<t:blank/>", None),
        "many": ('type="xsd:int" maxOccurs="unbounded"', "<t:many>1</t:many>", [1]),
        "inner": ('type="t:other"', nest("t:inner/t:a", "b"), {"a": "b"}),
        "when": ('type="gml:TimeInstantType"', nest("t:when/gml:timePosition", "2020"), "2020"),
    }
    elements = "".join(f'<element name="{name}" {case[0]}/>' for name, case in cases.items())
    code = '<simpleType name="code"><restriction base="xsd:string"/></simpleType>'
    schema = nest("schema", code + nest('element name="a"/complexType/sequence', elements))
    values = "".join(case[1] for case in cases.values())
    reply = nest(f"FeatureCollection {NAMESPACES.replace('/', '_')}/featureMembers/t:a", values)
    [row] = rows_in_gml(reply.encode(), columns_in(parse_xml(schema.encode()), "t:a")).rows
    assert repr(row.properties) == repr({name: case[2] for name, case in cases.items()})
    assert row.geometry is None


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_entities_are_never_expanded(tmp_path, encoding):
    (tmp_path / "note").write_text("private")
    for entity in ('"text"', f'SYSTEM "{(tmp_path / "note").as_uri()}"'):
        with pytest.raises(ValueError, match="DTD"):
            parse_xml(f"<!DOCTYPE a [<!ENTITY e {entity}>]><a>&e;</a>".encode(encoding))


def test_a_document_of_too_many_tags_is_refused(monkeypatch):
    monkeypatch.setattr(documents, "MAX_TAGS", 3)
    with pytest.raises(BackendError, match="over 3 tags"):
        parse_xml(b"<a><b/><b/></a>")
