"""A layer's columns, in each form that clients read."""

from xml.etree.ElementTree import Element, SubElement, tostring

from ...cache.layers import Layer
from ...cache.schema import GEOMETRY_NAMES, Kind, Schema
from .documents import Document

DIALECT = "https://json-schema.org/draft/2020-12/schema"

_XML_TYPES = {
    "string": "string",
    "integer": "long",
    "number": "double",
    "boolean": "boolean",
    "date": "date",
    "timestamp": "dateTime",
}


def layer_schema(url: str, layer: Layer, schema: Schema) -> Document:
    """Every column can be queried, so this is the queryables too."""
    columns = {name: value_schema(kind) for name, kind in schema.properties.items()}
    roles = ["primary-instant"]
    if len(schema.time) == 2:
        roles = ["primary-interval-start", "primary-interval-end"]
    for name, role in zip(schema.time, roles, strict=False):
        columns[name]["x-ogc-role"] = role
    # A property that has the geometry's name keeps it.
    if name := next(filter(schema.is_geometry, (schema.geometry_name, *GEOMETRY_NAMES)), None):
        shape = (schema.geometry_type or "any").lower()
        columns[name] = {"format": f"geometry-{shape}", "x-ogc-role": "primary-geometry"}
    return {
        "$schema": DIALECT,
        "$id": url,
        "title": layer.title or layer.name,
        "type": "object",
        "properties": {
            name: column | {"x-ogc-propertySeq": number}
            for number, (name, column) in enumerate(columns.items(), start=1)
        },
        "additionalProperties": False,
    }


def feature_schema(url: str, layer: Layer, schema: Schema) -> Document:
    columns = {name: value_schema(kind) for name, kind in schema.properties.items()}
    return {
        "$schema": DIALECT,
        "$id": url,
        "title": layer.title or layer.name,
        "type": "object",
        "required": ["type", "id", "geometry", "properties"],
        "properties": {
            "type": {"type": "string", "enum": ["Feature"]},
            "id": {"type": ["string", "number"]},
            "geometry": {"type": ["object", "null"]},
            "properties": {"type": "object", "properties": columns},
        },
    }


def xml_schema(schema: Schema) -> bytes:
    """For GDAL, which prefers this form, and cuts an integer of a JSON Schema to 32 bits.

    GDAL adds what is left out here from its sample. It has better types for lists and objects
    that way, and it would make two columns of an `id`.
    """
    root = Element("schema", {"xmlns": "http://www.w3.org/2001/XMLSchema"})
    root.set("xmlns:gml", "http://www.opengis.net/gml/3.2")
    feature = SubElement(root, "element", name="feature", substitutionGroup="gml:AbstractFeature")
    content = SubElement(SubElement(feature, "complexType"), "complexContent")
    columns = SubElement(
        SubElement(content, "extension", base="gml:AbstractFeatureType"), "sequence"
    )
    for name, kind in schema.properties.items():
        if kind in _XML_TYPES and name != "id" and name.isprintable():
            SubElement(columns, "element", name=name, type=_XML_TYPES[kind], minOccurs="0")
    return tostring(root, encoding="utf-8", xml_declaration=True)


def value_schema(kind: Kind) -> Document:
    match kind:
        case "date":
            return {"type": "string", "format": "date"}
        case "timestamp":
            return {"type": "string", "format": "date-time"}
        case "any":
            # With no type QGIS would hide the column. With a list it shows it, and tests it itself.
            return {"type": ["string", "number", "boolean", "array", "object"]}
        case _:
            return {"type": kind}
