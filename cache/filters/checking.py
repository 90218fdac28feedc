"""From CQL2 JSON to a tree, with names and types checked and constants worked out."""

from collections.abc import Sequence
from typing import Any, cast

from ..errors import RequestError
from ..schema import TIME_KINDS, Schema
from .evaluation import constant_of
from .expressions import Call, Expression, Instant, Interval, Literal, OwnGeometry, Property, Shape
from .limits import MAX_OPERATIONS, MAX_VERTICES, MAX_WILDCARDS, check_depth
from .operators import (
    ARITHMETIC,
    ARRAY,
    BETWEEN_ARRAYS,
    BETWEEN_INTERVALS,
    COMPARISONS,
    FOLDINGS,
    SPATIAL,
    TEMPORAL,
    Family,
    family_of,
)
from .scalars import MAX_NUMBER, PATTERN_PIECE
from .shapes import box_shape, geojson_shape, vertex_count
from .times import in_kind, instant_of

_ARITIES = {
    **dict.fromkeys(("not", "isnull", *FOLDINGS), 1),
    **dict.fromkeys(("like", "in", *COMPARISONS, *ARITHMETIC), 2),
    **dict.fromkeys((*SPATIAL, *TEMPORAL, *BETWEEN_ARRAYS), 2),
    "between": 3,
}
_NOUNS: dict[Family, str] = {
    "boolean": "a condition",
    "number": "a number",
    "string": "text",
    "time": "a date or timestamp",
    "interval": "an interval",
    "geometry": "a geometry",
    "array": "an array",
    "any": "of no one type",
}


def checked(document: Any, schema: Schema) -> Expression:
    return _condition(_Checker(schema).expression(document, 1), "A filter")


class _Checker:
    def __init__(self, schema: Schema) -> None:
        self._schema = schema
        self._operations = 0
        self._vertices = 0
        self._wildcards = 0

    def expression(self, node: Any, depth: int) -> Expression:
        check_depth(depth)
        if isinstance(node, list):
            return _array(self._each(node, depth))
        if not isinstance(node, dict):
            return _literal(node)
        members = cast(dict[str, Any], node)
        match sorted(members), members:
            case ["args", "op"], {"op": str(operator)} if isinstance(members["args"], list):
                return self._call(operator.lower(), members["args"], depth)
            case ["property"], {"property": str(name)}:
                if self._schema.is_geometry(name):
                    return OwnGeometry()
                return Property(name, self._schema.kind_of(name))
            case ([_], {"date": str(text)}) | ([_], {"timestamp": str(text)}):
                return in_kind(instant_of(text), "date" in members)
            case ["interval"], {"interval": [_, _]}:
                return _interval(self._each(members["interval"], depth))
            case ["bbox"], {"bbox": [*_]}:
                self._count_vertices(4)
                return Shape(box_shape([_corner(at) for at in self._each(members["bbox"], depth)]))
            case _, {"type": str()}:
                self._count_vertices(vertex_count(members))
                return Shape(geojson_shape(members))
            case names, _:
                raise RequestError(
                    f"The filter has a malformed {', '.join(names)[:80]!r}; CQL2 has op with args, "
                    "property, date and timestamp with one string, interval with two ends, "
                    "bbox, and GeoJSON geometries."
                )

    def _each(self, nodes: Any, depth: int) -> list[Expression]:
        return [self.expression(node, depth + 1) for node in nodes]

    def _call(self, operator: str, nodes: Any, depth: int) -> Expression:
        self._operations += 1
        if self._operations > MAX_OPERATIONS:
            raise RequestError(
                f"The filter has more than {MAX_OPERATIONS:,} operations; "
                "list alternatives with IN, or split the query."
            )
        if operator in ("and", "or"):
            return _joined(operator, self._each(nodes, depth))
        if operator not in _ARITIES:
            raise RequestError(
                f"The filter uses {operator[:80]!r}, which is not part of CQL2; its functions are "
                "CASEI, ACCENTI and those that start with S_, T_ or A_."
            )
        if len(nodes) != _ARITIES[operator]:
            raise RequestError(
                f"{operator.upper()} has {len(nodes)} arguments; give it {_ARITIES[operator]}."
            )
        if operator == "in":
            if not isinstance(nodes[1], list) or not nodes[1]:
                raise RequestError("IN has no list of values; give it one, such as IN (1, 2).")
            nodes = [nodes[0], *nodes[1]]
        call = Call(operator, tuple(_arguments(operator, self._each(nodes, depth))))
        if operator == "like":
            self._count_wildcards(call.arguments[1])
        return constant_of(call) if all(map(_is_constant, call.arguments)) else call

    def _count_wildcards(self, pattern: Expression) -> None:
        if isinstance(pattern, Literal) and isinstance(pattern.value, str):
            pieces = PATTERN_PIECE.findall(pattern.value)
            self._wildcards += pieces.count("%") + pieces.count("_")
        if self._wildcards > MAX_WILDCARDS:
            raise RequestError(
                f"The filter's LIKE patterns have more than {MAX_WILDCARDS:,} wildcards; use fewer."
            )

    def _count_vertices(self, count: int) -> None:
        self._vertices += count
        if self._vertices > MAX_VERTICES:
            raise RequestError(
                f"The filter's geometries have more than {MAX_VERTICES:,} vertices; simplify them."
            )


def _literal(value: bool | int | float | str | None) -> Literal:
    if isinstance(value, int | float) and not abs(value) <= MAX_NUMBER:
        raise RequestError("A number in the filter is out of range; keep within 1e308.")
    if isinstance(value, str) and value.encode(errors="replace").decode() != value:
        raise RequestError("A string in the filter is not valid Unicode; send it as UTF-8.")
    return Literal(value)


def _corner(number: Expression) -> float:
    if not isinstance(number, Literal) or family_of(number) != "number":
        raise RequestError(f"A BBOX has {_named(number)} for a coordinate; give it plain numbers.")
    return float(number.value or 0)


def _array(elements: Sequence[Expression]) -> Call:
    if not all(isinstance(each, Literal) or family_of(each) == "array" for each in elements):
        raise RequestError(
            "An array in the filter holds what cannot be compared; "
            "list only strings, numbers, booleans and arrays."
        )
    return Call(ARRAY, tuple(elements))


def _interval(ends: Sequence[Expression]) -> Interval:
    start, end = (
        None if each == Literal("..") else _needing("time", _as_time(each), "INTERVAL")
        for each in ends
    )
    match start, end:
        case Instant(first), Instant(last) if first > last:
            raise RequestError("An INTERVAL ends before it starts; swap its ends.")
        case _:
            return Interval(start, end)


def _joined(operator: str, parts: Sequence[Expression]) -> Expression:
    if not parts:
        raise RequestError(f"{operator.upper()} has no arguments; give it two or more.")
    decisive = operator == "or"
    kept: list[Expression] = []
    for part in parts:
        match _condition(part, operator.upper()):
            case Literal(bool(value)):
                if value == decisive:
                    return part
            case Call(inner, arguments) if inner == operator:
                kept += arguments
            case condition:
                kept.append(condition)
    if len(kept) < 2:
        return kept[0] if kept else Literal(not decisive)
    return Call(operator, tuple(kept))


def _arguments(operator: str, given: Sequence[Expression]) -> Sequence[Expression]:
    user = operator.upper()
    if operator == "isnull":
        return given
    if operator == "not":
        return [_condition(given[0], user)]
    if operator in ("in", "between", *COMPARISONS):
        return _comparable(given)
    if operator in TEMPORAL:
        family = "interval" if operator in BETWEEN_INTERVALS else "time"
        return [
            each if isinstance(each, Interval) else _needing(family, each, user)
            for each in _aligned([_as_time(each) for each in given])
        ]
    if operator in SPATIAL:
        return [_needing("geometry", each, user) for each in given]
    if operator in BETWEEN_ARRAYS:
        return [_needing("array", each, user) for each in given]
    return [_needing("number" if operator in ARITHMETIC else "string", at, user) for at in given]


def _comparable(given: Sequence[Expression]) -> Sequence[Expression]:
    if any(family_of(each) == "time" for each in given):
        given = _aligned([_as_time(each) for each in given])
    first = given[0]
    for other in given[1:]:
        families = {family_of(first), family_of(other)} - {"any"}
        if len(families) > 1 or families & {"interval", "geometry", "array"}:
            raise RequestError(
                f"The filter compares {_described(first)} with {_described(other)}; "
                "compare numbers, text, booleans or times with their like."
            )
    return given


def _as_time(expression: Expression) -> Expression:
    """Clients often leave out `DATE` and `TIMESTAMP`."""
    match expression:
        case Literal(str(text)):
            return instant_of(text)
        case _:
            return expression


def _aligned(times: Sequence[Expression]) -> Sequence[Expression]:
    """With instants in the kind of the property they meet, in which a back-end can be asked."""
    kinds = [each.kind for each in times if isinstance(each, Property) and each.kind in TIME_KINDS]

    def align(time: Expression) -> Expression:
        if isinstance(time, Interval):
            return Interval(time.start and align(time.start), time.end and align(time.end))
        return in_kind(time, kinds[0] == "date") if isinstance(time, Instant) else time

    return [align(each) for each in times] if kinds else times


def _condition(expression: Expression, user: str) -> Expression:
    _needing("boolean", expression, user)
    is_bare = isinstance(expression, Property)
    return Call("=", (expression, Literal(True))) if is_bare else expression


def _needing(family: Family, expression: Expression, user: str) -> Expression:
    found = family_of(expression)
    if found != family and (found != "any" or family in ("geometry", "interval")):
        raise RequestError(
            f"{user} cannot take {_described(expression)}; give it {_NOUNS[family]}."
        )
    return expression


def _is_constant(expression: Expression) -> bool:
    """Calls on constants have been worked out already, so there is no need to look far."""
    if isinstance(expression, Interval):
        return not any(isinstance(end, Property) for end in (expression.start, expression.end))
    return isinstance(expression, Literal | Instant | Shape) or family_of(expression) == "array"


def _described(expression: Expression) -> str:
    noun = _NOUNS[family_of(expression)]
    is_named = isinstance(expression, Property | Literal)
    return f"{_named(expression)} ({noun})" if is_named else noun


def _named(expression: Expression) -> str:
    match expression:
        case Property(name):
            return f"the property {name[:80]!r}"
        case Literal(value):
            return "NULL" if value is None else repr(value)[:80]
        case _:
            return _NOUNS[family_of(expression)]
