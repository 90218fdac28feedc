"""Wants, bundles and failures to and from their messages."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ...cache.crowds import Crowded
from ...cache.errors import ParcelmeshError, error_for_status
from ...cache.features import ROW, Features, objects
from ...cache.geometry.cells import Cell
from ...cache.source import Bundle, Origin, Parcel, Want
from ..identity import PeerId
from .large import Content, without_named
from .messages import Ask, Failed, PackedBundle, PackedParcel, Role, TooCrowded


def ask_for(
    want: Want, query_id: int, asker: PeerId, role: Role, now: float, named: Mapping[int, Content]
) -> Ask:
    return Ask(
        id=query_id,
        asker=asker,
        role=role,
        layer=want.layer,
        cells=want.cells,
        window=want.window,
        clip=want.clip,
        most=want.most,
        max_age=now - want.fresh_since,
        description=want.description,
        reads_on=want.reads_on,
        passing=want.passing,
        cached_only=want.cached_only,
        versions=want.versions,
        large=tuple((key, content.digest) for key, content in named.items()),
    )


def want_of(ask: Ask, wanted: Sequence[Cell], now: float) -> Want:
    return Want(
        layer=ask.layer,
        cells=tuple(wanted),
        window=ask.window,
        clip=ask.clip,
        most=ask.most,
        fresh_since=now - ask.max_age,
        description=ask.description,
        reads_on=ask.reads_on,
        passing=ask.passing,
        cached_only=ask.cached_only,
        versions=ask.versions,
    )


def pack(bundle: Bundle, asked_at: float, large: Sequence[tuple[int, bytes]] = ()) -> PackedBundle:
    features = without_named(bundle.features, dict(large)) if large else bundle.features
    return PackedBundle(
        rows=features.stamped(asked_at - features.fetched_at).rows.tobytes(),
        encoded=features.encoded.tolist(),
        shapes=features.shapes.tolist(),
        parcels=pack_parcels(bundle.parcels, asked_at),
        from_backend=bundle.origin == Origin.BACKEND,
        peer=bundle.peer,
        requests=bundle.requests,
        missing=bundle.missing,
        oldest=asked_at - bundle.oldest,
    )


def unpack(
    packed: PackedBundle, sender: PeerId, asked_at: float, *, is_owner: bool = False
) -> Bundle:
    """The question left here before it arrived there, so no age comes out too young.

    What was fetched later still counts as of the question, since a clock may jump meanwhile.
    """
    rows = np.frombuffer(packed.rows, dtype=ROW)
    features = Features(rows, objects(packed.encoded), objects(packed.shapes))
    return Bundle(
        features.stamped(asked_at - features.fetched_at.clip(min=0)),
        unpack_parcels(packed.parcels, asked_at),
        Origin.BACKEND if packed.from_backend else Origin.PEERS,
        packed.peer or sender,
        packed.requests,
        packed.missing,
        math.inf if packed.oldest == -math.inf else asked_at - max(packed.oldest, 0),
        owner=sender if is_owner else None,
    )


def pack_parcels(parcels: Sequence[Parcel], now: float) -> list[PackedParcel]:
    return [(cell, now - at, description, version) for cell, at, description, version in parcels]


def unpack_parcels(packed: Sequence[PackedParcel], now: float) -> tuple[Parcel, ...]:
    return tuple(
        Parcel(cell, now - max(age, 0), description, version)
        for cell, age, description, version in packed
        if math.isfinite(age)
    )


def pack_failure(
    failure: Crowded | ParcelmeshError, query_id: int, wanted: tuple[Cell, ...]
) -> TooCrowded | Failed:
    if isinstance(failure, Crowded):
        return TooCrowded(
            query_id, wanted, failure.marks.tolist(), failure.load_per_mark, failure.most
        )
    return Failed(query_id, wanted, failure.status, str(failure))


def unpack_failure(reply: TooCrowded | Failed) -> Crowded | ParcelmeshError:
    if isinstance(reply, TooCrowded):
        return Crowded(
            np.sort(np.array(reply.marks, dtype=np.int64)), reply.load_per_mark, reply.most
        )
    return error_for_status(reply.status, reply.sentence)
