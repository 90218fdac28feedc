"""How much of a description may be left to a server, in any dialect.

Leaving out a test only ever brings more features, so whatever is in doubt is left out.
"""

import re
from collections.abc import Callable
from typing import Literal

from ...filters.expressions import Expression
from ...filters.selecting import FLOAT_SLACK, filter_for
from ...reuse.descriptions import Attribute, Description, simplified
from ...reuse.values import NOT_NULL, NULL, Values
from ...schema import Schema

MAX_EXACT_DOUBLE = 2**53
"""Some parsers turn every number into a double."""
BEYOND_NUMBERS = Values.below((-1e38, False)) | Values.above((1e38, True))

Form = Literal["pattern", "date", "timestamp", "boolean", "apostrophe", "not null"]
"""A kind of test that some servers refuse although they can filter."""

# Parsers differ over escapes, and a database may hold "" as null.
_PLAIN_TEXT = re.compile(r"[^\\\x00-\x1f\x7f\ud800-\udfff]+")


def widened(description: Description, keeps: Callable[[Attribute, Values], bool]) -> Description:
    """Without the tests that `keeps` rejects."""
    terms = tuple(tuple(test for test in term if keeps(*test)) for term in description.terms)
    if terms == description.terms:
        return description
    return Description(simplified(terms), description.columns)


def is_safe(attribute: Attribute, values: Values, schema: Schema) -> bool:
    """Whether the server takes this test, and none is known to misread its values."""
    if attribute.name not in schema.filterable:
        return False
    if attribute.kind != schema.properties[attribute.name]:
        return False
    if attribute.pattern:
        return schema.matches_patterns and bool(_PLAIN_TEXT.fullmatch(attribute.pattern))
    if attribute.kind in ("date", "timestamp"):
        return True
    return all(
        _PLAIN_TEXT.fullmatch(value) if isinstance(value, str) else abs(value) <= MAX_EXACT_DOUBLE
        for value, _ in values.cuts
    )


def excludes_text(attribute: Attribute, values: Values) -> bool:
    """Such a test loses features where the server takes more texts for equal than we do."""
    return attribute.kind == "string" and values.lowest and bool(values.cuts)


def forms_of(attribute: Attribute, values: Values) -> set[Form]:
    forms: set[Form] = {"pattern"} if attribute.pattern else set()
    if values.cuts and attribute.kind in ("date", "timestamp", "boolean"):
        forms.add(attribute.kind)
    if "'" in attribute.pattern or any("'" in str(value) for value, _ in values.cuts):
        forms.add("apostrophe")
    if values == NOT_NULL:
        forms.add("not null")
    return forms


def allowing_non_numbers(description: Description) -> Description:
    """A NaN or an infinity may pass a test of numbers at the server, and arrives as null."""
    terms = tuple(
        tuple((name, values | NULL if name.kind == "number" else values) for name, values in term)
        for term in description.terms
    )
    return widened(Description(terms), lambda _, values: values != NULL | NOT_NULL)


def filter_to_send(description: Description, slack: float = FLOAT_SLACK) -> Expression | None:
    """JSON has no NaN or infinity, so what arrives as null may be neither null nor in range."""
    terms = tuple(
        tuple(
            (name, values | BEYOND_NUMBERS if name.kind == "number" and values.null else values)
            for name, values in term
        )
        for term in description.terms
    )
    return filter_for(Description(terms), slack=slack)
