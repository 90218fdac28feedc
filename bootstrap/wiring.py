"""Opening the parts of a peer, and connecting them."""

import dataclasses
import functools
import logging
import os
import random
import socket
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Any

import trio
from httpx2 import URL

from ..cache.parcels.store import Store
from ..cache.source import Source
from ..cache.sources.backend import Backend
from ..cache.sources.files.options import FileOptions
from ..cache.sources.opening import is_url, open_service
from ..cache.sources.remote.credentials import Credentials, split_credentials
from ..cache.sources.remote.pacing import Pace
from ..cache.sources.remote.urls import parse_url, shown
from ..cache.sources.service import Service
from ..cache.timing.beats import sleep_to_beat
from ..gateway.actions import Action, with_actions
from ..gateway.app import create_app
from ..gateway.cors import parse_origin
from ..gateway.hosts import KnownHosts, parse_host
from ..gateway.http.server import open_gateway
from ..gateway.invalidating import invalidation
from ..gateway.page.serving import with_page
from ..overlay.identity import PeerId
from ..overlay.node import Node
from ..overlay.pacing.pacer import SharedPacer
from ..overlay.queries.holders.bequeathing import bequeath
from ..overlay.queries.shared import SharedCache
from ..overlay.seeding.seeder import Seeder
from ..overlay.transport.interface import Address, Transport
from ..overlay.transport.tls import open_tls_transport
from . import memory
from .access import read_access
from .claims import listen_from, require_free
from .founding.ages import require_layers
from .meeting.authority import tls_contexts
from .meeting.invite import Invite
from .meeting.mdns import Mdns, open_mdns
from .meeting.scout import Scout
from .memory import Overlay
from .monitoring.backend_meter import BackendMeter, MeteredPacer, MeteredService
from .monitoring.events import keep_logging
from .monitoring.monitor import Monitor
from .seeding import remember_pins, seeding_actions
from .settings import (
    FIRST_GATEWAY_PORT,
    FIRST_PEER_PORT,
    PERIODIC_SUMMARIES,
    Settings,
    gateway_url,
    shortened_name,
)
from .state import Membership, Running
from .status import status_of
from .storage.keeper import Keeper
from .storage.notebook import Notebook
from .storage.stamps import stamp_of
from .view import feed_of

ADDRESS_CHECK_SECONDS = 1.0

logger = logging.getLogger(__name__)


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
    has_backend: bool
    """Otherwise it goes through a peer that has."""


@dataclasses.dataclass(frozen=True, slots=True)
class Route:
    """This peer's own way to the back-end."""

    service: Service
    pacer: SharedPacer | None = None
    has_credentials: bool = False
    stamp: str = ""
    """Of a file: it differs once the file has changed."""

    @property
    def backend(self) -> Source:
        return Backend(self.service)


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
        await sleep_to_beat(ADDRESS_CHECK_SECONDS)


@dataclasses.dataclass(frozen=True, slots=True)
class Link:
    """The way to other members, which a joiner needs before it knows the charter."""

    transport: Transport
    scout: Scout
    mdns: Mdns | None
    nursery: trio.Nursery


class Wiring:
    """Opens a peer's parts on one stack, which closes them in reverse."""

    def __init__(
        self,
        stack: AsyncExitStack,
        settings: Settings,
        suits: Callable[[Membership], bool],
        *,
        as_before: bool = False,
    ) -> None:
        self._stack = stack
        self.folder = stack.enter_context(memory.claim_state(settings.state, suits))
        if as_before:
            settings = memory.with_recalled_options(self.folder, settings)
        self._settings = settings
        self._store = Store(settings.memory_bytes, settings.replacement)
        self._backend_meter = BackendMeter()
        self._origins = list(map(parse_origin, settings.cors_origins))
        self._host_names = [settings.host, *map(parse_host, settings.allowed_hosts)]
        require_free(settings.host, settings.port, "--port")
        require_free(settings.listen_host, settings.listen_port, "--listen")
        self._identity = memory.identity_in(self.folder)

    def recall_paths(self) -> None:
        self._settings = memory.with_recalled_paths(self.folder, self._settings)

    async def open_source(self, source: str, pace: Pace, files: FileOptions) -> Route:
        """What this peer's own user named."""
        if not is_url(source):
            stamp = stamp_of(Path(source))
            service = await self._stack.enter_async_context(open_service([source], files=files))
            return Route(service, stamp=stamp)
        url, in_url = split_credentials(parse_url(source))
        return await self._open_url(url, in_url.over(self._credentials_for(url, typed=True)), pace)

    async def open_route(self, overlay: Overlay) -> Route | None:
        charter = overlay.charter
        if overlay.source:
            route = await self.open_source(overlay.source, charter.pace, overlay.files)
        elif charter.source_url:
            url = parse_url(charter.source_url)
            route = await self._open_url(url, self._credentials_for(url, typed=False), charter.pace)
        else:
            return None
        return route if route.has_credentials or not charter.needs_credentials else None

    def _credentials_for(self, url: URL, *, typed: bool) -> Credentials:
        access = read_access(self._settings.credentials, os.environ)
        credentials = access.credentials_for(url, typed=typed)
        if access.server and access.credentials and not credentials:
            server = shown(access.server)
            logger.warning("The credentials are for %s, so %s gets none.", server, shown(url))
        return credentials

    async def _open_url(self, url: URL, credentials: Credentials, pace: Pace) -> Route:
        pacer, authority = SharedPacer(self._identity.id, pace), self._settings.authority
        metered = MeteredPacer(pacer, self._backend_meter)
        opening = open_service(
            [str(url)], credentials=credentials, authority=authority, pacer=metered
        )
        service = await self._stack.enter_async_context(opening)
        return Route(MeteredService(service, self._backend_meter), pacer, bool(credentials))

    async def open_link(self, invite: Invite, known: Overlay | None) -> Link:
        stack, settings = self._stack, self._settings
        remembered = memory.recall_addresses(self._notebook_of(known)) if known else []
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
        given = [Address(*pair) for pair in settings.peers]
        scout = Scout(transport, self._identity.id, given, remembered)
        if mdns:
            nursery.start_soon(scout.watch, mdns.sightings(), invite.fingerprint)
        return Link(transport, scout, mdns, nursery)

    def _notebook_of(self, overlay: Overlay) -> Notebook:
        return Notebook(self.folder.path, overlay.notes_label)

    async def run(
        self,
        link: Link,
        overlay: Overlay,
        route: Route | None,
        arrival: Callable[[Node, Scout], Awaitable[None]],
    ) -> Peer:
        """Take a place in the overlay, and only then serve clients and draw other peers."""
        settings, charter, nursery = self._settings, overlay.charter, link.nursery
        notebook = self._notebook_of(overlay)
        name = settings.name or shortened_name(socket.gethostname())
        max_age = charter.max_age if settings.max_age_seconds is None else settings.max_age_seconds
        node = Node(
            self._identity,
            link.transport,
            charter,
            name=name,
            has_backend=route is not None,
            rng=random.Random(),
            overlay=overlay.invite.fingerprint,
        )
        backend = route.backend if route else None
        cache = SharedCache(
            node,
            self._store,
            backend,
            nursery,
            max_age=max_age,
            layer_ages=settings.layer_ages,
            local_copies=settings.local_copies,
            # Only a file has no pacer, and that is in memory already.
            widening=settings.widening and (route is None or route.pacer is not None),
            periodic_summaries=settings.summaries == PERIODIC_SUMMARIES,
        )
        seeder = Seeder(node, self._store, cache, route.service if route else None, nursery)
        remember_pins(seeder, notebook)
        stamp = route.stamp if route else ""
        keeper = Keeper(self.folder.path, notebook, self._store, cache, stamp)
        if settings.persist:
            await keeper.open_cache()
        if route and route.pacer:
            await nursery.start(route.pacer.run, node)
        await nursery.start(node.run)
        self._stack.push_async_callback(node.leave)
        await arrival(node, link.scout)
        await require_layers(cache, settings.layer_ages)
        memory.remember_overlay(self.folder, overlay, settings, nursery)
        await nursery.start(keeper.run)
        self._stack.push_async_callback(bequeath, node, self._store)
        self._stack.push_async_callback(keeper.flush)
        nursery.start_soon(seeder.run, keeper.flush)
        nursery.start_soon(keep_logging, node, cache.uplink)
        monitor = Monitor(node, self._store, cache, self._backend_meter, notebook.outage)
        url = await self._serve(monitor, seeder, nursery)
        memory.remember_options(notebook, settings)
        _keep_in_touch(link, overlay, node, notebook)
        filled = dataclasses.replace(
            settings, state=self.folder.path, name=name, max_age_seconds=max_age
        )
        return Peer(url, link.transport.addresses, overlay, filled, node, cache, route is not None)

    async def _serve(self, monitor: Monitor, seeder: Seeder, nursery: trio.Nursery) -> str:
        node, cache, meter = monitor.node, monitor.cache, monitor.meter
        host, chosen = self._settings.host, self._settings.port
        status = functools.partial(
            status_of, monitor, seeder, self.folder.path, self._settings.mdns
        )
        actions: list[Action[Any]] = [*seeding_actions(seeder), invalidation(cache)]
        app = create_app(
            cache,
            title=node.charter.name,
            status=status,
            cors_origins=self._origins,
            meter=meter,
            reports=monitor.routes(),
        )
        app = with_page(feed_of(node, self._store, cache, seeder, meter), app)
        app = with_actions(actions, memory.token_in(self.folder), app)
        app = KnownHosts(self._host_names, app)
        listener = functools.partial(open_gateway, app, host, replies=meter.replies)
        port = await listen_from(self._stack, listener, host, chosen, FIRST_GATEWAY_PORT)
        memory.write_when_possible(self.folder, Running(node.id, host, port), nursery)
        self._stack.callback(self.folder.remove, Running)
        return gateway_url(host, port)


def _keep_in_touch(link: Link, overlay: Overlay, node: Node, notebook: Notebook) -> None:
    """Go on looking for members, note where they are, and let them find this peer."""

    def living() -> set[PeerId]:
        return {member.id for member in node.members() if member.state != "dead"}

    def addresses_of_others() -> list[Address]:
        others = (m for m in node.members() if m.state != "dead" and m.id != node.id)
        return [address for member in others for address in member.addresses]

    link.nursery.start_soon(link.scout.keep_meeting, living, node.meet)
    link.nursery.start_soon(memory.keep_addresses, notebook, addresses_of_others)
    if link.mdns:
        link.nursery.start_soon(_keep_advertised, link.mdns, link.transport, overlay, node.id)
