"""A layer's columns as JSON Schema. Every column can be queried, so one form serves twice."""

from ..cache.layers import Layer
from ..cache.schema import GEOMETRY_NAMES, Kind, Schema
from .documents import Document

DIALECT = "https://json-schema.org/draft/2020-12/schema"


def layer_schema(url: str, layer: Layer, schema: Schema) -> Document:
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
