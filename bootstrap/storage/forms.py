"""Parcels and features as bytes on the disk. Whatever changes here needs a new format version."""

import struct
from collections.abc import Mapping
from typing import NamedTuple

import msgspec
import numpy as np

from ...cache.features import ROW, Features, objects
from ...cache.reuse.descriptions import Attribute, Description
from ...cache.reuse.values import Values
from ...cache.schema import Kind
from ...cache.source import Parcel
from .database import checksum

# The key, the envelope, the first vertex and the length of the GeoJSON. GeoJSON and WKB follow.
_FEATURE = struct.Struct("<Q4d2dI")
_MEMBER = np.dtype([("digest", "<i8"), ("fetched_at", "<f8"), ("version", "<i8"), ("patched", "?")])


class _Condition(msgspec.Struct):
    name: str
    kind: Kind
    pattern: str
    lowest: bool
    cuts: tuple[tuple[bool | int | float | str, bool], ...]
    null: bool


class _Head(msgspec.Struct):
    layer: str
    cell: int
    fetched_at: float
    version: int
    terms: list[list[_Condition]]
    columns: tuple[str, ...] | None


class Kept(NamedTuple):
    """A parcel with its features, and times on this run's clock."""

    layer: str
    parcel: Parcel
    features: Features


def encode(kept: Kept, offset: float) -> tuple[bytes, dict[int, bytes]]:
    """The parcel, and its features by digest. `offset` turns times into stored ones."""
    layer, parcel, features = kept
    heads = zip(
        features.keys.tolist(), features.envelopes.tolist(), features.anchors.tolist(), strict=True
    )
    bodies = [
        _FEATURE.pack(key, *envelope, *anchor, len(text)) + text + shape
        for (key, envelope, anchor), text, shape in zip(
            heads, features.encoded, features.shapes, strict=True
        )
    ]
    digests = list(map(checksum, bodies))
    members = np.zeros(len(features), dtype=_MEMBER)
    members["digest"], members["fetched_at"] = digests, features.fetched_at + offset
    members["version"], members["patched"] = features.versions, features.patched
    terms = [
        [_Condition(a.name, a.kind, a.pattern, v.lowest, v.cuts, v.null) for a, v in term]
        for term in parcel.description.terms
    ]
    fetched_at, columns = float(parcel.fetched_at + offset), parcel.description.columns
    head = _Head(layer, int(parcel.cell), fetched_at, int(parcel.version), terms, columns)
    body = msgspec.json.encode(head) + b"\n" + members.tobytes()
    return body, dict(zip(digests, bodies, strict=True))


def digests_in(body: bytes) -> list[int]:
    return np.frombuffer(body.partition(b"\n")[2], dtype=_MEMBER)["digest"].tolist()


def decode(body: bytes, by_digest: Mapping[int, bytes], offset: float) -> Kept:
    text, _, packed = body.partition(b"\n")
    head, members = msgspec.json.decode(text, type=_Head), np.frombuffer(packed, dtype=_MEMBER)
    terms = tuple(
        tuple((Attribute(c.name, c.kind, c.pattern), Values(c.lowest, c.cuts, c.null)) for c in t)
        for t in head.terms
    )
    description = Description(terms, head.columns)
    features = _features_from([by_digest[digest] for digest in members["digest"].tolist()])
    rows = features.rows
    rows["fetched_at"] = members["fetched_at"] - offset
    rows["version"], rows["patched"] = members["version"], members["patched"]
    parcel = Parcel(head.cell, head.fetched_at - offset, description, head.version)
    return Kept(head.layer, parcel, features)


def _features_from(bodies: list[bytes]) -> Features:
    heads = list(map(_FEATURE.unpack_from, bodies))
    ends = [_FEATURE.size + head[-1] for head in heads]
    rows = np.zeros(len(bodies), dtype=ROW)
    places = np.array([head[1:-1] for head in heads], dtype=np.float64).reshape(-1, 6)
    rows["key"] = [head[0] for head in heads]
    rows["envelope"], rows["anchor"] = places[:, :4], places[:, 4:]
    rows["size"] = [len(body) - _FEATURE.size for body in bodies]
    encoded = [body[_FEATURE.size : end] for body, end in zip(bodies, ends, strict=True)]
    shapes = [body[end:] for body, end in zip(bodies, ends, strict=True)]
    return Features(rows, objects(encoded), objects(shapes))
