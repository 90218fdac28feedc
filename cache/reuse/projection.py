"""Leaving columns out of features, and putting together columns that were fetched apart."""

from collections.abc import Sequence

import msgspec
import numpy as np

from ..features import Features, Mask, objects
from .descriptions import Columns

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


def combined(new: Features, old: Features, columns: Columns) -> tuple[Features, Mask]:
    """Each feature with the columns of both its copies, and where the copies agree.

    The blocks hold the same features in the same order. `new` vouches for `columns` alone, also
    where it lacks one. Copies that differ in those or in their geometry are from before and after
    an edit, and what is made of them means nothing.
    """
    encoded: list[bytes] = []
    agree = new.shapes == old.shapes
    agree &= np.isclose(new.anchors, old.anchors, rtol=0, atol=0, equal_nan=True).all(axis=1)
    for index, (new_text, old_text) in enumerate(zip(new.encoded, old.encoded, strict=True)):
        new_members, given = _opened(new_text)
        old_members, known = _opened(old_text)
        vouched = known if columns is None else [name for name in columns if name in known]
        if any(given.get(name) != known[name] for name in vouched):
            agree[index] = False
        added = {name: given[name] for name in columns or () if name in given and name not in known}
        # Where one copy has it all, the bytes stay as the back-end gave them.
        if columns is None:
            encoded.append(new_text)
        else:
            encoded.append(_closed(new_members | old_members, known | added) if added else old_text)
    fetched_at = np.maximum(new.fetched_at, old.fetched_at)
    versions = np.maximum(new.versions, old.versions)
    whole = ~old.patched & (old.fetched_at == fetched_at)
    if columns is None:
        whole |= ~new.patched & (new.fetched_at == fetched_at)
    return _rewritten(new.stamped(fetched_at, versions), encoded, ~whole), agree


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
