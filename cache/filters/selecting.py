"""A description as the filter that asks a back-end for it."""

from ..reuse.descriptions import Attribute, Description
from ..reuse.values import NOT_NULL, Cut, Value, Values
from .expressions import Call, Expression, Instant, Literal, Property, all_of, any_of

FLOAT_SLACK = 1e-6
"""A database may hold 2.1 in 32 bits, print it as 2.1 and compare it as 2.0999999."""
MAX_EXACT_FLOAT32 = 2**24


def filter_for(description: Description, *, slack: float = FLOAT_SLACK) -> Expression | None:
    """Selects the described features, and some within `slack` of a bound; `None` selects all.

    It uses `and`, `or`, `not` (of `isnull` only), `isnull`, `like` and the six comparisons, each
    with a `Property` first and a `Literal` or an `Instant` second.
    """
    if description.selects_all:
        return None
    terms = description.terms
    return any_of(*(all_of(*(_test(*pair, slack) for pair in term)) for term in terms))


def _test(attribute: Attribute, values: Values, slack: float) -> Expression:
    column = Property(attribute.name, attribute.kind)
    if attribute.pattern:
        return Call("like", (column, Literal(attribute.pattern)))
    is_null = Call("isnull", (column,))
    excluded = (NOT_NULL - values).listed()
    if excluded == []:
        return Call("not", (is_null,))
    if excluded and attribute.kind != "number":
        tests = [all_of(*(_compare("<>", column, value) for value in excluded))]
    else:
        slack = slack if attribute.kind == "number" else 0.0
        tests = [
            _within(column, _moved(low, -slack), _moved(high, slack))
            for low, high in values.ranges()
        ]
    return any_of(*tests, *([is_null] if values.null else []))


def _within(column: Property, low: Cut | None, high: Cut | None) -> Expression:
    if low is not None and high is not None and low[0] == high[0]:
        return _compare("=", column, low[0])
    bounds: list[Expression] = []
    if low is not None:
        bounds.append(_compare(">" if low[1] else ">=", column, low[0]))
    if high is not None:
        bounds.append(_compare("<=" if high[1] else "<", column, high[0]))
    return all_of(*bounds)


def _moved(cut: Cut | None, share: float) -> Cut | None:
    if cut is None or not share:
        return cut
    value = float(cut[0])
    if value.is_integer() and abs(value) <= MAX_EXACT_FLOAT32:
        return cut
    return value + abs(value) * share, share > 0


def _compare(operator: str, column: Property, value: Value) -> Expression:
    if column.kind in ("date", "timestamp"):
        return Call(operator, (column, Instant(int(value), column.kind == "date")))
    return Call(operator, (column, Literal(value)))
