"""What a single test says about the values of one property, where the back-end can select by it."""

import math
import re
from collections.abc import Sequence

from ..filters.expressions import Call, Expression, Instant, Interval, Literal, Property
from ..filters.times import MICROSECONDS_PER_DAY
from ..schema import Kind, Schema
from .descriptions import MAX_CUTS, Attribute
from .values import NOT_NULL, NULL, Cut, Value, Values

MAX_DESCRIBED_NUMBER = 2**62
MAX_DESCRIBED_CHARACTERS = 200

_MIRRORED = {
    "<": ">",
    "<=": ">=",
    ">": "<",
    ">=": "<=",
    "t_after": "t_before",
    "t_before": "t_after",
}
_SYMMETRIC = ("=", "<>", "t_equals", "t_intersects", "t_disjoint")
_STEPS: dict[Kind, int] = {"integer": 1, "timestamp": 1, "date": MICROSECONDS_PER_DAY}
# Servers disagree on what the underscore, the dot and the backslash mean in a pattern.
_PLAIN_PATTERN = re.compile(r"[^_.\\]+")


def constraint_of(test: Call, schema: Schema, truth: bool) -> tuple[Attribute, Values] | None:
    """The values for which the test is `truth`, or `None` where that is in any doubt."""
    operator, (column, *operands) = test.operator, test.arguments
    if len(operands) == 1 and isinstance(operands[0], Property):
        if operator not in _SYMMETRIC and operator not in _MIRRORED:
            return None
        operator, column, operands = _MIRRORED.get(operator, operator), operands[0], [column]
    if not isinstance(column, Property) or column.name not in schema.filterable:
        return None
    if operator == "like":
        return _pattern(column, operands[0]) if truth and schema.matches_patterns else None
    attribute = Attribute(column.name, column.kind)
    if operator == "isnull":
        return attribute, NULL if truth else NOT_NULL
    values = _values_where(operator, column.kind, operands)
    if values is None or len(values.cuts) > MAX_CUTS:
        return None
    return attribute, values if truth else NOT_NULL - values


def _pattern(column: Property, pattern: Expression) -> tuple[Attribute, Values] | None:
    text = _value_of(pattern, column.kind)
    if isinstance(text, str) and _PLAIN_PATTERN.fullmatch(text):
        return Attribute(column.name, column.kind, text), Values.among([True])
    return None


def _values_where(operator: str, kind: Kind, operands: Sequence[Expression]) -> Values | None:
    if operator.startswith("t_"):
        return _times_where(operator, kind, operands[0])
    given = [value for operand in operands if (value := _value_of(operand, kind)) is not None]
    if len(given) < len(operands):
        return None
    if operator in ("=", "<>", "in"):
        equal = _on_grid(Values.among(given), kind)
        return NOT_NULL - equal if operator == "<>" else equal
    if kind in ("string", "boolean"):
        return None  # The back-end may order text by another alphabet.
    match operator:
        case "<" | "<=":
            return _on_grid(Values.below((given[0], operator == "<=")), kind)
        case ">" | ">=":
            return _on_grid(Values.above((given[0], operator == ">")), kind)
        case "between":
            return _on_grid(Values.above((given[0], False)) & Values.below((given[1], True)), kind)
        case _:
            return None


def _times_where(operator: str, kind: Kind, other: Expression) -> Values | None:
    """For a property that is an instant."""
    start, end = (other.start, other.end) if isinstance(other, Interval) else (other, other)
    before = Values.among([]) if start is None else _values_where("<", kind, [start])
    after = Values.among([]) if end is None else _values_where(">", kind, [end])
    if before is None or after is None or kind not in ("date", "timestamp"):
        return None
    return {
        "t_before": before,
        "t_after": after,
        "t_disjoint": before | after,
        "t_intersects": NOT_NULL - before - after,
        "t_equals": None if isinstance(other, Interval) else NOT_NULL - before - after,
    }.get(operator)


def _value_of(operand: Expression, kind: Kind) -> Value | None:
    match kind, operand:
        case "boolean", Literal(bool(value)):
            return value
        case "integer" | "number", Literal(int(value) | float(value)):
            return value if abs(value) < MAX_DESCRIBED_NUMBER and value is not bool(value) else None
        case "string", Literal(str(value)):
            return value if len(value) <= MAX_DESCRIBED_CHARACTERS else None
        case "date" | "timestamp", Instant(microseconds, is_date):
            return microseconds if is_date == (kind == "date") else None
        case _:
            return None


def _on_grid(values: Values, kind: Kind) -> Values:
    """Whole numbers have nothing between them, so that `< 3` and `<= 2` become one set."""
    if kind not in _STEPS:
        return values
    step = _STEPS[kind]
    cuts: list[Cut] = []
    for value, after in values.cuts:
        assert not isinstance(value, str)
        first_above = (math.floor(value) + 1) if after else math.ceil(value)
        cut = -(-first_above // step) * step, False
        if cuts and cuts[-1] == cut:
            cuts.pop()
        else:
            cuts.append(cut)
    return Values(values.lowest, tuple(cuts), values.null)
