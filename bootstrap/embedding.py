"""`parcelmesh.start` and `parcelmesh.join`: a peer inside the caller's trio program."""

import contextlib
import os
from collections.abc import AsyncGenerator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Unpack

import trio

from ..cache.schema import EVERY_LAYER
from . import wiring
from .founding.declarations import Declarations
from .founding.density import read_density
from .founding.proposal import Proposal
from .peer import join_overlay, start_overlay
from .settings import Options, file_options_from, listed, settings_from


@dataclass(frozen=True, slots=True)
class Peer:
    """A running peer."""

    url: str
    """Its OGC API - Features gateway."""
    port: int
    """The gateway's, for `query`."""
    address: str
    """HOST:PORT, for the `peers` of those who join."""
    invite: str = field(repr=False)


@contextlib.asynccontextmanager
async def start(
    source: str | os.PathLike[str],
    *,
    topology: str | None = None,
    indicator: str | None = None,
    split: str | None = None,
    balance: bool | None = None,
    overload: str | float | None = None,
    density: str | Sequence[str] = (),
    alpha: float | None = None,
    beta: float | None = None,
    overlay_name: str | None = None,
    types: str | Sequence[str] = (),
    subtypes: str | Sequence[str] = (),
    time: str | Sequence[str] = (),
    strict: bool | str | Sequence[str] = False,
    layers: Mapping[str, str] | None = None,
    rate: str | float | None = None,
    concurrency: int | None = None,
    whole_parcels: bool = False,
    reading: Mapping[str, str | bool | Sequence[str]] | None = None,
    **options: Unpack[Options],
) -> AsyncGenerator[Peer]:
    """Found an overlay in front of a URL or a file, and serve until the block ends."""
    proposal = Proposal(
        topology=topology,
        indicator=indicator,
        split=split,
        balance=balance,
        overload=overload,
        density=await trio.to_thread.run_sync(read_density, listed(density)),
        alpha=alpha,
        beta=beta,
        name=overlay_name,
        layers=[f"{name}={selector}" for name, selector in (layers or {}).items()],
        rate=rate,
        concurrency=concurrency,
        whole_parcels=whole_parcels,
        files=file_options_from(reading or {}),
    )
    counted = [EVERY_LAYER] if strict is True else listed(strict or ())
    declarations = Declarations(listed(types), listed(subtypes), listed(time), counted)
    async with start_overlay(
        os.fspath(source), settings_from(options), proposal, declarations
    ) as peer:
        yield _public(peer)


@contextlib.asynccontextmanager
async def join(invite: str | None = None, **options: Unpack[Options]) -> AsyncGenerator[Peer]:
    """Join an overlay, or with no invite rejoin the last one, and serve until the block ends."""
    async with join_overlay(invite, settings_from(options)) as peer:
        yield _public(peer)


def _public(peer: wiring.Peer) -> Peer:
    port = int(peer.url.rpartition(":")[2])
    return Peer(peer.url, port, str(peer.addresses[0]), str(peer.overlay.invite))
