"""The operators of CQL2, and the families of values that they take and give."""

from typing import Literal as OneOf

from .expressions import Call, Expression, Instant, Interval, Literal, OwnGeometry, Property, Shape

COMPARISONS = ("=", "<>", "<", "<=", ">", ">=")
ARITHMETIC = ("+", "-", "*", "/", "%", "div", "^")
FOLDINGS = ("casei", "accenti")
SPATIAL = (
    *("s_intersects", "s_disjoint", "s_equals", "s_touches"),
    *("s_within", "s_contains", "s_overlaps", "s_crosses"),
)
BETWEEN_INTERVALS = (
    *("t_contains", "t_during", "t_finishes", "t_finishedby", "t_meets"),
    *("t_metby", "t_overlaps", "t_overlappedby", "t_starts", "t_startedby"),
)
TEMPORAL = ("t_after", "t_before", "t_disjoint", "t_equals", "t_intersects", *BETWEEN_INTERVALS)
BETWEEN_ARRAYS = ("a_equals", "a_contains", "a_containedby", "a_overlaps")
ARRAY = "array"
"""The `Call` that stands for a list of constants."""

Family = OneOf["boolean", "number", "string", "time", "interval", "geometry", "array", "any"]
"""Values can be compared within a family. Null is `any`, as is a property of no one kind."""


def family_of(expression: Expression) -> Family:
    match expression:
        case Literal(None) | Property(kind="any"):
            return "any"
        case Literal(bool()) | Property(kind="boolean"):
            return "boolean"
        case Literal(str()) | Property(kind="string"):
            return "string"
        case Instant() | Property(kind="date" | "timestamp"):
            return "time"
        case Literal() | Property():
            return "number"
        case Interval():
            return "interval"
        case Shape() | OwnGeometry():
            return "geometry"
        case Call(operator):
            if operator in ARITHMETIC:
                return "number"
            return "string" if operator in FOLDINGS else "array" if operator == ARRAY else "boolean"
