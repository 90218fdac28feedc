"""A feature type's properties, from the XML Schema that `DescribeFeatureType` gives."""

import re
from typing import NamedTuple
from xml.etree.ElementTree import Element

from ...schema import Kind
from .documents import children, descendants, name_of, unprefixed

MAX_DERIVATIONS = 8

_INTEGERS = re.compile(r"(unsigned)?(int|long|short|byte)|\w*integer", re.IGNORECASE)
_KINDS: dict[str, Kind] = {
    "string": "string",
    "normalizedString": "string",
    "token": "string",
    "anyURI": "string",
    "time": "string",
    "double": "number",
    "float": "number",
    "decimal": "number",
    "boolean": "boolean",
    "date": "date",
    "dateTime": "timestamp",
}
_GEOMETRY = re.compile(
    r"(Multi|Composite)?(Geometry|Point|LineString|Curve|Polygon|Surface|Solid)(Property|Association)Type"
)


class Columns(NamedTuple):
    kinds: dict[str, Kind]
    geometries: tuple[str, ...] = ()
    """The first is the feature's geometry; GeoJSON has no place for the others."""
    lists: frozenset[str] = frozenset()

    @property
    def is_table(self) -> bool:
        """Whether no feature can have a geometry."""
        return bool(self.kinds) and not self.geometries and "any" not in self.kinds.values()


def columns_in(schema: Element, type_name: str) -> Columns:
    """As much as this document declares. Schemas that it imports are not fetched."""
    if name_of(schema) != "schema":
        raise ValueError("not an XML Schema")
    types = {each.get("name"): each for each in children(schema, "complexType", "simpleType")}
    kinds: dict[str, Kind] = {}
    geometries: list[str] = []
    lists: set[str] = set()
    for feature in children(schema, "element"):
        if feature.get("name") != unprefixed(type_name):
            continue
        for element in _elements_of(types.get(unprefixed(feature.get("type", "")), feature), types):
            name, base = element.get("name", ""), _base_of(element, types)
            if _GEOMETRY.fullmatch(base):
                geometries.append(name)
            elif name:
                kinds[name] = "integer" if _INTEGERS.fullmatch(base) else _KINDS.get(base, "any")
                if element.get("maxOccurs", "1") not in ("0", "1"):
                    lists.add(name)
    return Columns(kinds, tuple(geometries), frozenset(lists))


def _elements_of(definition: Element, types: dict[str | None, Element]) -> list[Element]:
    """Inherited ones first; not those nested in another property."""
    found: list[Element] = []
    for child in definition:
        if name_of(child) == "element":
            found.append(child)
            continue
        base = unprefixed(child.get("base", ""))
        if name_of(child) == "extension" and base in types:
            others = {name: each for name, each in types.items() if name != base}
            found += _elements_of(types[base], others)
        found += _elements_of(child, types)
    return found


def _base_of(element: Element, types: dict[str | None, Element]) -> str:
    """The built-in type that a property's type comes down to, or ``""``."""
    for _ in range(MAX_DERIVATIONS):
        if named := element.get("type"):
            base = unprefixed(named)
        elif descendants(element, "simpleType") and not descendants(element, "complexType"):
            restrictions = descendants(element, "restriction")
            base = unprefixed(restrictions[0].get("base", "")) if restrictions else ""
        else:
            return ""
        if base not in types:
            return base
        element = types[base]
    return ""
