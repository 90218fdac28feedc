"""Query parameters. One table drives both their parsing and the OpenAPI document."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from ..cache.boxes import Region, parse_bbox, region_of
from ..cache.errors import RequestError
from ..cache.query import MAX_LIMIT

DEFAULT_LIMIT = 1000
MAX_OFFSET = 10**9
MAX_ECHO_CHARACTERS = 80


@dataclass(frozen=True, slots=True)
class Parameter:
    name: str
    description: str
    schema: Mapping[str, object]
    parse: Callable[[str], object]
    field: str | None
    """The field of `Query` that the value fills, if any."""


def _parse_region(text: str) -> Region:
    return region_of(parse_bbox(text))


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


def _parse_format(text: str) -> str:
    if text not in ("json", "geojson"):
        raise RequestError(
            f"The format {text[:MAX_ECHO_CHARACTERS]!r} is not served; use f=json or leave it out."
        )
    return text


FORMAT = Parameter(
    "f",
    "The format. Both values give the same reply: GeoJSON for features, JSON for the rest.",
    {"type": "string", "enum": ["json", "geojson"], "default": "json"},
    _parse_format,
    field=None,
)

COMMON_PARAMETERS = (FORMAT,)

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
        _parse_region,
        field="region",
    ),
    Parameter(
        "limit",
        "The most features on one page. A value above the maximum counts as the maximum.",
        {"type": "integer", "minimum": 1, "maximum": MAX_LIMIT, "default": DEFAULT_LIMIT},
        partial(_parse_count, name="limit", least=1, most=MAX_LIMIT),
        field="limit",
    ),
    Parameter(
        "offset",
        "Features to skip. Skipping costs as much as reading; the `next` link is cheaper.",
        {"type": "integer", "minimum": 0, "default": 0},
        partial(_parse_count, name="offset", least=0, most=MAX_OFFSET),
        field="offset",
    ),
    Parameter(
        "cursor",
        "Continues an answer, at this peer or any other. The `next` link carries it.",
        {"type": "string"},
        str,
        field="cursor",
    ),
    FORMAT,
)


def parse_parameters(
    given: Iterable[tuple[str, str]], declared: Sequence[Parameter]
) -> dict[str, Any]:
    """The values by field of `Query`. Ignoring a parameter would answer another question."""
    by_name = {parameter.name: parameter for parameter in declared}
    seen: set[str] = set()
    fields: dict[str, Any] = {}
    for name, text in given:
        if name not in by_name:
            raise RequestError(
                f"The parameter {name[:MAX_ECHO_CHARACTERS]!r} is not supported here; "
                f"use only: {', '.join(by_name)}."
            )
        if name in seen:
            raise RequestError(f"The parameter {name!r} is repeated; give it once.")
        seen.add(name)
        parameter = by_name[name]
        value = parameter.parse(text)
        if parameter.field is not None:
            fields[parameter.field] = value
    return fields
