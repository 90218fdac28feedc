"""A network in memory, on trio's clock, whose faults a test or an experiment chooses."""

import contextlib
import heapq
import ipaddress
import math
import random
from collections import Counter
from collections.abc import Awaitable, Callable, Generator, Iterable, Sequence
from dataclasses import dataclass

import trio

from ..overlay.identity import Identity, PeerId
from ..overlay.transport.interface import (
    MAX_MESSAGE_BYTES,
    Address,
    DialError,
    Received,
    StrangerError,
    Transport,
    Unreachable,
)

_BYTES_PER_S = 125_000_000  # gigabit Ethernet, for each lane of each link
_DIAL_TIMEOUT_S = 5.0
_MAX_ECHO_S = 1.0
_MAX_UNREAD_EVENTS = 65_536  # further ones are lost
_FIRST_HOST = ipaddress.IPv4Address("10.0.0.1")
_PORT = 7000

_Event = Received | Unreachable


@dataclass(slots=True)
class _Lanes:
    """When the last message of each lane, in one direction of a link, arrives."""

    ordinary: float = 0.0
    bulk: float = 0.0


class VirtualNetwork:
    """Carries messages until the nursery is cancelled. Attributes may be changed at any time."""

    def __init__(
        self,
        nursery: trio.Nursery,
        rng: random.Random,
        *,
        latency_s: float = 0.001,
        loss: float = 0.0,
        grain_s: float = 0.0,
    ) -> None:
        self.latency_s = latency_s
        """The mean, one way. Each message takes from half to one and a half times as long."""
        self.loss = loss
        """The share of messages that vanish silently."""
        self.duplication = 0.0
        """The share of messages that arrive a second time, up to a second later."""
        self.delay_s = 0.0
        """Each message is held up by as much as this, and holds up those behind it."""
        self.grain_s = grain_s
        """Arrivals wait for a multiple of this. Many at one moment cost trio far less."""
        self.messages_sent = 0
        self.bytes_sent = 0
        self._rng = rng
        self._by_id: dict[PeerId, _Endpoint] = {}
        self._by_address: dict[Address, _Endpoint] = {}
        self._last_address: dict[PeerId, Address] = {}
        self._side: dict[PeerId, int] = {}
        self._cuts = Counter[tuple[PeerId, PeerId]]()
        self._agenda: dict[float, list[tuple[_Endpoint, _Endpoint, _Event]]] = {}
        """What arrives when, from whom and at whom."""
        self._moments: list[float] = []
        """The agenda's, as a heap."""
        self._alarm = trio.CancelScope()
        nursery.start_soon(self._run)

    def attach(
        self, identity: Identity, address: Address | None = None, *, secret: str = ""
    ) -> Transport:
        """Start a peer, or restart it: at its last address, unless another is given.

        `secret` stands for the invite. Peers whose secrets differ are strangers.
        """
        fresh = Address(str(_FIRST_HOST + len(self._last_address)), _PORT)
        address = address or self._last_address.get(identity.id, fresh)
        self.crash(identity.id)
        if address in self._by_address:
            raise ValueError(f"{address} is in use")
        endpoint = _Endpoint(identity.id, address, secret, self._carry, self._dial)
        self._by_id[identity.id] = self._by_address[address] = endpoint
        self._last_address[identity.id] = address
        return endpoint

    def hand_over(self, peer: PeerId, take: Callable[[_Event], None] | None) -> None:
        """Give this run of the peer its events by a call, which spares a task's step for each.

        With `None`, they queue for `receive` again.
        """
        endpoint = self._by_id[peer]
        endpoint.take = take or endpoint.put

    def crash(self, peer: PeerId) -> None:
        """End a peer's process: what it has sent still arrives, and then its links reset."""
        endpoint = self._by_id.pop(peer, None)
        if endpoint is None:
            return
        del self._by_address[endpoint.address]
        endpoint.running = False
        for other, lanes in endpoint.links.items():
            del other.links[endpoint]
            due = max(trio.current_time() + self.latency_s, lanes.ordinary, lanes.bulk)
            self._at(due, endpoint, other, Unreachable(peer))
        endpoint.links.clear()

    def partition(self, *groups: Iterable[PeerId]) -> None:
        """Silently lose what passes between groups. The peers not named form one more group."""
        self._side = {peer: side for side, group in enumerate(groups) for peer in group}

    def cut(self, one: PeerId, other: PeerId) -> None:
        """Silently lose what passes between these two alone."""
        self._cuts.update([(one, other), (other, one)])

    @contextlib.contextmanager
    def blocking(self, ways: Sequence[tuple[PeerId, PeerId]]) -> Generator[None]:
        """Meanwhile, silently lose what goes from the first of each pair to the second."""
        self._cuts += Counter(ways)
        try:
            yield
        finally:
            self._cuts -= Counter(ways)

    def break_links(self, peer: PeerId) -> None:
        """Reset a peer's connections. What is under way is lost, and both ends are told."""
        endpoint = self._by_id[peer]
        for arrivals in self._agenda.values():
            arrivals[:] = [
                each
                for each in arrivals
                if endpoint not in each[:2] or isinstance(each[2], Unreachable)
            ]
        due = trio.current_time() + self.latency_s
        for other in endpoint.links:
            del other.links[endpoint]
            self._at(due, endpoint, other, Unreachable(peer))
            self._at(due, endpoint, endpoint, Unreachable(other.id))
        endpoint.links.clear()

    def move(self, peer: PeerId, address: Address) -> None:
        """Give a running peer another address, which its connections do not survive."""
        if address in self._by_address:
            raise ValueError(f"{address} is in use")
        self.break_links(peer)
        endpoint = self._by_address[address] = self._by_address.pop(self._last_address[peer])
        endpoint.address = self._last_address[peer] = address

    def heal(self) -> None:
        self._side = {}
        self._cuts.clear()

    def _carry(
        self,
        source: "_Endpoint",
        peer: PeerId,
        addresses: Sequence[Address],
        payload: bytes,
        bulk: bool,
    ) -> None:
        self.messages_sent += 1
        self.bytes_sent += len(payload)
        if peer == source.id:
            source.put(Received(peer, payload))
            return
        if self._separated(source.id, peer) or (self.loss and self._rng.random() < self.loss):
            return
        now = trio.current_time()
        target = self._by_id.get(peer)
        is_new = target not in source.links
        if target and is_new and target.address in addresses and target.secret == source.secret:
            source.link(target)
        if target is None or target not in source.links:
            self._at(now + 2 * self.latency_s, source, source, Unreachable(peer))
            return
        lanes = source.links[target]
        reached = now + self.latency_s * (0.5 + self._rng.random())
        if self.delay_s:
            reached += self.delay_s * self._rng.random()
        transfer_s = len(payload) / _BYTES_PER_S
        if bulk:
            due = lanes.bulk = max(reached, lanes.bulk) + transfer_s
        else:
            due = lanes.ordinary = max(reached, lanes.ordinary) + transfer_s
        self._at(due, source, target, Received(source.id, payload))
        if self.duplication and self._rng.random() < self.duplication:
            again = due + _MAX_ECHO_S * self._rng.random() ** 3
            self._at(again, source, target, Received(source.id, payload))

    async def _dial(self, source: "_Endpoint", address: Address) -> PeerId:
        await trio.sleep(4 * self.latency_s)  # a round trip each for TCP and TLS
        target = self._by_address.get(address)
        if target is None or not source.running:
            raise DialError(f"Nothing listens at {address}; check the address.")
        if self._separated(source.id, target.id) or self._separated(target.id, source.id):
            await trio.sleep(_DIAL_TIMEOUT_S)
            raise DialError(f"Nothing answered at {address}; check the network.")
        if target.secret != source.secret:
            raise StrangerError(f"The peer at {address} holds another invite; check yours.")
        if target is not source:
            source.link(target)
        return target.id

    def _separated(self, one: PeerId, other: PeerId) -> bool:
        if not (self._side or self._cuts):
            return False
        return self._side.get(one) != self._side.get(other) or (one, other) in self._cuts

    def _at(self, due: float, source: "_Endpoint", target: "_Endpoint", event: _Event) -> None:
        if self.grain_s:
            due = math.ceil(due / self.grain_s) * self.grain_s
        if due not in self._agenda:
            self._agenda[due] = []
            heapq.heappush(self._moments, due)
            if due < self._alarm.deadline:
                self._alarm.deadline = due
        self._agenda[due].append((source, target, event))

    async def _run(self) -> None:
        # One task for all messages: a task for each would cost several times as much.
        while True:
            with trio.move_on_at(self._moments[0] if self._moments else math.inf) as self._alarm:
                await trio.sleep_forever()
            now = trio.current_time()
            while self._moments and self._moments[0] <= now:
                for source, target, event in self._agenda.pop(heapq.heappop(self._moments)):
                    if target.running and not self._separated(source.id, target.id):
                        target.take(event)


class _Endpoint:
    """One run of one peer. After a crash it sends nothing and receives nothing new."""

    def __init__(
        self,
        peer: PeerId,
        address: Address,
        secret: str,
        carry: Callable[["_Endpoint", PeerId, Sequence[Address], bytes, bool], None],
        dial: Callable[["_Endpoint", Address], Awaitable[PeerId]],
    ) -> None:
        self.id = peer
        self.address = address
        self.secret = secret
        self.running = True
        self.links: dict[_Endpoint, _Lanes] = {}
        self.take: Callable[[_Event], None] = self.put
        self._carry = carry
        self._dial = dial
        self._inbox, self._unread = trio.open_memory_channel[_Event](_MAX_UNREAD_EVENTS)

    @property
    def addresses(self) -> tuple[Address, ...]:
        return (self.address,)

    def send(
        self, peer: PeerId, addresses: Sequence[Address], payload: bytes, *, bulk: bool = False
    ) -> None:
        if self.running and len(payload) <= MAX_MESSAGE_BYTES:
            self._carry(self, peer, addresses, payload, bulk)

    async def dial(self, address: Address) -> PeerId:
        return await self._dial(self, address)

    async def receive(self) -> _Event:
        return await self._unread.receive()

    def link(self, other: "_Endpoint") -> None:
        if other not in self.links:
            self.links[other] = _Lanes()
            other.links[self] = _Lanes()

    def put(self, event: _Event) -> None:
        with contextlib.suppress(trio.WouldBlock):
            self._inbox.send_nowait(event)
