"""Looking for members and calling them, as a visitor that joins nothing and advertises nothing."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import trio

from ...cache.errors import ParcelmeshError
from ...overlay.charter import Charter, ask_charter
from ...overlay.identity import Identity, PeerId
from ...overlay.transport.interface import Address, DialError, Transport
from ...overlay.transport.tls import open_tls_transport
from ..founding.charters import as_learnt_from
from ..meeting.authority import tls_contexts
from ..meeting.invite import Invite
from ..meeting.mdns import Sighting, open_mdns
from ..memory import SEED_BYTES
from ..settings import LOOPBACK, parse_address
from .findings import Case
from .machine import is_far, is_loopback, own_hosts

STRAGGLER_SECONDS = 2.0  # after the first answer: mDNS may hold another back for over a second
MAX_SIGHTINGS = 2_000
MAX_CALLS = 32
MAX_ADDRESSES_CALLED = 4  # of one peer; with the above, as many as the transport dials at once


class Lead(NamedTuple):
    source: Literal["--peer", "the roster", "mDNS", "the last run"]
    addresses: tuple[Address, ...]
    peer: PeerId | None = None
    name: str | None = None


@dataclass(slots=True)
class Call:
    lead: Lead
    answer: tuple[PeerId, Address] | None = None
    failures: dict[Address, ParcelmeshError] = field(default_factory=dict[Address, ParcelmeshError])


async def listen(seconds: float) -> list[Sighting]:
    """It waits that long for a first peer on another machine."""
    seen: dict[PeerId, Sighting] = {}
    own, has_heard = own_hosts(), False
    async with open_mdns() as mdns:
        with trio.move_on_after(seconds) as patience:
            async for sighting in mdns.sightings():
                seen[sighting.peer_id] = sighting
                if not has_heard and is_far(sighting.addresses[0].host, own):
                    has_heard, patience.relative_deadline = True, STRAGGLER_SECONDS
                if len(seen) == MAX_SIGHTINGS:
                    break
    return list(seen.values())


def leads_of(case: Case, sightings: Sequence[Sighting]) -> list[Lead]:
    """Each peer once. Those of other overlays are left alone."""
    leads = [Lead("--peer", (Address(*pair),)) for pair in case.settings.peers]
    own_id, by_id = case.report and case.report.id, dict[PeerId, Lead]()
    for sighting in sightings:
        if case.invite and sighting.fingerprint == case.invite.fingerprint:
            by_id[sighting.peer_id] = Lead("mDNS", sighting.addresses, sighting.peer_id)
    for peer in case.report.peers if case.report and case.overlay else ():
        if peer.state != "dead":
            addresses = tuple(Address(*parse_address(text)) for text in peer.addresses)
            outward = tuple(address for address in addresses if not is_loopback(address.host))
            by_id[peer.id] = Lead("the roster", outward or addresses, peer.id, peer.name)
    leads += [lead for peer, lead in by_id.items() if peer != own_id and lead.addresses]
    if not leads:
        # A member elsewhere lists loopback among its addresses, and here that is somebody else.
        outward = [address for address in case.remembered if not is_loopback(address.host)]
        leads = [Lead("the last run", (address,)) for address in outward or case.remembered]
    return leads[:MAX_CALLS]


async def call_all(
    case: Case, leads: Sequence[Lead]
) -> tuple[list[Call], Charter | ParcelmeshError | None]:
    """With the charter from the first that answered, which also shows that messages are understood.

    With no invite it calls under a made-up one: being refused shows that a peer listens.
    """
    identity = Identity.from_seed(secrets.token_bytes(SEED_BYTES))
    contexts = tls_contexts(case.invite or Invite.generate(), identity)
    calls = [Call(lead) for lead in leads]
    async with open_tls_transport(contexts, Address(LOOPBACK, 0)) as transport:
        async with trio.open_nursery() as nursery:
            for call in calls:
                nursery.start_soon(_call, transport, call)
        if (answer := next((call.answer for call in calls if call.answer), None)) is None:
            return calls, None
        try:
            charter = await ask_charter(transport, *answer)
        except ParcelmeshError as error:
            return calls, error
    return calls, as_learnt_from(charter, answer[1], [Address(host, 0) for host in own_hosts()])


async def _call(transport: Transport, call: Call) -> None:
    async def dial(address: Address) -> None:
        try:
            peer = await transport.dial(address)
            if call.lead.peer not in (None, peer):
                raise DialError(f"Another member answers at {address}; try again in a minute.")
        except DialError as error:
            call.failures[address] = error
        else:
            call.answer = peer, address
            nursery.cancel_scope.cancel()

    async with trio.open_nursery() as nursery:
        for address in call.lead.addresses[:MAX_ADDRESSES_CALLED]:
            nursery.start_soon(dial, address)
