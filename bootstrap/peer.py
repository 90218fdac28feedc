"""A whole peer: `async with start_overlay(...)` or `async with join_overlay(...)`."""

import contextlib
import dataclasses
import functools
import os
import random
import socket
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import AsyncExitStack

import msgspec
import trio

from ..cache.errors import ParcelmeshError
from ..cache.source import Source
from ..cache.sources.backend import Backend
from ..cache.sources.opening import is_url, open_service
from ..cache.store import Store
from ..gateway.app import create_app
from ..gateway.server import open_gateway
from ..overlay.charter import Charter, ask_charter
from ..overlay.identity import PeerId
from ..overlay.node import Node
from ..overlay.queries.shared import SharedCache
from ..overlay.topologies.registry import topology_named
from ..overlay.transport.interface import Address, Transport
from ..overlay.transport.tls import open_tls_transport
from . import founding, memory
from .authority import tls_contexts
from .claims import listen_from, require_free
from .declarations import Declarations
from .failures import ungrouped
from .invite import Invite
from .mdns import Mdns, open_mdns
from .memory import Overlay
from .scout import Scout
from .settings import (
    DEFAULT_TOPOLOGY,
    FIRST_GATEWAY_PORT,
    FIRST_PEER_PORT,
    Settings,
    check_name,
    gateway_url,
    shortened_name,
)
from .state import Membership, Running, StateError
from .status import status_of

ADDRESS_CHECK_SECONDS = 5.0
JOIN_SECONDS = 8.0
REJOIN_SECONDS = 1.5
"""Then the peer serves alone, and merges with the others when it meets them."""


@dataclasses.dataclass(frozen=True, slots=True)
class Peer:
    """A running member of an overlay.

    It says goodbye when its block ends. If the block is cancelled, the others see a crash.
    """

    url: str
    """The gateway's."""
    addresses: tuple[Address, ...]
    """Where other peers reach this one."""
    overlay: Overlay
    settings: Settings
    """With the folder, the name and the maximum age filled in."""
    node: Node
    cache: SharedCache


@contextlib.asynccontextmanager
async def start_overlay(
    source: str,
    settings: Settings,
    *,
    topology: str | None = None,
    name: str | None = None,
    declarations: Declarations | None = None,
) -> AsyncGenerator[Peer]:
    """Found an overlay in front of a URL or a file, or return to the one founded on it before.

    Members cannot change topology or declarations, so asking for others founds a new overlay.
    """
    source = source.strip() if is_url(source) else os.path.abspath(source)  # noqa: ASYNC240, PTH100
    topology = topology and topology_named(topology).name
    name = None if name is None else check_name(name)
    with ungrouped():
        async with AsyncExitStack() as stack:
            wiring = _Wiring(stack, settings, lambda saved: saved.source == source)
            backend = await wiring.open_backend(source)
            await backend.layers()
            declared = await declarations.checked(backend) if declarations else {}
            known = memory.recall_overlay(wiring.folder)
            if (
                known
                and known.source == source
                and topology in (None, known.charter.topology)
                and declared in ({}, known.charter.declared)
            ):
                invite, charter = known.invite, known.charter
            else:
                known, invite = None, Invite.generate()
                charter = await founding.draw_charter(source, backend, topology or DEFAULT_TOPOLOGY)
                charter = msgspec.structs.replace(charter, declared=declared)
            if name is not None:
                charter = msgspec.structs.replace(charter, name=name)
            if settings.max_age_seconds is not None:
                charter = msgspec.structs.replace(charter, max_age=settings.max_age_seconds)
            link = await wiring.open_link(invite, returning=known is not None)
            arrival = _rejoin if known else _found
            yield await wiring.run(link, Overlay(invite, charter, source), backend, arrival)


@contextlib.asynccontextmanager
async def join_overlay(invite: str | None, settings: Settings) -> AsyncGenerator[Peer]:
    """Join the overlay that the invite is for; with none, the last that this peer was in."""
    given = None if invite is None else Invite.parse(invite)

    def suits(saved: Membership) -> bool:
        return given is None or saved.invite == str(given)

    with ungrouped():
        async with AsyncExitStack() as stack:
            wiring = _Wiring(stack, settings, suits)
            overlay = memory.recall_overlay(wiring.folder)
            if overlay and (given is None or str(overlay.invite) == str(given)):
                link, arrival = await wiring.open_link(overlay.invite, returning=True), _rejoin
            elif given:
                link, arrival = await wiring.open_link(given, returning=False), _join
                ask = functools.partial(_learn_charter, link.transport)
                overlay = Overlay(given, await link.scout.reach(ask, JOIN_SECONDS), None)
            else:
                raise StateError(
                    f"There is no overlay to rejoin in {wiring.folder.path}; "
                    "give the invite, which 'parcelmesh invite' prints on any member."
                )
            location = overlay.source or overlay.charter.source_url
            backend = await wiring.open_backend(location) if location else None
            yield await wiring.run(link, overlay, backend, arrival)


async def _learn_charter(transport: Transport, peer: PeerId, address: Address) -> Charter:
    charter = await ask_charter(transport, peer, address)
    return founding.as_learnt_from(charter, address, transport.addresses)


async def _found(node: Node, scout: Scout) -> None:
    node.found()


async def _join(node: Node, scout: Scout) -> None:
    await scout.reach(node.join, JOIN_SECONDS)


async def _rejoin(node: Node, scout: Scout) -> None:
    try:
        await scout.reach(node.join, REJOIN_SECONDS)
    except ParcelmeshError:
        node.found()


async def _keep_advertised(
    mdns: Mdns, transport: Transport, overlay: Overlay, own_id: PeerId
) -> None:
    """A laptop's addresses change as it moves."""
    advertised = None
    while True:
        if (addresses := transport.addresses) != advertised:
            advertised = addresses
            await mdns.advertise(
                overlay.charter.name, overlay.invite.fingerprint, own_id, addresses
            )
        await trio.sleep(ADDRESS_CHECK_SECONDS)


@dataclasses.dataclass(frozen=True, slots=True)
class _Link:
    """The way to other members, which a joiner needs before it knows the charter."""

    transport: Transport
    scout: Scout
    mdns: Mdns | None
    remembered: list[Address]
    nursery: trio.Nursery


class _Wiring:
    """Opens a peer's parts on one stack, which closes them in reverse."""

    def __init__(
        self, stack: AsyncExitStack, settings: Settings, suits: Callable[[Membership], bool]
    ) -> None:
        self._stack = stack
        self._settings = settings
        self._store = Store(settings.memory_bytes, settings.replacement)
        self.folder = stack.enter_context(memory.claim_state(settings.state, suits))
        require_free(settings.host, settings.port, "--port")
        require_free(settings.listen_host, settings.listen_port, "--listen")
        self._identity = memory.identity_in(self.folder)

    async def open_backend(self, location: str) -> Source:
        return Backend(await self._stack.enter_async_context(open_service([location])))

    async def open_link(self, invite: Invite, *, returning: bool) -> _Link:
        stack, settings = self._stack, self._settings
        contexts, host = tls_contexts(invite, self._identity), settings.listen_host
        transport = await listen_from(
            stack,
            lambda port: open_tls_transport(contexts, Address(host, port)),
            host,
            settings.listen_port,
            FIRST_PEER_PORT,
        )
        mdns = await stack.enter_async_context(open_mdns()) if settings.mdns else None
        nursery = await stack.enter_async_context(trio.open_nursery())
        stack.callback(nursery.cancel_scope.cancel)
        remembered = memory.recall_addresses(self.folder) if returning else []
        given = [Address(*pair) for pair in settings.peers]
        scout = Scout(transport, self._identity.id, given, remembered)
        if mdns:
            nursery.start_soon(scout.watch, mdns.sightings(), invite.fingerprint)
        return _Link(transport, scout, mdns, remembered, nursery)

    async def run(
        self,
        link: _Link,
        overlay: Overlay,
        backend: Source | None,
        arrival: Callable[[Node, Scout], Awaitable[None]],
    ) -> Peer:
        """Take a place in the overlay, and only then serve clients and draw other peers."""
        settings, charter, nursery = self._settings, overlay.charter, link.nursery
        name = settings.name or shortened_name(socket.gethostname())
        max_age = charter.max_age if settings.max_age_seconds is None else settings.max_age_seconds
        node = Node(
            self._identity,
            link.transport,
            charter,
            name=name,
            has_backend=backend is not None,
            rng=random.Random(),
            density=self._store.density,
        )
        cache = SharedCache(
            node, self._store, backend, nursery, max_age=max_age, local_copies=settings.local_copies
        )
        await nursery.start(node.run)
        self._stack.push_async_callback(node.leave)
        await arrival(node, link.scout)
        memory.remember_overlay(self.folder, overlay)
        url = await self._serve(node, cache)

        def living() -> set[PeerId]:
            return {member.id for member in node.members() if member.state != "dead"}

        def addresses_of_others() -> list[Address]:
            others = (m for m in node.members() if m.state != "dead" and m.id != node.id)
            return [address for member in others for address in member.addresses]

        nursery.start_soon(link.scout.keep_meeting, living, node.meet)
        nursery.start_soon(memory.keep_addresses, self.folder, link.remembered, addresses_of_others)
        if link.mdns:
            nursery.start_soon(_keep_advertised, link.mdns, link.transport, overlay, node.id)
        filled = dataclasses.replace(
            settings, state=self.folder.path, name=name, max_age_seconds=max_age
        )
        return Peer(url, link.transport.addresses, overlay, filled, node, cache)

    async def _serve(self, node: Node, cache: SharedCache) -> str:
        host, chosen = self._settings.host, self._settings.port
        status = functools.partial(status_of, node, self._store, cache)
        app = create_app(cache, title=node.charter.name, status=status)
        listener = functools.partial(open_gateway, app, host)
        port = await listen_from(self._stack, listener, host, chosen, FIRST_GATEWAY_PORT)
        self.folder.write(Running(node.id, host, port))
        self._stack.callback(self.folder.remove, Running)
        return gateway_url(host, port)
