"""The OpenAPI 3.0 description of the gateway."""

from collections.abc import Iterable, Sequence

from ..cache.layers import Layer
from .documents import GEOJSON, JSON, OPENAPI, Document, layer_path
from .parameters import COMMON_PARAMETERS, ITEMS_PARAMETERS, Parameter

API_VERSION = "1"


def describe_api(base: str, title: str, layers: Iterable[Layer], *, has_status: bool) -> Document:
    paths = {
        "/": _get("The landing page", JSON),
        "/api": _get("This document", OPENAPI),
        "/conformance": _get("The standards that this server follows", JSON),
        "/collections": _get("Every layer", JSON),
    }
    if has_status:
        paths["/status"] = _get("This peer and the others that it knows", JSON)
    # GDAL finds the page size only under a layer's own path, and only through a `$ref`.
    for layer in layers:
        path = layer_path(layer.name)
        paths[path] = _get("The layer's description", JSON)
        paths[f"{path}/items"] = _get("A page of features", GEOJSON, ITEMS_PARAMETERS)
        paths[f"{path}/items/{{featureId}}"] = _get("One feature", GEOJSON) | {
            "parameters": [_reference("parameters", "featureId")]
        }
    return {
        "openapi": "3.0.3",
        "info": {"title": title, "version": API_VERSION},
        "servers": [{"url": base}],
        "paths": paths,
        "components": _components(),
    }


def _get(
    summary: str, media_type: str, parameters: Sequence[Parameter] = COMMON_PARAMETERS
) -> Document:
    success = {"description": summary, "content": {media_type: {"schema": {"type": "object"}}}}
    return {
        "get": {
            "summary": summary,
            "parameters": [_reference("parameters", parameter.name) for parameter in parameters],
            "responses": {"200": success, "default": _reference("responses", "error")},
        }
    }


def _components() -> Document:
    text = {"type": "string"}
    parameters: Document = {
        parameter.name: {
            "name": parameter.name,
            "in": "query",
            "description": parameter.description,
            "required": False,
            "style": "form",
            "explode": False,
            "schema": parameter.schema,
        }
        for parameter in (*ITEMS_PARAMETERS, *COMMON_PARAMETERS)
    }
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


def _reference(section: str, name: str) -> Document:
    return {"$ref": f"#/components/{section}/{name}"}
