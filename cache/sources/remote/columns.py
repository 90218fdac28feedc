"""The columns that go by in a layer's pages, of which a sample would miss the rare ones."""

import threading
from collections.abc import Iterable

import msgspec

MAX_COLUMNS = 2_000
EXAMPLES_PER_COLUMN = 8
MAX_EXAMPLE_BYTES = 256
MAX_NAME_CHARACTERS = 256


class _Feature(msgspec.Struct, gc=False):
    properties: dict[str, msgspec.Raw] | None = None


_FEATURE = msgspec.json.Decoder(_Feature)


class SeenColumns:
    def __init__(self) -> None:
        self._examples: dict[str, list[bytes]] = {}
        self._settled: set[str] = set()
        self._lock = threading.Lock()

    def note(self, encoded: Iterable[bytes]) -> None:
        """Blocks."""
        for text in encoded:
            try:
                properties = _FEATURE.decode(text).properties or {}
            except (ValueError, RecursionError):
                continue
            if not self._settled.issuperset(properties):
                with self._lock:
                    for name, value in properties.items():
                        if name not in self._settled:
                            self._keep(name, bytes(value))

    def as_features(self) -> list[bytes]:
        """Made-up features that show each column with a few of its values. Blocks."""
        with self._lock:
            return [
                msgspec.json.encode({"properties": {name: msgspec.Raw(value)}})
                for name, values in self._examples.items()
                for value in values or [b"null"]
            ]

    def _keep(self, name: str, value: bytes) -> None:
        is_full = name not in self._examples and len(self._examples) >= MAX_COLUMNS
        if is_full or len(name) > MAX_NAME_CHARACTERS:
            return
        values = self._examples.setdefault(name, [])
        if len(value) > MAX_EXAMPLE_BYTES:
            value = b'""' if value.startswith(b'"') else b"[]"  # Only its kind matters.
        if value != b"null":
            values.append(value)
        if len(values) == EXAMPLES_PER_COLUMN:
            self._settled.add(name)
