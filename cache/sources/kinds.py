"""The kinds of a layer's columns, judged from its features, in any dialect."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from datetime import datetime
from typing import Any, cast

import msgspec

from ..schema import Kind

_DATE = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII)
_TIMESTAMP = re.compile(
    r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d(:?\d\d)?)?", re.ASCII
)
_EXAMPLE = re.compile(r"[ -&(-\[\]-~]{1,100}")  # ASCII, without apostrophes or backslashes


class _Geometry(msgspec.Struct, gc=False):
    type: str | None = None


class _Feature(msgspec.Struct, gc=False):
    properties: Any = None
    geometry: _Geometry | None = None


# Without the hook, a number beyond the range of floats would be an error.
_FEATURE = msgspec.json.Decoder(_Feature, float_hook=float)


class Survey:
    """What some encoded features hold. Taking it blocks."""

    def __init__(self, encoded: Iterable[bytes]) -> None:
        self._columns = defaultdict[str, list[object]](list)
        self.geometry_types: set[str] = set()
        for text in encoded:
            try:
                feature = _FEATURE.decode(text)
            except (ValueError, RecursionError):
                continue  # It is served as it came, but says nothing about the columns.
            if feature.geometry and feature.geometry.type:
                self.geometry_types.add(feature.geometry.type)
            properties: object = feature.properties
            if isinstance(properties, dict):
                for name, value in cast(dict[str, object], properties).items():
                    self._columns[name].append(value)
        self.kinds: dict[str, Kind | None] = {
            name: kind_of(values) for name, values in self._columns.items()
        }
        """In order of appearance; `None` for a column that is only ever null."""

    def properties(self, declared: Mapping[str, Kind], *, is_sample: bool) -> dict[str, Kind]:
        """Every column, seen or declared. Values count for more than a declaration."""
        kinds: dict[str, Kind] = {}
        for name in self.kinds | dict(declared):
            seen, claimed = self.kinds.get(name), declared.get(name)
            if seen is None or claimed == "any":
                kinds[name] = claimed or "any"
            elif seen == "integer" and claimed != "integer" and (is_sample or claimed == "number"):
                kinds[name] = "number"  # The next value may have a fraction.
            else:
                kinds[name] = seen
        return kinds

    def example_of(self, name: str) -> str | None:
        """A text of the column that any server can be asked for; with letters if there is one."""
        texts = [text for text in self._texts(name) if _EXAMPLE.fullmatch(text)]
        return max(texts, key=lambda text: text.swapcase() != text, default=None)

    def lacks_time_zone(self, name: str) -> bool:
        """We read such times as UTC, and a server may read them as its own."""
        is_timed = self.kinds.get(name) == "timestamp"
        return is_timed and not all(datetime.fromisoformat(x).tzinfo for x in self._texts(name))

    def _texts(self, name: str) -> list[str]:
        return [value for value in self._columns.get(name, ()) if isinstance(value, str)]


def kind_of(values: Iterable[object]) -> Kind | None:
    """The kind of a column, or `None` if it holds only nulls."""
    values = [value for value in values if value is not None]
    types = set(map(type, values))
    if not types:
        return None
    if types == {str}:
        return _kind_of_texts(cast(Collection[str], values))
    if types == {bool}:
        return "boolean"
    if types == {int}:
        return "integer"
    return "number" if types <= {int, float} else "any"


def _kind_of_texts(texts: Collection[str]) -> Kind:
    if all(_DATE.fullmatch(text) and _is_in_calendar(text) for text in texts):
        return "date"
    if all(_TIMESTAMP.fullmatch(text) and _is_in_calendar(text) for text in texts):
        return "timestamp"
    return "string"


def _is_in_calendar(text: str) -> bool:
    try:
        datetime.fromisoformat(text)
    except ValueError:
        return False
    return True
