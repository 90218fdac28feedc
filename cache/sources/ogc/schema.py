"""What an OGC API - Features service says about columns, and about selecting by them."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import msgspec
import trio
from httpx2 import URL

from ...errors import DeniedError
from ...schema import Kind, Schema
from ..kinds import Survey
from ..remote.web import RefusedError, Site
from .discovery import JSON, Link, below, href_of

SCHEMA_JSON = "application/schema+json"
OPENAPI = "application/vnd.oai.openapi+json"

_KINDS: Mapping[str, Kind] = {
    "string": "string",
    "integer": "integer",
    "number": "number",
    "boolean": "boolean",
}
_KINDS_BY_FORMAT: Mapping[str | None, Kind] = {"date": "date", "date-time": "timestamp"}
_GEOMETRY_TYPES = ("Point", "LineString", "Polygon")
_ITEMS_PATH = re.compile(r".*/collections/([^/]+)/items")
_PLAIN_NAME = re.compile(r"[^\W\d][\w:]*")

T = TypeVar("T")


class _Column(msgspec.Struct):
    type: str | list[str] | None = None
    format: str | None = None
    reference: str = msgspec.field(default="", name="$ref")
    role: str | list[str] = msgspec.field(default="", name="x-ogc-role")
    write_only: bool = msgspec.field(default=False, name="writeOnly")

    def has_role(self, role: str) -> bool:
        return role == self.role or (isinstance(self.role, list) and role in self.role)

    @property
    def is_geometry(self) -> bool:
        return (self.format or "").startswith("geometry-") or "geojson.org/" in self.reference

    @property
    def kind(self) -> Kind:
        types = [self.type] if isinstance(self.type, str) else self.type or []
        kinds: list[Kind] = [_KINDS.get(each, "any") for each in types if each != "null"]
        if kinds == ["string"]:
            return _KINDS_BY_FORMAT.get(self.format, "string")
        return kinds[0] if len(kinds) == 1 else "any"


Columns = Mapping[str, _Column]


class _Columns(msgspec.Struct):
    properties: dict[str, _Column] = {}


class _Landing(msgspec.Struct):
    links: list[Link] | None = None


class _Conformance(msgspec.Struct, rename="camel"):
    conforms_to: list[str] = []


class _Parameter(msgspec.Struct):
    name: str = ""
    reference: str = msgspec.field(default="", name="$ref")
    schema: Any = None


class _Operation(msgspec.Struct):
    parameters: list[_Parameter] = []


class _Path(msgspec.Struct):
    get: _Operation | None = None


class _Components(msgspec.Struct):
    parameters: dict[str, _Parameter] = {}


class _Api(msgspec.Struct):
    paths: dict[str, _Path] = {}
    components: _Components = msgspec.field(default_factory=_Components)


class Offer(NamedTuple):
    """What a service claims that it can do with a layer."""

    filters: bool = False
    projects: bool = False


async def read_offers(site: Site, root: URL, layers: list[str]) -> dict[str, Offer]:
    links = (await _optional(site, root, JSON, _Landing)).links

    def address(relation: str, media_type: str, usual: str) -> URL:
        href = href_of(links, [relation], media_type, JSON)
        return (href and site.resolve(root, href)) or below(root, usual)

    classes = await _optional(site, address("conformance", JSON, "conformance"), JSON, _Conformance)

    def conforms(*endings: str) -> bool:
        return any(each.endswith(endings) for each in classes.conforms_to)

    has_part_3 = any("/ogcapi-features-3/" in each for each in classes.conforms_to)
    has_text = conforms("/conf/cql2-text")
    projects = conforms("/conf/properties", "/conf/properties-features")
    if has_part_3 and has_text and projects:
        return dict.fromkeys(layers, Offer(filters=True, projects=True))
    accept = f"{OPENAPI};version=3.0, {JSON};q=0.9"
    api = await _optional(site, address("service-desc", OPENAPI, "api"), accept, _Api)
    by_layer = _item_parameters(api)
    offers: dict[str, Offer] = {}
    for layer in layers:
        parameters = by_layer.get(layer, by_layer.get("", {}))
        # tipg names the language only in its API description.
        names_text = "cql2-text" in parameters.get("filter-lang", "")
        offers[layer] = Offer(
            filters=has_part_3 and (has_text or names_text),
            projects=projects or "properties" in parameters,
        )
    return offers


async def read_columns(site: Site, url: URL) -> Columns:
    """From a layer's `queryables` or `schema`."""
    return (await _optional(site, url, f"{SCHEMA_JSON}, {JSON};q=0.9", _Columns)).properties


def schema_from(queryables: Columns, returnables: Columns, sample: Survey, offer: Offer) -> Schema:
    columns = {**queryables, **returnables}
    geometries = [name for name, column in columns.items() if column.is_geometry]
    geometries.sort(key=lambda name: not columns[name].has_role("primary-geometry"))
    declared: dict[str, Kind] = {
        name: column.kind
        for name, column in columns.items()
        if name in sample.kinds
        or not (column.is_geometry or column.write_only or column.has_role("id"))
    }
    properties = sample.properties(declared, is_sample=True)
    filterable = tuple(
        name
        for name, column in queryables.items()
        if offer.filters
        # A queryable need not be a property that features have.
        and (name in sample.kinds or (name in returnables and name in declared))
        and column.kind == declared[name] == properties[name] != "any"
        and not sample.lacks_time_zone(name)
        and _PLAIN_NAME.fullmatch(name)
    )
    return Schema(
        properties,
        geometry_name=geometries[0] if geometries else "geometry",
        geometry_type=_geometry_type(columns[geometries[0]], sample) if geometries else None,
        time=_time_in({name: columns[name] for name in declared}, properties),
        filterable=filterable,
        # Servers that have `LIKE` seldom say so, and a refusal costs little.
        matches_patterns=bool(filterable),
        projects=offer.projects,
    )


def _time_in(columns: Columns, kinds: Mapping[str, Kind]) -> tuple[str, ...]:
    def having(role: str) -> list[str]:
        timed = (name for name in columns if kinds[name] in ("date", "timestamp"))
        return [name for name in timed if columns[name].has_role(role)][:1]

    interval = having("primary-interval-start") + having("primary-interval-end")
    return tuple(interval if len(interval) == 2 else having("primary-instant"))


def _geometry_type(column: _Column, sample: Survey) -> str | None:
    for name in (*_GEOMETRY_TYPES, *(f"Multi{each}" for each in _GEOMETRY_TYPES)):
        is_named = column.format == f"geometry-{name.lower()}"
        if is_named or column.reference.endswith(f"/{name}.json"):
            return name if sample.geometry_types <= {name} else None
    return None


def _item_parameters(api: _Api) -> dict[str, dict[str, str]]:
    """By layer, or `""` for any, each parameter of its items with the text of its schema."""
    by_layer: dict[str, dict[str, str]] = {}
    for path, operations in api.paths.items():
        if (items := _ITEMS_PATH.fullmatch(path)) and operations.get:
            parameters = by_layer.setdefault("" if items[1].startswith("{") else items[1], {})
            for given in operations.get.parameters:
                key = given.reference.rpartition("/")[2]
                parameter = api.components.parameters.get(key, given)
                parameters[parameter.name] = str(parameter.schema)
    return by_layer


async def _optional(site: Site, url: URL, accept: str, kind: type[T]) -> T:
    """The document, or an empty one if the server has none. A passing failure is an error."""
    try:
        reply = await site.get(url, accept)
        return await trio.to_thread.run_sync(msgspec.json.Decoder(kind).decode, reply.body)
    except (RefusedError, DeniedError, ValueError, RecursionError):
        return kind()
