"""Properties as arrays, decoded from the features' GeoJSON."""

import json
from collections.abc import Hashable, Sequence
from functools import lru_cache
from operator import attrgetter
from typing import Any, NamedTuple, cast

import msgspec
import numpy as np
from numpy.typing import NDArray

from ..features import Mask, Objects
from .operators import Family
from .times import DATE_CHARACTERS, microseconds_of

MAX_KEPT_DECODERS = 256
MAX_EXACT_FLOAT = 2**53


class Column(NamedTuple):
    """A value for each feature. A constant has one row, which numpy repeats."""

    values: NDArray[Any]
    """Of one family throughout, with a filler where the value is not known."""
    known: Mask


def decode_properties(encoded: Objects, names: Sequence[str]) -> dict[str, list[Any]]:
    """By name, each feature's JSON value, or `None`."""
    if not names:
        return {}
    try:
        rows = list(map(attrgetter("properties"), map(_decoder(tuple(names)).decode, encoded)))
    except ValueError:
        # msgspec refuses quotes in a name, properties that are no object, and text or numbers
        # that are out of range.
        tolerated = [_tolerated(text) for text in encoded]
        return {name: [row.get(name) for row in tolerated] for name in names}
    fields = zip(names, _fields(names), strict=True)
    return {name: [getattr(row, field, None) for row in rows] for name, field in fields}


def _fields(names: Sequence[str]) -> list[str]:
    return [f"column_{number}" for number in range(len(names))]


@lru_cache(MAX_KEPT_DECODERS)
def _decoder(names: tuple[str, ...]) -> msgspec.json.Decoder[Any]:
    """It skips the geometry and the other properties without building them."""
    fields = _fields(names)
    properties = msgspec.defstruct(
        "Properties",
        [(field, object, None) for field in fields],
        rename=dict(zip(fields, names, strict=True)),
        gc=False,
    )
    optional: Any = properties | None
    feature = msgspec.defstruct("Feature", [("properties", optional, None)], gc=False)
    return msgspec.json.Decoder(feature)


def _tolerated(text: bytes) -> dict[str, Any]:
    try:
        properties = json.loads(text.decode(errors="replace")).get("properties")
    except (ValueError, RecursionError):
        return {}
    return cast(dict[str, Any], properties) if isinstance(properties, dict) else {}


def column_of(values: Sequence[Any], family: Family) -> Column:
    """JSON values read as one family. Those of another are not known."""
    match family:
        case "number":
            return _numbers(_only(values, 0, int, float))
        case "string":
            return _only(values, "", str)
        case "boolean":
            flags, known = _only(values, False, bool)
            return Column(flags.astype(bool), known)
        case "array":
            sets = [_set_of(value) for value in values]
            return _only(sets, frozenset[Hashable](), frozenset)
        case _:
            return time_column(values, is_date=False)


def time_column(values: Sequence[Any], is_date: bool) -> Column:
    """Where dates are expected, a time of day is dropped: some servers add one."""
    texts = _only(values, "", str).values.tolist()
    length = DATE_CHARACTERS if is_date else None
    times = {text: microseconds_of(text[:length]) for text in set(texts)}
    microseconds, known = _only([times[text] for text in texts], 0, int)
    return Column(microseconds.astype(np.int64), known)


def _only(values: Sequence[Any], filler: object, *types: type) -> Column:
    items = np.fromiter(values, dtype=object, count=len(values))
    if set(map(type, values)).issubset(types):
        return Column(items, np.ones(len(values), dtype=bool))
    known = np.array([type(value) in types for value in values], dtype=bool)
    items[~known] = filler
    return Column(items, known)


def _numbers(column: Column) -> Column:
    """Floats where they are exact; otherwise Python's numbers, which numpy compares exactly."""
    try:
        floats = column.values.astype(np.float64)
    except OverflowError:
        return column
    return Column(floats, column.known) if (np.abs(floats) < MAX_EXACT_FLOAT).all() else column


def _set_of(value: object) -> frozenset[Hashable] | None:
    if not isinstance(value, list):
        return None
    # Python holds True and 1 to be equal, and cannot hash lists and objects.
    return frozenset(
        (json.dumps(each, sort_keys=True),) if type(each) in (bool, list, dict) else each
        for each in cast(list[Any], value)
    )
