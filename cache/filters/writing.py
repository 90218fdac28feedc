"""A tree as CQL2 text. Every operation is bracketed, since servers differ on precedence."""

import json
import math
import re
from typing import Any

import shapely

from .expressions import Call, Expression, Instant, Interval, Literal, OwnGeometry, Property, Shape
from .operators import ARITHMETIC, ARRAY, BETWEEN_ARRAYS, COMPARISONS, FOLDINGS, SPATIAL, TEMPORAL
from .scalars import PATTERN_PIECE
from .syntax import CONTROL_LETTERS, GEOMETRY_TYPES, KEYWORDS
from .times import text_of

_RESERVED = (
    *(*KEYWORDS, *FOLDINGS, *SPATIAL, *TEMPORAL, *BETWEEN_ARRAYS),
    *("date", "timestamp", "interval", "bbox", *(kind.lower() for kind in GEOMETRY_TYPES)),
)
# Some parsers fail on a name of one letter, or split one that starts like a keyword.
_BARE_NAME = re.compile(r"(?!not|null|true|false)[a-z][a-z0-9_]+", re.ASCII | re.IGNORECASE)
# Servers have no common way to escape these in a name.
_UNWRITABLE = re.compile(r'["\\\x00-\x1f]')
_MISREAD_BACKSLASH = re.compile(rf"\\(?=[\\'{CONTROL_LETTERS}]|\Z)")


def write_text(expression: Expression) -> str:
    """Raises `ValueError` for a name, number or time that CQL2 text cannot hold."""
    match expression:
        case Literal(value):
            return _value(value)
        case Instant(is_date=is_date):
            return f"{'DATE' if is_date else 'TIMESTAMP'}('{text_of(expression)}')"
        case Interval(start, end):
            return f"INTERVAL({_end(start)}, {_end(end)})"
        case Shape(geometry):
            return _wkt(json.loads(shapely.to_geojson(geometry)))
        case Property(name):
            return _name(name)
        case OwnGeometry():
            return "geometry"
        case Call("not", (Call("isnull", (tested,)),)):  # pygeoapi refuses NOT (x IS NULL)
            return f"({write_text(tested)} IS NOT NULL)"
        case Call("like", (text, pattern)):
            return f"({write_text(text)} LIKE {_pattern(pattern)})"
        case Call(operator, arguments):
            return _call(operator, [write_text(argument) for argument in arguments])


def _call(operator: str, arguments: list[str]) -> str:
    if operator in ("and", "or", *COMPARISONS, *ARITHMETIC):
        return f"({f' {operator.upper()} '.join(arguments)})"
    match operator:
        case "not":
            return f"(NOT {arguments[0]})"
        case "isnull":
            return f"({arguments[0]} IS NULL)"
        case "between":
            return f"({arguments[0]} BETWEEN {arguments[1]} AND {arguments[2]})"
        case "in":
            return f"({arguments[0]} IN ({', '.join(arguments[1:])}))"
        case _:
            return f"{'' if operator == ARRAY else operator.upper()}({', '.join(arguments)})"


def _name(name: str) -> str:
    if not name or _UNWRITABLE.search(name):
        raise ValueError(f"CQL2 text cannot name the property {name!r}")
    return name if _BARE_NAME.fullmatch(name) and name.lower() not in _RESERVED else f'"{name}"'


def _value(value: bool | int | float | str | None) -> str:
    if isinstance(value, str):
        # Most servers take a backslash as it stands, so it is doubled only where it must be.
        return _quoted(_MISREAD_BACKSLASH.sub(r"\\\\", value))
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError(f"CQL2 text cannot hold the number {value}")
    return "NULL" if value is None else str(value).upper()


def _pattern(pattern: Expression) -> str:
    match pattern:
        case Literal(str(text)):
            pieces = PATTERN_PIECE.findall(text)
            return _quoted("".join("\\\\" if piece == "\\" else piece for piece in pieces))
        case Call(operator, (inner,)):
            return _call(operator, [_pattern(inner)])
        case _:
            return write_text(pattern)


def _quoted(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def _end(end: Expression | None) -> str:
    if end is None:
        return "'..'"
    return f"'{text_of(end)}'" if isinstance(end, Instant) else write_text(end)


def _wkt(geometry: dict[str, Any]) -> str:
    """GEOS's own writer rounds small coordinates."""
    kind = geometry["type"].upper()
    parts = geometry.get("geometries") or geometry.get("coordinates")
    if not parts or parts == [[]]:
        return f"{kind} EMPTY"
    match kind:
        case "GEOMETRYCOLLECTION":
            return f"{kind}({', '.join(map(_wkt, parts))})"
        case "POINT":
            return kind + _coordinates([parts])
        case "MULTIPOINT":
            return kind + _coordinates([[point] for point in parts])
        case _:
            return kind + _coordinates(parts)


def _coordinates(parts: list[Any]) -> str:
    if parts and not isinstance(parts[0], list):
        return " ".join(map(_value, parts[:2]))
    return f"({', '.join(map(_coordinates, parts))})"
