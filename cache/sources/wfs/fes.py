"""Boxes and filters in the XML of Filter Encoding 1.1 and 2.0."""

import re
from collections.abc import Sequence
from xml.sax.saxutils import escape, quoteattr

from ...errors import RequestError
from ...filters.expressions import Call, Expression, Literal, Property, nodes_of
from ...geometry.boxes import Box
from .capabilities import Version

PLAIN_NAME = re.compile(r"[^\W\d][\w-]*")
"""A server reads a property's name as a path."""

_TAGS = {
    "and": "And",
    "or": "Or",
    "not": "Not",
    "=": "PropertyIsEqualTo",
    "<>": "PropertyIsNotEqualTo",
    "<": "PropertyIsLessThan",
    "<=": "PropertyIsLessThanOrEqualTo",
    ">": "PropertyIsGreaterThan",
    ">=": "PropertyIsGreaterThanOrEqualTo",
    "like": "PropertyIsLike",
    "isnull": "PropertyIsNull",
}
_WILDCARDS = ' wildCard="%" singleChar="_" escapeChar="!"'
_BRACKETS = {"(": "&#40;", ")": "&#41;"}  # They separate the filters of several layers.
_XML_TEXT = re.compile(r"[^\x00-\x1f\ud800-\udfff\ufffe\uffff]+")
_PLAIN_PATTERN = re.compile(r"[\w %,-]+")  # Servers turn a pattern into a regular expression.
_FILTER = re.compile(
    r"\(?\s*(?:<\?.*?\?>\s*)?(<(\w+:|)Filter\b[^>]*>)(.*)</\2Filter>\s*\)?", re.DOTALL
)


def can_write(expression: Expression, operators: frozenset[str]) -> bool:
    """Whether a server with these operators would find all that we would."""
    return all(_is_writable(node, operators) for node in nodes_of(expression))


def _is_writable(node: Expression, operators: frozenset[str]) -> bool:
    match node:
        case Call("like", (_, Literal(str(pattern)))) if not _PLAIN_PATTERN.fullmatch(pattern):
            return False
        case Call(operator, (_, Literal(str(text)))) if "isnull" not in operators:
            # MapServer sends null as empty text, but does not compare it as such.
            holds_for_empty = operator in ("<>", "<", "<=") or not text.strip("%")
            return operator in operators and not holds_for_empty
        case Call(operator):
            return operator in operators
        case Property(name):
            return bool(PLAIN_NAME.fullmatch(name))
        case Literal(str(text)):
            return text == text.strip() and bool(_XML_TEXT.fullmatch(text))  # Servers trim it.
        case Literal(value):
            return value is not None and not isinstance(value, bool)
        case _:
            return False


def write_test(expression: Expression, version: Version) -> str:
    match expression:
        case Call(operator, arguments):
            tag, options = _TAGS[operator], _WILDCARDS if operator == "like" else ""
            inside = "".join(write_test(argument, version) for argument in arguments)
            return f"<{tag}{options}>{inside}</{tag}>"
        case Property(name):
            return f"<{version.property_tag}>{escape(name)}</{version.property_tag}>"
        case Literal(value):
            return f"<Literal>{escape(str(value), _BRACKETS)}</Literal>"
        case _:
            raise ValueError(f"{expression} has no form in a WFS filter")


def write_box(bounds: Box, crs: str, geometry: str | None, version: Version) -> str:
    low, high = (f"{a:.9f} {b:.9f}" for a, b in (bounds[:2], bounds[2:]))
    tested = write_test(Property(geometry, "any"), version) if geometry else ""
    return (
        f'<BBOX>{tested}<gml:Envelope xmlns:gml="{version.gml_namespace}" srsName={quoteattr(crs)}>'
        f"<gml:lowerCorner>{low}</gml:lowerCorner><gml:upperCorner>{high}</gml:upperCorner>"
        "</gml:Envelope></BBOX>"
    )


def write_filter(tests: Sequence[str], version: Version, own_filter: str = "") -> str:
    """All of the tests, and the filter from the user's address with its own namespaces."""
    namespace = f'xmlns="{version.filter_namespace}"'
    if not own_filter:
        inside = tests[0] if len(tests) == 1 else f"<And>{''.join(tests)}</And>"
        return f"<Filter {namespace}>{inside}</Filter>"
    own = _FILTER.fullmatch(own_filter)
    if own is None:
        raise RequestError(
            "The FILTER in the back-end's URL is not one <Filter> element; correct or remove it."
        )
    if not tests:
        return own_filter
    opening, prefix, inside = own.groups()
    ours = "".join(test.replace(">", f" {namespace}>", 1) for test in tests)
    return f"{opening}<{prefix}And>{inside}{ours}</{prefix}And></{prefix}Filter>"
