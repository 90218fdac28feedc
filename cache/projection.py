"""Leaving columns out of features, and putting together columns that were fetched apart."""

from collections.abc import Sequence

import msgspec
import numpy as np

from .features import Features, Mask, objects

_Members = dict[str, msgspec.Raw]
_MEMBERS = msgspec.json.Decoder(_Members)
_PROPERTIES = msgspec.json.Decoder(_Members | None)
_NULL = msgspec.Raw(b"null")


def projected(features: Features, names: Sequence[str]) -> Features:
    """With only these properties, in this order. Values and geometries keep their bytes."""
    encoded: list[bytes] = []
    for text in features.encoded:
        members, properties = _opened(text)
        encoded.append(_closed(members, {n: properties[n] for n in names if n in properties}))
    return _rewritten(features, encoded, patched=True)


def combined(first: Features, second: Features) -> tuple[Features, Mask]:
    """Each feature with the columns of both its copies, and where the copies agree.

    The blocks hold the same features in the same order. Copies that differ in their geometry or
    in a shared column are from before and after an edit, and what is made of them means nothing.
    """
    encoded: list[bytes] = []
    agree = first.shapes == second.shapes
    agree &= np.isclose(first.anchors, second.anchors, rtol=0, atol=0, equal_nan=True).all(axis=1)
    for index, (one, other) in enumerate(zip(first.encoded, second.encoded, strict=True)):
        members, properties = _opened(one)
        other_members, other_properties = _opened(other)
        if any(properties.get(name, value) != value for name, value in other_properties.items()):
            agree[index] = False
        # Where one copy has it all, the bytes stay as the back-end gave them.
        if other_properties.keys() <= properties.keys() and second.patched[index]:
            encoded.append(one)
        elif properties.keys() <= other_properties.keys():
            encoded.append(other)
        else:
            encoded.append(_closed(other_members | members, properties | other_properties))
    fetched_at = np.maximum(first.fetched_at, second.fetched_at)
    whole = [~block.patched & (block.fetched_at == fetched_at) for block in (first, second)]
    return _rewritten(first.stamped(fetched_at), encoded, ~(whole[0] | whole[1])), agree


def _opened(text: bytes) -> tuple[_Members, _Members]:
    members = _MEMBERS.decode(text)
    try:
        return members, _PROPERTIES.decode(members.get("properties", _NULL)) or {}
    except msgspec.ValidationError:  # PHP writes an empty object as []
        return members, {}


def _closed(members: _Members, properties: _Members) -> bytes:
    return msgspec.json.encode({**members, "properties": properties})


def _rewritten(features: Features, encoded: list[bytes], patched: bool | Mask) -> Features:
    rows = features.rows.copy()
    rows["size"] = [
        len(text) + len(wkb) for text, wkb in zip(encoded, features.shapes, strict=True)
    ]
    rows["patched"] = patched
    return Features(rows, objects(encoded), features.shapes)
