"""Evaluating a filter on a block of features, a column at a time, in three-valued logic."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import shapely

from ..features import Features, Mask
from .columns import Column, column_of, decode_properties, time_column
from .expressions import (
    Call,
    Expression,
    Instant,
    Interval,
    Literal,
    OwnGeometry,
    Property,
    Shape,
    property_names,
)
from .operators import ARITHMETIC, ARRAY, FOLDINGS, SPATIAL, TEMPORAL, Family, family_of
from .relations import Span, has_geometry, in_space, in_time
from .scalars import calculate, folded, like_expression
from .screening import candidates

_TESTS: dict[str, Callable[[Any, Any], Any]] = {
    "=": np.equal,
    "<>": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "a_equals": np.equal,
    "a_contains": np.greater_equal,
    "a_containedby": np.less_equal,
    "a_overlaps": lambda first, second: (first & second).astype(bool),
}
_EARLIEST = Instant(-(2**63), is_date=False)
_LATEST = Instant(2**63 - 1, is_date=False)


def matches(expression: Expression, features: Features) -> Mask:
    """Where the filter is true, rather than false or unknown."""
    matching = np.zeros(len(features), dtype=bool)
    chosen = candidates(expression, features.encoded)
    if len(chosen):
        some = features if len(chosen) == len(features) else features.take(chosen)
        values, known = _Block(some, sorted(property_names(expression))).truth(expression)
        matching[chosen] = values & known
    return matching


def constant_of(call: Call) -> Literal:
    """The value of a call that does not look at the feature."""
    match call:
        case Call(operator, (Literal(int(a) | float(a)), Literal(int(b) | float(b)))) if (
            operator in ARITHMETIC
        ):
            return Literal(calculate(operator, a, b))  # A column would make a float of it.
        case _:
            values, known = _Block(Features.empty(), []).column(call, family_of(call))
            return Literal(values.item() if known.item() else None)


class _Block:
    def __init__(self, features: Features, names: Sequence[str]) -> None:
        self._features = features
        self._decoded = decode_properties(features.encoded, names)
        self._columns: dict[tuple[Property, Family], Column] = {}

    def truth(self, expression: Expression) -> Column:
        return self.column(expression, "boolean")

    def column(self, expression: Expression, family: Family) -> Column:
        match expression:
            case Property(name, kind):
                if (expression, family) not in self._columns:
                    values = self._decoded[name]
                    self._columns[expression, family] = (
                        time_column(values, kind == "date")
                        if family == "time"
                        else column_of(values, family)
                    )
                return self._columns[expression, family]
            case Instant(microseconds) if family == "time":
                return _certain(np.array([microseconds], dtype=np.int64))
            case Call(operator, arguments) if operator != ARRAY and family == family_of(expression):
                return self._call(operator, arguments)
            case _:
                return column_of([_json_of(expression)], family)

    def _call(self, operator: str, arguments: Sequence[Expression]) -> Column:
        first, *rest = arguments
        if operator in ARITHMETIC:
            operands = [self.column(each, "number") for each in arguments]
            return _mapped(partial(calculate, operator), operands, "number")
        if operator in FOLDINGS:
            return _mapped(partial(folded, operator), [self.column(first, "string")], "string")
        if operator in SPATIAL:
            return in_space(operator, first, rest[0], self._features)
        if operator in TEMPORAL:
            (span, known), (other, other_known) = self._span(first), self._span(rest[0])
            return Column(in_time(operator, span, other), known & other_known)
        match operator:
            case "and":
                return _negated(_either(_negated(self.truth(each)) for each in arguments))
            case "or":
                return _either(self.truth(each) for each in arguments)
            case "not":
                return _negated(self.truth(first))
            case "isnull":
                return _certain(~self._is_present(first))
            case "like":
                return _like(self.column(first, "string"), self.column(rest[0], "string"))
            case "in":
                return self._among(first, rest)
            case "between":
                low, high = (
                    self._compared(">=", first, rest[0]),
                    self._compared("<=", first, rest[1]),
                )
                return Column(low.values & high.values, low.known & high.known)
            case _:
                return self._compared(operator, first, rest[0])

    def _compared(self, operator: str, first: Expression, second: Expression) -> Column:
        def within(family: Family) -> Column:
            left, right = self.column(first, family), self.column(second, family)
            return Column(_TESTS[operator](left.values, right.values), left.known & right.known)

        if operator.startswith("a_"):
            return within("array")
        for family in (family_of(first), family_of(second)):
            if family != "any":
                return within(family)
        # Two values are of one family at most.
        tests = [within("number"), within("string"), within("boolean")]
        return Column(
            reduce(np.logical_or, (test.values & test.known for test in tests)),
            reduce(np.logical_or, (test.known for test in tests)),
        )

    def _among(self, tested: Expression, options: Sequence[Expression]) -> Column:
        constants: dict[Family, set[object]] = {}
        others: list[Expression] = []
        for option in options:
            if isinstance(option, Literal | Instant) and family_of(option) != "any":
                value = option.value if isinstance(option, Literal) else option.microseconds
                constants.setdefault(family_of(option), set()).add(value)
            else:
                others.append(option)
        tests = [_either(self._compared("=", tested, other) for other in others)]
        for family, listed in constants.items():
            values, known = self.column(tested, family)
            tests.append(Column(np.array([each in listed for each in values.tolist()]), known))
        return _either(tests)

    def _span(self, time: Expression) -> tuple[Span, Mask]:
        ends = (time, time)
        if isinstance(time, Interval):
            ends = (time.start or _EARLIEST, time.end or _LATEST)
        start, end = (self.column(each, "time") for each in ends)
        return (start.values, end.values), start.known & end.known

    def _is_present(self, expression: Expression) -> Mask:
        match expression:
            case Property(name):
                return np.array([value is not None for value in self._decoded[name]])
            case OwnGeometry():
                return has_geometry(self._features)
            case Shape(geometry):
                return np.array([shapely.count_coordinates(geometry) > 0])
            case Interval():
                return self._span(expression)[1]
            case _:
                return self.column(expression, family_of(expression)).known


def _json_of(constant: Expression) -> object:
    if isinstance(constant, Call) and constant.operator == ARRAY:
        return [_json_of(element) for element in constant.arguments]
    return constant.value if isinstance(constant, Literal) else None


def _certain(values: Any) -> Column:
    return Column(values, np.ones(len(values), dtype=bool))


def _negated(truth: Column) -> Column:
    return Column(~truth.values, truth.known)


def _either(truths: Iterable[Column]) -> Column:
    true, all_known = np.zeros(1, dtype=bool), np.ones(1, dtype=bool)
    for values, known in truths:
        true, all_known = true | (values & known), all_known & known
    return Column(true, true | all_known)


def _mapped(function: Callable[..., object], operands: Sequence[Column], family: Family) -> Column:
    """The function of each row's operands, worked out once for rows that are alike."""
    columns = np.broadcast_arrays(*(operand.values for operand in operands))
    rows = list(zip(*(column.tolist() for column in columns), strict=True))
    results = {row: function(*row) for row in set(rows)}
    values, known = column_of([results[row] for row in rows], family)
    return Column(values, reduce(np.logical_and, (operand.known for operand in operands), known))


def _like(texts: Column, patterns: Column) -> Column:
    tests = {pattern: like_expression(pattern).fullmatch for pattern in set(patterns.values)}

    def fits(text: str, pattern: str) -> bool:
        return tests[pattern](text) is not None

    return _mapped(fits, [texts, patterns], "boolean")
