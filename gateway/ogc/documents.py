"""The bodies and links of OGC API - Features. `base` is the gateway's URL, with no final slash."""

from collections.abc import Iterable, Sequence
from urllib.parse import quote, urlencode

import msgspec

from ...cache.layers import Layer
from ...cache.query import Page
from .crs import CRS84, LATITUDE_FIRST, WEB_MERCATOR
from .plans import origins_document, plan_document

JSON = "application/json"
GEOJSON = "application/geo+json"
OPENAPI = "application/vnd.oai.openapi+json;version=3.0"
JSON_SCHEMA = "application/schema+json"
XML = "application/xml"

OGC_RELATIONS = "http://www.opengis.net/def/rel/ogc/1.0"

CONFORMANCE_CLASSES = tuple(
    f"http://www.opengis.net/spec/{standard}/1.0/conf/{name}"
    for standard, names in {
        "ogcapi-features-1": ("core", "geojson", "oas30"),
        "ogcapi-features-2": ("crs",),
        "ogcapi-features-3": (
            "queryables",
            "queryables-query-parameters",
            "filter",
            "features-filter",
        ),
        "ogcapi-features-5": ("schemas", "returnables-and-receivables"),
        "cql2": (
            "cql2-text",
            "cql2-json",
            "basic-cql2",
            "advanced-comparison-operators",
            "case-insensitive-comparison",
            "accent-insensitive-comparison",
            "basic-spatial-functions",
            "basic-spatial-functions-plus",
            "spatial-functions",
            "temporal-functions",
            "array-functions",
            "property-property",
            "arithmetic",
        ),
    }.items()
    for name in names
)

Document = dict[str, object]


def layer_path(name: str) -> str:
    return f"/collections/{quote(name, safe=':')}"


def landing(base: str, title: str) -> Document:
    return {
        "title": title,
        "description": "Map features, served by parcelmesh.",
        "links": [
            _link("self", JSON, f"{base}/"),
            _link("service-desc", OPENAPI, f"{base}/api"),
            _link("conformance", JSON, f"{base}/conformance"),
            _link("data", JSON, f"{base}/collections"),
        ],
    }


def collections(base: str, layers: Iterable[Layer]) -> Document:
    return {
        "links": [_link("self", JSON, f"{base}/collections")],
        "collections": [collection(base, layer) for layer in layers],
    }


def collection(base: str, layer: Layer, count: int | None = None) -> Document:
    url = base + layer_path(layer.name)
    document: Document = {
        "id": layer.name,
        "title": layer.title or layer.name,
        "description": layer.description,
        "itemType": "feature",
        "crs": [CRS84, LATITUDE_FIRST, WEB_MERCATOR],
        "storageCrs": CRS84,
        "links": [
            _link("self", JSON, url),
            _link("items", GEOJSON, f"{url}/items"),
            _link(f"{OGC_RELATIONS}/queryables", JSON_SCHEMA, f"{url}/queryables"),
            _link(f"{OGC_RELATIONS}/schema", JSON_SCHEMA, f"{url}/schema"),
            _link("describedby", JSON_SCHEMA, f"{url}/feature.json"),
            _link("describedby", XML, f"{url}/feature.xsd"),
            _link("describedBy", XML, f"{url}/feature.xsd"),  # GDAL 3.6 knows only this spelling
        ],
    }
    if count is not None:
        document["itemCount"] = count
    if layer.extent is not None:
        document["extent"] = {"spatial": {"bbox": [list(layer.extent)], "crs": CRS84}}
    return document


def items(
    base: str,
    layer: str,
    parameters: Sequence[tuple[str, str]],
    page: Page,
    features: list[bytes],
    caveats: Document,
    *,
    explain: bool,
) -> tuple[bytes, memoryview]:
    """A page as a FeatureCollection, and the part of that which holds its `features`."""
    url = f"{base}{layer_path(layer)}/items"
    links = [_link("self", GEOJSON, _with_query(url, parameters))]
    if page.cursor is not None:
        # The cursor already lies past whatever the offset skipped.
        kept = [(name, text) for name, text in parameters if name not in ("cursor", "offset")]
        links.append(_link("next", GEOJSON, _with_query(url, [*kept, ("cursor", page.cursor)])))
    head: Document = {"type": "FeatureCollection", "numberReturned": len(page.features)}
    if page.matched is not None:
        head["numberMatched"] = page.matched
    head |= caveats | {"cache": page.origins, "links": links}
    if page.distances is not None:
        head["distances"] = page.distances
    if explain:
        head["plan"] = plan_document(page.parts)
        head["origins"] = origins_document(page)
    opening, closing = msgspec.json.encode(head)[:-1] + b',"features":[', b"]}"
    parts = features.copy() or [b""]  # joined at once, so that each byte is copied once
    parts[0] = opening + parts[0]
    parts[-1] += closing
    body = b",".join(parts)
    return body, memoryview(body)[len(opening) : -len(closing)]


def item_links(base: str, layer: str, feature_id: str) -> str:
    """A feature's links as a `Link` header, which leaves its body as the back-end gave it."""
    url = base + layer_path(layer)
    return (
        f'<{url}/items/{quote(feature_id, safe="")}>; rel="self"; type="{GEOJSON}", '
        f'<{url}>; rel="collection"; type="{JSON}"'
    )


def _link(relation: str, media_type: str, href: str) -> Document:
    return {"href": href, "rel": relation, "type": media_type}


def _with_query(url: str, parameters: Sequence[tuple[str, str]]) -> str:
    return f"{url}?{urlencode(parameters, safe=',', quote_via=quote)}" if parameters else url
