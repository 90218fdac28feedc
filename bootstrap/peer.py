"""A whole peer: `async with start_overlay(...)` or `async with join_overlay(...)`."""

import contextlib
import functools
import logging
import math
from collections.abc import AsyncGenerator
from contextlib import AsyncExitStack

import msgspec
import trio

from ..cache.errors import BackendError, DeniedError, ParcelmeshError
from ..cache.source import Source
from ..overlay.charter import Charter, ask_charter
from ..overlay.identity import PeerId
from ..overlay.node import Node
from ..overlay.topologies.registry import topology_named
from ..overlay.transport.interface import Address, Transport
from . import memory
from .failures import ungrouped
from .founding import charters
from .founding.ages import with_ages, without_ages
from .founding.declarations import Declarations
from .founding.proposal import Proposal, is_same_source
from .meeting.invite import Invite
from .meeting.replacing import carried_on
from .meeting.scout import Scout
from .memory import Overlay
from .settings import (
    DEFAULT_TOPOLOGY,
    Settings,
)
from .state import Membership, StateError
from .wiring import Peer, Wiring

JOIN_SECONDS = 8.0
REJOIN_SECONDS = 1.5
"""Then the peer serves alone, and merges with the others when it meets them."""
BACKEND_SECONDS = 3.0
"""Then a founder returns to its overlay without having heard from the back-end."""

logger = logging.getLogger(__name__)


@contextlib.asynccontextmanager
async def start_overlay(
    source: str,
    settings: Settings,
    proposal: Proposal | None = None,
    declarations: Declarations | None = None,
) -> AsyncGenerator[Peer]:
    """Found an overlay in front of a URL or a file, or return to the one founded on it before.

    Members cannot change their charter, so asking for another founds a new overlay.
    """
    proposal = proposal or Proposal()
    source = proposal.checked_source(source)
    with ungrouped():
        async with AsyncExitStack() as stack:
            wiring = Wiring(stack, settings, lambda saved: is_same_source(saved.source, source))
            known = memory.recall_overlay(wiring.folder)
            if known and is_same_source(known.source, source):
                wiring.recall_paths()
            else:
                known = None
            pace, files = proposal.pace_for(source, known), proposal.files_after(known)
            route = await wiring.open_source(source, pace, files)
            if known and proposal.is_met_by(known) and await _is_down(route.backend, declarations):
                declarations = None
            else:
                await route.backend.layers()
            declared = await declarations.checked(route.backend) if declarations else {}
            if (
                known
                and proposal.is_met_by(known)
                and declared in ({}, without_ages(known.charter.declared))
            ):
                invite, charter = known.invite, known.charter
            else:
                known, invite = None, Invite.generate()
                topology = topology_named(proposal.topology or DEFAULT_TOPOLOGY).name
                proposal.check_flags_suit(topology)
                charter = await charters.draw_charter(source, route.backend, topology)
                balancing = proposal.balancing_from(charter.balancing)
                demand = balancing.area or charter.demand
                charter = msgspec.structs.replace(
                    charter, demand=demand, declared=declared, pace=pace, balancing=balancing
                )
            max_age = settings.max_age_seconds
            charter = msgspec.structs.replace(
                charter,
                name=proposal.name or charter.name,
                max_age=charter.max_age if max_age is None else max_age,
                declared=with_ages(charter.declared, settings.layer_ages),
                source_url=charters.public_url(source),
                needs_credentials=route.has_credentials,
            )
            link = await wiring.open_link(invite, known)
            overlay = Overlay(invite, charter, source, files, known.notes if known else None)
            arrival = _rejoin if known else _found
            yield await wiring.run(link, overlay, route, arrival)


@contextlib.asynccontextmanager
async def join_overlay(invite: str | None, settings: Settings) -> AsyncGenerator[Peer]:
    """Join the overlay that the invite is for; with none, the last that this peer was in."""
    given = None if invite is None else Invite.parse(invite)

    def suits(saved: Membership) -> bool:
        return given is None or saved.invite == str(given)

    with ungrouped():
        async with AsyncExitStack() as stack:
            wiring = Wiring(stack, settings, suits, as_before=given is None)
            overlay = memory.recall_overlay(wiring.folder)
            if overlay and (given is None or str(overlay.invite) == str(given)):
                wiring.recall_paths()
                link, arrival = await wiring.open_link(overlay.invite, overlay), _rejoin
            elif given:
                link, arrival = await wiring.open_link(given, None), _join
                ask = functools.partial(_learn_charter, link.transport)
                charter = await link.scout.reach(ask, JOIN_SECONDS)
                if overlay := carried_on(overlay, given, charter):
                    wiring.recall_paths()
                else:
                    overlay = Overlay(given, charter, None)
            else:
                raise StateError(
                    f"There is no overlay to rejoin in {wiring.folder.path}; "
                    "give the invite, which 'parcelmesh invite' prints on any member."
                )
            yield await wiring.run(link, overlay, await wiring.open_route(overlay), arrival)


async def _is_down(backend: Source, declarations: Declarations | None) -> bool:
    """Declarations may be new, so for them a slow back-end gets all the time it needs."""
    seconds = BACKEND_SECONDS if declarations in (None, Declarations()) else math.inf
    with trio.move_on_after(seconds):
        try:
            await backend.layers()
            return False
        except DeniedError:
            raise
        except BackendError:
            pass
    logger.warning("The back-end is out of reach; the overlay starts as it was, with its cache.")
    return True


async def _learn_charter(transport: Transport, peer: PeerId, address: Address) -> Charter:
    charter = await ask_charter(transport, peer, address)
    return charters.as_learnt_from(charter, address, transport.addresses)


async def _found(node: Node, scout: Scout) -> None:
    node.found()


async def _join(node: Node, scout: Scout) -> None:
    await scout.reach(node.join, JOIN_SECONDS)


async def _rejoin(node: Node, scout: Scout) -> None:
    try:
        await scout.reach(node.join, REJOIN_SECONDS)
    except ParcelmeshError:
        node.found()
