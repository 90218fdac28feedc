"""JSON as servers write it."""

import codecs
from typing import TypeVar

import msgspec

from ...geojson import without_non_numbers

CHECKED_BYTES_AT_ONCE = 64 << 10

T = TypeVar("T")


def decoded_json(body: bytes, kind: type[T]) -> T:
    """A byte-order mark and `NaN` pass. Raises `ValueError` or `RecursionError`. Blocks."""
    text = body.removeprefix(codecs.BOM_UTF8)
    _require_utf8(text)  # Raw members go unchecked otherwise.
    try:
        return msgspec.json.decode(text, type=kind)
    except msgspec.DecodeError:
        return msgspec.json.decode(without_non_numbers(text), type=kind)


def _require_utf8(text: bytes) -> None:
    """In pieces, as a string of it all would take up to four times the room."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    for start in range(0, len(text), CHECKED_BYTES_AT_ONCE):
        decoder.decode(text[start : start + CHECKED_BYTES_AT_ONCE])
    decoder.decode(b"", final=True)
