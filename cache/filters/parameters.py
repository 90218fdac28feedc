"""The `name=value` and `datetime` parameters of OGC API - Features, as filters."""

import math
import re

from ..errors import RequestError
from ..schema import TIME_KINDS, Schema
from .expressions import Call, Expression, Instant, Literal, Property, all_of, any_of
from .scalars import NUMBER, number_of
from .times import MICROSECONDS_PER_DAY, in_kind, instant_of

MAX_NAMES_IN_ERROR = 10

_SIGNED_NUMBER = re.compile(rf"[+-]?(?>{NUMBER})")
_OPEN = ("", "..")


def equality_filter(name: str, text: str, schema: Schema) -> Expression:
    kind = schema.kind_of(name)
    readings: list[Expression] = []
    if kind in TIME_KINDS:
        readings.append(in_kind(instant_of(text), kind == "date"))
    if kind in ("string", "any"):
        readings.append(Literal(text))
    is_number = _SIGNED_NUMBER.fullmatch(text) and math.isfinite(float(text))
    if kind in ("integer", "number", "any") and is_number:
        readings.append(Literal(number_of(text)))
    if kind in ("boolean", "any") and text.lower() in ("true", "false"):
        readings.append(Literal(text.lower() == "true"))
    if kind == "boolean" and text in ("0", "1"):  # as GDAL writes them
        readings.append(Literal(text == "1"))
    if not readings:
        wanted = "true or false" if kind == "boolean" else "a number"
        raise RequestError(f"The property {name[:80]!r} cannot be {text[:80]!r}; give {wanted}.")
    return any_of(*(Call("=", (Property(name, kind), reading)) for reading in readings))


def datetime_filter(text: str, schema: Schema) -> Expression:
    """Selects the features whose time touches the one given, or is null. A date is all its day."""
    first, last = _period(text)
    names = schema.time or _only_time(schema)
    if not names:
        return Literal(True)
    start, end = (Property(name, schema.kind_of(name)) for name in (names[0], names[-1]))
    reaches = [] if first is None else [_compare(">=", end, first)]
    begun = [] if last is None else [_compare("<=", start, last)]
    if start == end:
        return _or_null(start, *reaches, *begun)
    return all_of(
        *(_or_null(end, test) for test in reaches), *(_or_null(start, test) for test in begun)
    )


def _period(text: str) -> tuple[int | None, int | None]:
    """Its first and last microsecond."""
    ends = text.split("/")
    if len(ends) > 2 or all(end in _OPEN for end in ends):
        raise RequestError(
            f"The datetime {text[:80]!r} is neither an instant nor an interval; "
            "write it as 2024-05-01T09:30:00Z, 2024-05-01/2024-05-31 or 2024-05-01/.. instead."
        )
    start, end = (None if each in _OPEN else instant_of(each) for each in (ends[0], ends[-1]))
    first = None if start is None else start.microseconds
    last = None if end is None else end.microseconds + end.is_date * (MICROSECONDS_PER_DAY - 1)
    if first is not None and last is not None and first > last:
        raise RequestError("The datetime interval ends before it starts; swap its ends.")
    return first, last


def _only_time(schema: Schema) -> list[str]:
    names = [name for name, kind in schema.properties.items() if kind in TIME_KINDS]
    if len(names) > 1:
        raise RequestError(
            f"The layer has several times ({', '.join(names[:MAX_NAMES_IN_ERROR])}) that datetime "
            "could mean; use a filter, or start the overlay with --time."
        )
    return names


def _compare(operator: str, column: Property, microseconds: int) -> Expression:
    is_date = column.kind == "date"
    past_midnight = microseconds % MICROSECONDS_PER_DAY if is_date else 0
    return Call(operator, (column, Instant(microseconds - past_midnight, is_date)))


def _or_null(column: Property, *tests: Expression) -> Expression:
    return any_of(all_of(*tests), Call("isnull", (column,)))
