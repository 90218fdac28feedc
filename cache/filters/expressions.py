"""A filter as a tree whose names and types have been checked against a layer."""

from collections.abc import Iterator
from dataclasses import dataclass

import shapely

from ..schema import Kind


@dataclass(frozen=True, slots=True)
class Literal:
    value: bool | int | float | str | None


@dataclass(frozen=True, slots=True)
class Instant:
    microseconds: int
    """Since 1970 in UTC. A date is its midnight."""
    is_date: bool


@dataclass(frozen=True, slots=True)
class Interval:
    """An end that is `None` is open."""

    start: "Expression | None"
    end: "Expression | None"


@dataclass(frozen=True, slots=True)
class Shape:
    """A box that crosses the antimeridian is two polygons."""

    geometry: shapely.Geometry


@dataclass(frozen=True, slots=True)
class Property:
    name: str
    kind: Kind


@dataclass(frozen=True, slots=True)
class OwnGeometry:
    """The feature's geometry, by whichever name the filter called it."""


@dataclass(frozen=True, slots=True)
class Call:
    operator: str
    """As in CQL2 JSON, in lower case: `and`, `<=`, `isnull`, `casei`, `s_within`, `t_after`.

    `in` has the tested value first and the list after it; `between` has three arguments.
    """
    arguments: "tuple[Expression, ...]"


Expression = Literal | Instant | Interval | Shape | Property | OwnGeometry | Call


def nodes_of(expression: Expression) -> Iterator[Expression]:
    yield expression
    match expression:
        case Call(arguments=parts):
            pass
        case Interval(start, end):
            parts = tuple(part for part in (start, end) if part is not None)
        case _:
            return
    for part in parts:
        yield from nodes_of(part)


def property_names(expression: Expression) -> set[str]:
    return {node.name for node in nodes_of(expression) if isinstance(node, Property)}


def all_of(*parts: Expression) -> Expression:
    return Call("and", parts) if len(parts) > 1 else parts[0] if parts else Literal(True)


def any_of(*parts: Expression) -> Expression:
    return Call("or", parts) if len(parts) > 1 else parts[0] if parts else Literal(False)
