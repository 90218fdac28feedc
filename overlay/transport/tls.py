"""The real transport: links over mutual TLS, opened on demand."""

import contextlib
import functools
from collections.abc import AsyncGenerator, Sequence
from dataclasses import dataclass, field

import trio

from ..identity import PeerId
from . import handshake, limits
from .frames import Outbox
from .handshake import TlsContexts
from .interface import MAX_MESSAGE_BYTES, Address, DialError, Received, Transport, Unreachable
from .link import Link
from .listening import OwnAddresses, open_listeners


@contextlib.asynccontextmanager
async def open_tls_transport(contexts: TlsContexts, listen: Address) -> AsyncGenerator[Transport]:
    """On a clean exit, queued messages get a moment to leave."""
    listeners = await open_listeners(listen)
    try:
        async with trio.open_nursery() as nursery:
            transport = _TlsTransport(contexts, listeners, nursery)
            try:
                yield transport
                await transport.flush()
            finally:
                transport.close()
    finally:
        for listener in listeners:
            listener.socket.close()


@dataclass(slots=True)
class _Route:
    """The way to one peer."""

    peer: PeerId
    outbox: Outbox = field(default_factory=Outbox)
    behind_since: float = 0.0
    """When the outbox was last empty."""
    links: list[Link] = field(default_factory=list[Link])
    """Two if both sides dialled. All are read, but only the oldest sends, which keeps the order."""
    addresses: tuple[Address, ...] = ()
    searches: list[tuple[Address, ...]] = field(default_factory=list[tuple[Address, ...]])
    """The addresses of each search under way."""


class _TlsTransport:
    def __init__(
        self, contexts: TlsContexts, listeners: list[trio.SocketListener], nursery: trio.Nursery
    ) -> None:
        self._contexts = contexts
        self._nursery = nursery
        self._own_addresses = OwnAddresses(listeners)
        self._last_addresses = self.addresses
        self._routes: dict[PeerId, _Route] = {}
        self._queued_at_most = 0
        """Bytes in all outboxes, and those that have left since the last count."""
        self._links: list[Link] = []
        self._handshakes: list[trio.CancelScope] = []
        self._dial_slots = trio.Semaphore(limits.MAX_DIALS)
        self._inbox, self._unread = trio.open_memory_channel[Received | Unreachable](
            limits.MAX_UNREAD_EVENTS
        )
        self._taken = 0
        """Events since `receive` last yielded."""
        self._leaving = False
        self._closed = False
        self._route_ended = trio.Event()
        for listener in listeners:
            nursery.start_soon(self._keep_accepting, listener)

    @property
    def addresses(self) -> tuple[Address, ...]:
        return self._own_addresses.current()

    def send(
        self, peer: PeerId, addresses: Sequence[Address], payload: bytes, *, bulk: bool = False
    ) -> None:
        if self._leaving or len(payload) > MAX_MESSAGE_BYTES:
            return
        if peer == self._contexts.peer_id:
            with contextlib.suppress(trio.WouldBlock):
                self._inbox.send_nowait(Received(peer, payload))
        elif peer in self._routes or len(self._routes) < limits.MAX_PEERS:
            self._follow_own_move()
            self._make_room(len(payload))
            route = self._route(peer)
            if not route.outbox:
                route.behind_since = trio.current_time()
            route.outbox.put(payload, bulk=bulk)
            self._note_addresses(route, tuple(addresses[: limits.MAX_ADDRESSES]))
            self._advance(route)

    async def dial(self, address: Address) -> PeerId:
        link = await handshake.call(address, self._contexts, self._dial_slots)
        self._adopt(link)
        if link.peer != self._contexts.peer_id and link.peer not in self._routes:
            raise DialError(f"This peer has no room for a link to {address}; try again shortly.")
        return link.peer

    async def receive(self) -> Received | Unreachable:
        """Yields only now and then, or at a busy peer events would come faster than turns."""
        self._taken = (self._taken + 1) % limits.EVENTS_PER_TURN
        if self._taken and self._unread.statistics().current_buffer_used:
            return self._unread.receive_nowait()
        self._taken = 0
        return await self._unread.receive()

    async def flush(self) -> None:
        self._leaving = True
        self._nursery.start_soon(self._discard_events)
        for link in self._links:
            link.leave()
        with trio.move_on_after(limits.FLUSH_TIMEOUT_S):
            while self._routes:
                self._route_ended = trio.Event()
                await self._route_ended.wait()

    def close(self) -> None:
        self._leaving = self._closed = True
        self._nursery.cancel_scope.cancel()

    async def _discard_events(self) -> None:
        """Nobody receives any more, and a link that cannot deliver would never see its end."""
        async for _ in self._unread:
            pass

    def _route(self, peer: PeerId) -> _Route:
        if peer not in self._routes:
            self._routes[peer] = _Route(peer)
        return self._routes[peer]

    def _make_room(self, size: int) -> None:
        """At the cost of those who have been behind longest, so that they hold nobody else up."""
        self._queued_at_most += size
        if self._queued_at_most <= limits.MAX_QUEUED_BYTES:
            return
        behind = [route for route in self._routes.values() if route.outbox]
        self._queued_at_most = size + sum(route.outbox.queued_bytes for route in behind)
        for route in sorted(behind, key=lambda route: route.behind_since):
            if self._queued_at_most <= limits.MAX_QUEUED_BYTES:
                break
            self._queued_at_most -= route.outbox.queued_bytes
            route.outbox = Outbox()
            if route.links:
                route.links[0].abort()

    def _follow_own_move(self) -> None:
        if (addresses := self.addresses) != self._last_addresses:
            gone, self._last_addresses = _hosts_gone(self._last_addresses, addresses), addresses
            for link in self._links:
                if link.own_host in gone:
                    link.outmode()

    def _note_addresses(self, route: _Route, addresses: tuple[Address, ...]) -> None:
        if addresses and addresses != route.addresses:
            gone, route.addresses = _hosts_gone(route.addresses, addresses), addresses
            for link in route.links:
                if link.host in gone:
                    link.outmode()
                elif all(link.host != address.host for address in addresses):
                    link.doubt()

    def _advance(self, route: _Route) -> None:
        """After any change to a route: send, search, or forget it."""
        if route.links:
            route.links[0].carry(route.outbox)
        elif route.outbox:
            # News of a move must not wait for a search at the old addresses to time out.
            tried = [address for search in route.searches for address in search]
            untried = tuple(address for address in route.addresses if address not in tried)
            if not route.searches or (untried and len(tried) < limits.MAX_ADDRESSES):
                route.searches.append(untried)
                self._nursery.start_soon(self._search, route, untried)
        elif not route.searches:
            del self._routes[route.peer]
            self._route_ended.set()

    async def _search(self, route: _Route, addresses: tuple[Address, ...]) -> None:
        link = await handshake.find(route.peer, addresses, self._contexts, self._dial_slots)
        route.searches.remove(addresses)
        if link:
            self._adopt(link)
        if not route.links and not route.searches:
            await self._give_up(route)

    async def _answers_anew(self, route: _Route) -> bool:
        link = await handshake.find(route.peer, route.addresses, self._contexts, self._dial_slots)
        if link:
            link.abort()
        return link is not None

    async def _give_up(self, route: _Route) -> None:
        route.outbox = Outbox()
        self._advance(route)
        await self._inbox.send(Unreachable(route.peer))

    def _adopt(self, link: Link) -> None:
        """Put a new link to work, or hang up if it is one too many."""
        known = self._routes.get(link.peer)
        older = [other for other in known.links if not other.retiring] if known else []
        for other in older:
            other.doubt()
        if (
            self._closed
            or link.peer == self._contexts.peer_id
            or len(self._links) >= limits.MAX_LINKS
            or (link.dialled and any(other.dialled for other in older))
        ):
            link.abort()
            return
        working = [other for other in self._links if not other.retiring]
        if len(working) >= limits.KEPT_LINKS:
            min(working, key=lambda other: other.last_used).retire()
        if self._leaving:
            link.leave()
        route = self._route(link.peer)
        route.links.append(link)
        self._links.append(link)
        self._nursery.start_soon(self._serve, route, link)
        self._advance(route)

    async def _serve(self, route: _Route, link: Link) -> None:
        retired = await link.run(self._deliver, functools.partial(self._answers_anew, route))
        was_sending = link is route.links[0]
        route.links.remove(link)
        self._links.remove(link)
        if was_sending and (retired or link.is_outmoded):
            route.outbox.rewind()
            self._advance(route)
            if not retired:
                await self._inbox.send(Unreachable(route.peer))
        elif was_sending:
            await self._give_up(route)

    async def _deliver(self, event: Received) -> None:
        """A link yields when it next reads, so all that one read brought goes in together."""
        try:
            self._inbox.send_nowait(event)
        except trio.WouldBlock:
            await self._inbox.send(event)

    async def _keep_accepting(self, listener: trio.SocketListener) -> None:
        while True:
            try:
                socket = await listener.accept()
            except OSError:
                await trio.sleep(limits.ACCEPT_PAUSE_S)
                continue
            if self._leaving or len(self._links) >= limits.MAX_LINKS:
                socket.socket.close()
            else:
                self._nursery.start_soon(self._answer, socket)

    async def _answer(self, socket: trio.SocketStream) -> None:
        if len(self._handshakes) >= limits.MAX_INCOMING_HANDSHAKES:
            self._handshakes.pop(0).cancel()
        with trio.move_on_after(limits.HANDSHAKE_TIMEOUT_S) as scope:
            self._handshakes.append(scope)
            if link := await handshake.answer(socket, self._contexts):
                self._adopt(link)
        if scope in self._handshakes:
            self._handshakes.remove(scope)


def _hosts_gone(old: Sequence[Address], new: Sequence[Address]) -> set[str]:
    return {address.host for address in old} - {address.host for address in new}
