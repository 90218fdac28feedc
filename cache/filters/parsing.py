"""Reading a filter in either of CQL2's encodings."""

import json
import re
from functools import lru_cache
from typing import Any

from ..errors import RequestError
from ..schema import Kind, Schema
from .checking import checked
from .expressions import Expression
from .limits import MAX_CHARACTERS, check_depth
from .scalars import number_of
from .syntax import document_of

LANGUAGES = ("cql2-text", "cql2-json")
REMEMBERED_FILTERS = 64  # a map sends the same few with every window
MAX_REMEMBERED_CHARACTERS = 1_000

_STRING_OR_BRACKET = re.compile(r'"(?:[^"\\]|\\.)*+"?|[\[\]{}]', re.DOTALL)


def parse_filter(text: str, language: str, schema: Schema) -> Expression:
    if language not in LANGUAGES:
        raise RequestError(
            f"The filter language {language[:80]!r} is unknown; use {' or '.join(LANGUAGES)}."
        )
    if len(text) > MAX_CHARACTERS:
        raise RequestError(
            f"The filter is longer than {MAX_CHARACTERS:,} characters; "
            "shorten it, or split the query."
        )
    parse = _remembered if len(text) <= MAX_REMEMBERED_CHARACTERS else _parsed
    return parse(text, language, tuple(schema.properties.items()), schema.geometry_name)


def _parsed(
    text: str, language: str, properties: tuple[tuple[str, Kind], ...], geometry_name: str
) -> Expression:
    document = document_of(text) if language == "cql2-text" else _decoded(text)
    return checked(document, Schema(dict(properties), geometry_name))


_remembered = lru_cache(REMEMBERED_FILTERS)(_parsed)


def _decoded(text: str) -> Any:
    brackets = 0
    for token in _STRING_OR_BRACKET.findall(text):
        brackets += (token in "[{") - (token in "]}")
        check_depth(brackets // 2)  # A level is an object and its list of arguments.
    try:
        return json.loads(text, parse_int=number_of, object_pairs_hook=_members)
    except json.JSONDecodeError as error:
        raise RequestError(
            f"The filter has a syntax error at character {error.pos + 1} ({error.msg}); "
            "send valid JSON, or name the language cql2-text."
        ) from error


def _members(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) < len(pairs):
        raise RequestError("An object in the filter repeats a member; join conditions with 'and'.")
    return members
