"""JSON as servers write it."""

from typing import TypeVar

import msgspec

from ...geojson import without_non_numbers

T = TypeVar("T")


def decoded_json(body: bytes, kind: type[T]) -> T:
    """A byte-order mark and `NaN` pass. Raises `ValueError` or `RecursionError`. Blocks."""
    text = body.decode("utf-8-sig").encode()  # Raw members go unchecked otherwise.
    try:
        return msgspec.json.decode(text, type=kind)
    except msgspec.DecodeError:
        return msgspec.json.decode(without_non_numbers(text), type=kind)
