"""What a peer says about itself, signed so that others can pass it on."""

import math
from typing import Annotated

import msgspec

from ...cache.geometry.boxes import WORLD, Box
from ..identity import Identity, is_signed_by
from ..topologies.interface import Placement
from ..transport.interface import Address

MAX_NAME_CHARACTERS = 100
MAX_ADDRESSES = 16
MAX_VERSION = 2**62  # so that the next one still fits into a message
MAX_RECORD_BYTES = 64 << 10

# The identity key signs other things too; this keeps one from passing for another.
_CONTEXT = b"parcelmesh peer record 1\0"

Measure = Annotated[float, msgspec.Meta(ge=0, le=1e300)]
"""Neither negative, infinite nor NaN."""


class Record(msgspec.Struct, frozen=True, omit_defaults=True):
    key: bytes
    version: Annotated[int, msgspec.Meta(le=MAX_VERSION)]
    """Rises with every change and every refutation: SWIM's incarnation number."""
    name: Annotated[str, msgspec.Meta(max_length=MAX_NAME_CHARACTERS)]
    addresses: Annotated[tuple[Address, ...], msgspec.Meta(max_length=MAX_ADDRESSES)]
    has_backend: bool
    placement: Placement = Placement()
    gravity: Measure = 1.0
    """At the time of signing, for those who get no heartbeats from this peer."""
    left: bool = False
    capacity: Annotated[float, msgspec.Meta(ge=1, le=1e30)] = 1.0
    """The cache's budget in bytes."""
    wants_help: bool = False
    """It is overloaded, its neighbours cannot relieve it, and the next joiner should."""
    overlay: str = ""
    """The fingerprint, since a key outlasts an overlay. The first release names none."""


class SignedRecord(msgspec.Struct, frozen=True, array_like=True):
    """Passed on as signed, so fields that this version does not know survive."""

    body: bytes
    signature: bytes


def sign(record: Record, identity: Identity) -> SignedRecord:
    body = msgspec.msgpack.encode(record)
    return SignedRecord(body, identity.sign(_CONTEXT + body))


def verify(signed: SignedRecord) -> Record | None:
    """The record, if it is well formed and signed by the key in it."""
    if len(signed.body) > MAX_RECORD_BYTES:
        return None
    try:
        record = msgspec.msgpack.decode(signed.body, type=Record)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        return None
    genuine = is_signed_by(record.key, signed.signature, _CONTEXT + signed.body)
    return record if genuine and is_sound(record.placement) else None


def is_sound(placement: Placement) -> bool:
    """Every peer charts every placement, so one bad number would break them all."""
    boxes = [zone.box for zone in placement.zones]
    if placement.particle is not None:
        boxes.append(placement.particle.reach)
    if placement.focus is not None:
        boxes.append(Box(*placement.focus, *placement.focus))
    return 0 <= placement.indicator < math.inf and all(
        WORLD.west <= west <= east <= WORLD.east and WORLD.south <= south <= north <= WORLD.north
        for west, south, east, north in boxes
    )
