"""Choosing the features that open a layer. Clients take its columns and types from the first 10."""

from typing import Any, cast

import msgspec
import numpy as np

from ..features import Features, Indices

MAX_EXAMINED_FEATURES = 50_000
MAX_TELLING_FEATURES = 10


class _Geometry(msgspec.Struct, gc=False):
    type: str | None = None


class _Feature(msgspec.Struct, gc=False):
    geometry: _Geometry | None = None
    properties: Any = None


_FEATURE = msgspec.json.Decoder(_Feature)
_Trait = tuple[str | None, object]


def telling_first(features: Features, count: int) -> Indices:
    """Up to `count` indices: few that show every geometry type and column, then others in order.

    It blocks on a large block.
    """
    stride = len(features) // MAX_EXAMINED_FEATURES + 1
    examples: dict[frozenset[_Trait], int] = {}
    for index in range(0, len(features), stride):
        examples.setdefault(_traits_of(features.encoded[index]), index)

    chosen: list[int] = []
    shown: set[_Trait] = set()
    while examples and len(chosen) < MAX_TELLING_FEATURES:
        best = max(examples, key=lambda traits: _news_in(traits - shown))
        if best <= shown:
            break
        shown |= best
        chosen.append(examples[best])
    others = [index for index in range(min(count, len(features))) if index not in chosen]
    return np.array([*chosen, *others][:count], dtype=np.intp)


def _news_in(traits: frozenset[_Trait]) -> tuple[bool, int]:
    """A geometry type comes first: columns can be declared as well, but a mixture cannot."""
    return any(name is None for name, _ in traits), len(traits)


def _traits_of(text: bytes) -> frozenset[_Trait]:
    """Its geometry's type under `None`, and the type of each value under its column's name."""
    try:
        feature = _FEATURE.decode(text)
    except (ValueError, RecursionError):
        return frozenset()
    properties: object = feature.properties
    values = cast(dict[str, object], properties) if isinstance(properties, dict) else {}
    traits: list[_Trait] = [(n, type(value)) for n, value in values.items() if value is not None]
    if feature.geometry is not None:
        traits.append((None, feature.geometry.type))
    return frozenset(traits)
