"""What a WFS says of itself. The addresses that it lists are never read, so never followed."""

from typing import NamedTuple
from xml.etree.ElementTree import Element

from ...geometry.boxes import WORLD, Box, bounding
from ...layers import Layer
from .documents import children, descendants, name_of, text_in


class Version(NamedTuple):
    """The words in which the versions differ."""

    number: str
    type_names: str
    limit: str
    feature_id: str
    ascending: str
    filter_namespace: str
    gml_namespace: str
    property_tag: str


_OGC = "http://www.opengis.net"
WFS_2 = Version(
    *("2.0.0", "TYPENAMES", "COUNT", "RESOURCEID", "ASC"),
    *(f"{_OGC}/fes/2.0", f"{_OGC}/gml/3.2", "ValueReference"),
)
WFS_1_1 = Version(
    *("1.1.0", "TYPENAME", "MAXFEATURES", "FEATUREID", "A"),
    *(f"{_OGC}/ogc", f"{_OGC}/gml", "PropertyName"),
)

_OPERATORS = {
    "EqualTo": "=",
    "NotEqualTo": "<>",
    "LessThan": "<",
    "GreaterThan": ">",
    "LessThanEqualTo": "<=",
    "LessThanOrEqualTo": "<=",
    "GreaterThanEqualTo": ">=",
    "GreaterThanOrEqualTo": ">=",
    "Like": "like",
    "Null": "isnull",
    "NullCheck": "isnull",
}
_GEOJSON_FORMATS = ("application/json", "json")


class FeatureType(NamedTuple):
    layer: Layer
    crs: str
    geojson_format: str | None


class Capabilities(NamedTuple):
    version: Version
    types: list[FeatureType]
    operators: frozenset[str]
    """Named as in a `Call`."""
    page_cap: int | None
    pages: bool
    """Whether `STARTINDEX` is worth a try. Most servers take it in 1.1 too, without saying so."""

    @property
    def is_like_mapserver(self) -> bool:
        """A publisher can rename all else, but not make it list a test for null."""
        return {"and", *_OPERATORS.values()} - self.operators == {"isnull"}


def version_numbered(number: str) -> Version | None:
    return next((each for each in (WFS_2, WFS_1_1) if each.number[:3] == number[:3]), None)


def capabilities_in(root: Element) -> Capabilities | None:
    """`None` for another document, or another version."""
    version = version_numbered(root.get("version", ""))
    if name_of(root) != "WFS_Capabilities" or version is None:
        return None
    constraints = {
        each.get("name"): _first(_values_of(each)) for each in descendants(root, "Constraint")
    }
    cap = constraints.get("CountDefault") or constraints.get("DefaultMaxFeatures") or ""
    formats = [
        value
        for operation in descendants(root, "Operation")
        if operation.get("name") == "GetFeature"
        for parameter in children(operation, "Parameter")
        if parameter.get("name", "").lower() == "outputformat"
        for value in _values_of(parameter)
    ]
    types = [_feature_type(each, formats) for each in descendants(root, "FeatureType")]
    return Capabilities(
        version,
        [each for each in types if each.layer.name],
        _operators_in(root),
        page_cap=(int(cap[:18]) or None) if cap.isdecimal() else None,
        pages=(constraints.get("ImplementsResultPaging") or "").upper() != "FALSE",
    )


def _values_of(element: Element) -> list[str]:
    values = descendants(element, "DefaultValue", "Value", "Format")
    return [(value.text or "").strip() for value in values]


def _first(texts: list[str]) -> str | None:
    return texts[0] if texts else None


def _operators_in(root: Element) -> frozenset[str]:
    names = (
        (each.get("name") or each.text or "").strip().removeprefix("PropertyIs")
        for each in descendants(root, "ComparisonOperator")
    )
    logical = ["and", "or", "not"] if descendants(root, "LogicalOperators") else []
    return frozenset([*logical, *(_OPERATORS[name] for name in names if name in _OPERATORS)])


def _feature_type(element: Element, service_formats: list[str]) -> FeatureType:
    layer = Layer(
        name=text_in(element, "Name"),
        title=text_in(element, "Title"),
        description=text_in(element, "Abstract"),
        extent=_extent_of(element),
    )
    formats = [name for each in children(element, "OutputFormats") for name in _values_of(each)]
    geojson = [name for name in formats + service_formats if _is_geojson(name.lower())]
    return FeatureType(layer, text_in(element, "DefaultCRS", "DefaultSRS"), _first(geojson))


def _is_geojson(name: str) -> bool:
    is_named = "geojson" in name or "geo+json" in name or name in _GEOJSON_FORMATS
    return is_named and "zip" not in name


def _extent_of(element: Element) -> Box | None:
    boxes: list[Box] = []
    for each in children(element, "WGS84BoundingBox"):
        try:
            west, south = map(float, text_in(each, "LowerCorner").split())
            east, north = map(float, text_in(each, "UpperCorner").split())
        except ValueError:
            continue
        if west > east:
            west, east = WORLD.west, WORLD.east
        if south <= north and (box := Box(west, south, east, north)).meets(WORLD):
            boxes.append(box.within(WORLD))
    return bounding(boxes) if boxes else None
