"""Query parameters. One table drives both their parsing and the OpenAPI document."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from ...cache.errors import RequestError
from ...cache.geometry.boxes import Point, parse_bbox
from ...cache.query import MAX_LIMIT, MAX_NEAREST
from ...cache.schema import MAX_NAMES_IN_ERROR, Schema
from .crs import CRS84, parse_crs

DEFAULT_LIMIT = 1000
MAX_COUNT = 10**9
MAX_ECHO_CHARACTERS = 80


@dataclass(frozen=True, slots=True)
class Parameter:
    name: str
    description: str
    schema: Mapping[str, object]
    parse: Callable[[str], object]
    field: str | None
    """The name under which the value is passed on, if it is."""


def _parse_count(text: str, *, name: str, least: int, most: int) -> int:
    """A whole number from `least` on; one above `most` counts as `most`."""
    if text.isascii() and text.isdigit():
        # A longer number is too large whatever its other digits, and `int` refuses very long ones.
        number = int(text.lstrip("0")[: len(str(most)) + 1] or "0")
        if number >= least:
            return min(number, most)
    raise RequestError(
        f"The {name} {text[:MAX_ECHO_CHARACTERS]!r} is not valid; "
        f"give a whole number of {least} or more."
    )


def _parse_point(text: str) -> Point:
    try:
        longitude, latitude = map(float, text.split(","))
    except ValueError:
        raise RequestError(
            f"The point {text[:MAX_ECHO_CHARACTERS]!r} is not two numbers; give it as LON,LAT "
            "in degrees, such as -8.61,41.14."
        ) from None
    return longitude, latitude


def _parse_radius(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise RequestError(
            f"The radius {text[:MAX_ECHO_CHARACTERS]!r} is not a number; "
            "give it in metres, without the unit."
        ) from None


def _parse_datetime(text: str) -> str:
    """QGIS writes an open start as the year 0, which no calendar here has."""
    return text.replace("0000-01-01T00:00:00Z/", "../")


def _parse_names(text: str) -> tuple[str, ...]:
    return tuple(text.split(",")) if text else ()


def _parse_types(text: str) -> tuple[str, ...]:
    names = _parse_names(text)
    if not (names and all(names)):
        raise RequestError("A name in types is empty; list the types with one comma between them.")
    return names


def _parse_flag(text: str, *, name: str) -> bool:
    return _parse_choice(text, name=name, choices=("true", "false")) == "true"


def _parse_choice(text: str, *, name: str, choices: Sequence[str]) -> str:
    if text not in choices:
        allowed = " or ".join(f"{name}={choice}" for choice in choices)
        raise RequestError(
            f"{name}={text[:MAX_ECHO_CHARACTERS]!r} is not supported; "
            f"use {allowed}, or leave it out."
        )
    return text


def _choice(name: str, description: str, *choices: str, field: str | None = None) -> Parameter:
    """The first choice is the default."""
    schema = {"type": "string", "enum": choices, "default": choices[0]}
    parse = partial(_parse_choice, name=name, choices=choices)
    return Parameter(name, description, schema, parse, field)


FORMAT = _choice(
    "f",
    "The format. Both values give the same reply: GeoJSON for features, JSON for the rest.",
    "json",
    "geojson",
)

_CRS_SCHEMA = {"type": "string", "format": "uri", "default": CRS84}

CRS = Parameter(
    "crs",
    "The coordinate system of the reply: CRS84, or any geographic or projected EPSG system.",
    _CRS_SCHEMA,
    parse_crs,
    field="crs",
)

COMMON_PARAMETERS = (FORMAT,)

ITEM_PARAMETERS = (CRS, FORMAT)

ITEMS_PARAMETERS = (
    Parameter(
        "bbox",
        "Only features that touch this box: west, south, east, north in degrees. West past east "
        "crosses the antimeridian. The heights of a six-number box are not tested.",
        {
            "type": "array",
            "items": {"type": "number"},
            "oneOf": [{"minItems": 4, "maxItems": 4}, {"minItems": 6, "maxItems": 6}],
        },
        parse_bbox,
        field="bbox",
    ),
    Parameter(
        "bbox-crs",
        "The coordinate system of `bbox`, whose corners then follow that system's axes.",
        _CRS_SCHEMA,
        parse_crs,
        field="bbox_crs",
    ),
    CRS,
    Parameter(
        "limit",
        "The most features on one page. A value above the maximum counts as the maximum. "
        "The default grows to `k`.",
        {"type": "integer", "minimum": 1, "maximum": MAX_LIMIT, "default": DEFAULT_LIMIT},
        partial(_parse_count, name="limit", least=1, most=MAX_LIMIT),
        field="limit",
    ),
    Parameter(
        "offset",
        "Features to skip. Skipping costs as much as reading; the `next` link is cheaper.",
        {"type": "integer", "minimum": 0, "default": 0},
        partial(_parse_count, name="offset", least=0, most=MAX_COUNT),
        field="offset",
    ),
    Parameter(
        "cursor",
        "Continues an answer, at this peer or any other. The `next` link carries it.",
        {"type": "string"},
        str,
        field="cursor",
    ),
    Parameter(
        "filter",
        "Only features for which this CQL2 expression is true. The layer's queryables name the "
        "properties.",
        {"type": "string"},
        str,
        field="filter",
    ),
    _choice(
        "filter-lang",
        "The encoding of the filter.",
        "cql2-text",
        "cql2-json",
        field="filter_language",
    ),
    _choice("filter-crs", "The coordinate system of the geometries in the filter.", CRS84),
    Parameter(
        "datetime",
        "Only features whose time meets this RFC 3339 instant, or this interval: START/END, with "
        "`..` for an open end.",
        {"type": "string"},
        _parse_datetime,
        field="datetime",
    ),
    Parameter(
        "types",
        "Only features of these types or their subtypes, where the overlay declares types.",
        {"type": "array", "items": {"type": "string"}, "minItems": 1},
        _parse_types,
        field="types",
    ),
    Parameter(
        "properties",
        "Give only these properties; none if it is empty. The id and the geometry always come.",
        {"type": "array", "items": {"type": "string"}},
        _parse_names,
        field="properties",
    ),
    Parameter(
        "near",
        "Nearest first to this longitude and latitude, with the metres in the member `distances`. "
        "It needs `k`, `radius` or both.",
        {"type": "array", "items": {"type": "number"}, "minItems": 2, "maxItems": 2},
        _parse_point,
        field="near",
    ),
    Parameter(
        "k",
        "Only this many of the nearest features.",
        {"type": "integer", "minimum": 1, "maximum": MAX_NEAREST},
        partial(_parse_count, name="k", least=1, most=MAX_COUNT),
        field="k",
    ),
    Parameter(
        "radius",
        "Only features within this many metres of `near`.",
        {"type": "number", "minimum": 0},
        _parse_radius,
        field="radius",
    ),
    Parameter(
        "partial",
        "Where ground cannot be had, list it in the member `partial` instead of failing.",
        {"type": "boolean", "default": False},
        partial(_parse_flag, name="partial"),
        field="partial",
    ),
    Parameter(
        "explain",
        "Add the members `plan`, what was read for this page, and `origins`, one for each feature.",
        {"type": "boolean", "default": False},
        partial(_parse_flag, name="explain"),
        field="explain",
    ),
    FORMAT,
)


def parse_parameters(
    given: Iterable[tuple[str, str]], declared: Sequence[Parameter]
) -> tuple[dict[str, Any], dict[str, str]]:
    """The values of the declared parameters by field, and the texts of the others by name."""
    by_name = {parameter.name: parameter for parameter in declared}
    seen: set[str] = set()
    fields: dict[str, Any] = {}
    others: dict[str, str] = {}
    for name, text in given:
        if name in seen:
            raise RequestError(
                f"The parameter {name[:MAX_ECHO_CHARACTERS]!r} is repeated; give it once."
            )
        seen.add(name)
        if parameter := by_name.get(name):
            value = parameter.parse(text)
            if parameter.field is not None:
                fields[parameter.field] = value
        else:
            others[name] = text
    return fields, others


def refuse_unknown(
    names: Iterable[str], declared: Sequence[Parameter], schema: Schema | None = None
) -> None:
    """Only the schema's properties pass. Ignoring a name would answer another question."""
    properties = schema.properties if schema else {}
    unknown = next((name for name in names if name not in properties), None)
    if unknown is None:
        return
    parameters = [parameter.name for parameter in declared]
    remedy = f"use only: {', '.join(parameters)}"
    if usable := [name for name in properties if name not in parameters]:
        remedy += f"; or a property: {', '.join(usable[:MAX_NAMES_IN_ERROR])}"
    if len(usable) > MAX_NAMES_IN_ERROR:
        remedy += ", or another from the layer's queryables"
    raise RequestError(
        f"The parameter {unknown[:MAX_ECHO_CHARACTERS]!r} is not supported here; {remedy}."
    )
