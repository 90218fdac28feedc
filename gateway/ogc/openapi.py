"""The OpenAPI 3.0 description of the gateway."""

from collections.abc import Mapping, Sequence

from ...cache.schema import Schema
from .documents import GEOJSON, JSON, JSON_SCHEMA, OPENAPI, XML, Document, layer_path
from .parameters import COMMON_PARAMETERS, ITEM_PARAMETERS, ITEMS_PARAMETERS, Parameter
from .schemas import value_schema

API_VERSION = "1"


def describe_api(
    base: str, title: str, layers: Mapping[str, Schema | None], *, has_status: bool
) -> Document:
    """A layer without a schema has its properties declared as one free-form parameter."""
    paths = {
        "/": _get("The landing page", JSON),
        "/api": _get("This document", OPENAPI),
        "/conformance": _get("The standards that this server follows", JSON),
        "/collections": _get("Every layer", JSON),
    }
    if has_status:
        paths["/status"] = _get("This peer and the others that it knows", JSON)
    # GDAL finds the page size only under a layer's own path, and only through a `$ref`.
    for layer, schema in layers.items():
        path = layer_path(layer)
        paths[path] = _get("The layer's description", JSON)
        paths[f"{path}/queryables"] = _get("The properties that a filter may use", JSON_SCHEMA)
        paths[f"{path}/schema"] = _get("The properties of the features", JSON_SCHEMA)
        paths[f"{path}/feature.json"] = _get("The schema of a whole feature", JSON_SCHEMA)
        paths[f"{path}/feature.xsd"] = _get("The properties as XML Schema", XML)
        paths[f"{path}/items"] = _get("A page of features", GEOJSON, _items_parameters(schema))
        one_feature = _get("One feature", GEOJSON, _references(ITEM_PARAMETERS))
        paths[f"{path}/items/{{featureId}}"] = one_feature | {
            "parameters": [_reference("parameters", "featureId")]
        }
    return {
        "openapi": "3.0.3",
        "info": {"title": title, "version": API_VERSION},
        "servers": [{"url": base}],
        "paths": paths,
        "components": _components(),
    }


def _items_parameters(schema: Schema | None) -> list[Document]:
    if schema is None:
        return [*_references(ITEMS_PARAMETERS), _reference("parameters", "propertyValues")]
    taken = {parameter.name for parameter in ITEMS_PARAMETERS}
    # GDAL takes any declared parameter that is named like a property for a test of that property.
    unambiguous = [each for each in ITEMS_PARAMETERS if each.name not in schema.properties]
    return _references(unambiguous) + [
        _in_query(name, "Only features with this value.", value_schema(kind))
        for name, kind in schema.properties.items()
        if name not in taken and kind != "any"
    ]


def _get(summary: str, media_type: str, parameters: Sequence[Document] = ()) -> Document:
    success = {"description": summary, "content": {media_type: {"schema": {"type": "object"}}}}
    return {
        "get": {
            "summary": summary,
            "parameters": parameters or _references(COMMON_PARAMETERS),
            "responses": {"200": success, "default": _reference("responses", "error")},
        }
    }


def _components() -> Document:
    text = {"type": "string"}
    parameters: Document = {
        parameter.name: _in_query(parameter.name, parameter.description, parameter.schema)
        for parameter in (*ITEMS_PARAMETERS, *COMMON_PARAMETERS)
    }
    parameters["propertyValues"] = _in_query(
        "property-values",
        "Only features with these values, each given as NAME=VALUE. See the layer's queryables.",
        {"type": "object", "additionalProperties": True},
    ) | {"explode": True}
    parameters["featureId"] = {"name": "featureId", "in": "path", "required": True, "schema": text}
    error = {
        "type": "object",
        "required": ["code", "description"],
        "properties": {"code": text, "description": text},
    }
    return {
        "parameters": parameters,
        "responses": {
            "error": {
                "description": "4xx for a wrong request, 502 to 504 for a back-end that failed",
                "content": {JSON: {"schema": error}},
            }
        },
    }


def _in_query(name: str, description: str, schema: Mapping[str, object]) -> Document:
    return {
        "name": name,
        "in": "query",
        "description": description,
        "required": False,
        "style": "form",
        "explode": False,
        "schema": schema,
    }


def _references(parameters: Sequence[Parameter]) -> list[Document]:
    return [_reference("parameters", parameter.name) for parameter in parameters]


def _reference(section: str, name: str) -> Document:
    return {"$ref": f"#/components/{section}/{name}"}
