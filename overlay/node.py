"""A peer's place in the overlay: runs membership and placement on trio, and carries messages."""

import itertools
import logging
import random
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import trio
from msgspec.structs import replace

from ..cache.errors import ParcelmeshError
from ..cache.geometry.boxes import Point
from ..cache.parcels.store import Store
from . import wire
from .balancing import Balancing
from .charter import Charter, CharterReply, CharterRequest
from .detours import Detours, Via
from .identity import Identity, PeerId
from .membership import protocol
from .membership.messages import Ack, Heartbeat, Outbox, Probe, Rumour
from .membership.roster import MAX_PEERS, Member, SeenCache
from .placement import placing
from .placement.load import LoadMeter
from .placement.needs import requests_of
from .topologies.interface import Chart, Placement, Topology
from .topologies.registry import topology_named
from .topologies.springs import gravities
from .transport.interface import Address, Received, Transport, Unreachable
from .wire import Message

WELCOME_SECONDS = 5.0
GROUND_SECONDS = 10.0
"""Long enough for the overlay to get over a crash of the peer that was asked."""
FAREWELL_SECONDS = 0.1
MAX_MESSAGES_TO_SELF = 4096
MAX_PEERS_CHARTED_AT_ONCE = 64
"""A larger overlay's chart is redrawn once a tick, not after every rumour."""

M = TypeVar("M", bound=Message)

logger = logging.getLogger(__name__)


class Node:
    """Start `run`, then call `found` or `join`. Handlers run on the trio loop: keep them short."""

    def __init__(
        self,
        identity: Identity,
        transport: Transport,
        charter: Charter,
        *,
        name: str,
        has_backend: bool,
        rng: random.Random,
        topology: Topology | None = None,
        seen: SeenCache | None = None,
        overlay: str = "",
    ) -> None:
        """Peers in one process may share a `seen`, and a `topology` that remembers its charts."""
        self.id = identity.id
        self.charter = charter
        self.deaths = 0
        """How often this peer has given another up, or seen one leave."""
        self._transport = transport
        self._load = LoadMeter(charter.balancing, rng)
        self._membership = protocol.Membership(
            identity,
            transport.addresses,
            name=name,
            has_backend=has_backend,
            rng=rng,
            seen=seen,
            overlay=overlay,
        )
        self._roster = self._membership.roster
        topology = topology or topology_named(charter.topology, charter.balancing.split)
        self._placer = placing.Placer(
            self._membership, topology, charter.demand, charter.balancing, self._load, rng
        )
        self.chart: Chart = self._placer.chart
        self._decoder = wire.Decoder()
        self._handlers: dict[type[Message], list[Callable[[PeerId, Any], None]]] = {}
        self._unreachable_handlers: list[Callable[[PeerId], None]] = []
        self._chart_handlers: list[Callable[[Chart, Chart], None]] = []
        self._tick_handlers: list[Callable[[], None]] = []
        self._detours = Detours()
        self._riders: dict[str, Callable[[PeerId], bytes | None]] = {}
        self._hearers: dict[str, Callable[[PeerId, bytes], None]] = {}
        self._to_self, self._from_self = trio.open_memory_channel[Message](MAX_MESSAGES_TO_SELF)
        self._progress = trio.lowlevel.ParkingLot()
        self._running = trio.CancelScope()
        self.on(CharterRequest, lambda peer, _: self.send(peer, CharterReply(charter)))
        self.on(Via, self._on_via)
        self.on(Ack, self._on_ack)
        for kind in protocol.MESSAGES:
            self.on(kind, self._on_membership_message)
        self.on(Heartbeat, self._on_riders)
        for kind in placing.MESSAGES:
            self.on(kind, self._on_placement_message)

    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        """Returns after `leave`."""
        with self._running:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._read_transport)
                nursery.start_soon(self._read_own_messages)
                nursery.start_soon(self._keep_time)
                task_status.started()

    def found(self) -> None:
        self._membership.found()
        self._placer.found()
        self._flush()

    def take_seat(self, claim: Placement) -> Rumour:
        """In place of `found` or `join`, where all ground has been dealt out beforehand."""
        self._membership.found()
        self._roster.publish(placement=claim)
        return self._roster.own.rumour

    def know_seated(self, rumours: Sequence[Rumour]) -> None:
        """Learn what `take_seat` gave for every peer. As all do so, none of it is passed on."""
        now = trio.current_time()
        for rumour in rumours:
            self._roster.learn(rumour, self.id, now)
        self._roster.news.clear()
        self._flush(redraw=True)

    def retune(self, balancing: Balancing) -> None:
        """Follow the load by other settings. Only a simulation can give them to all peers alike."""
        self.charter = replace(self.charter, balancing=balancing)
        self._placer.retune(balancing)

    async def join(self, contact: PeerId, address: Address) -> None:
        """Return once this peer has the roster and ground of its own."""
        membership = self._membership
        membership.join(contact, address, trio.current_time())
        self._flush()
        if not await self._wait(lambda: membership.phase != "greeting", WELCOME_SECONDS):
            raise ParcelmeshError(
                f"The peer at {address} did not answer the request to join; "
                "check that it still runs, or join through another peer."
            )
        if membership.phase == "refused":
            raise ParcelmeshError(
                f"The overlay has reached its limit of {MAX_PEERS:,} peers; "
                "stop one of them, or start another overlay."
            )
        if not await self._wait(lambda: self._placer.has_ground, GROUND_SECONDS):
            raise ParcelmeshError(
                "No peer granted this one a part of the map; "
                "check that no firewall stands between the peers, and join again."
            )
        self._flush(redraw=True)

    def meet(self, peer: PeerId, address: Address) -> None:
        """Compare rosters with a peer of this overlay, so that halves founded apart merge."""
        self._membership.meet(peer, address, trio.current_time())
        self._flush()

    def retire(self) -> None:
        """Give up all ground for good. Until `leave`, others can still fetch from the cache."""
        self._placer.retire()
        self._flush(redraw=True)

    async def leave(self) -> None:
        self._membership.leave()
        self._flush()
        try:
            await trio.sleep(FAREWELL_SECONDS)  # The transport does not say when it has sent.
        finally:
            self._running.cancel()

    def send(self, peer: PeerId, message: Message, *, bulk: bool = False) -> None:
        """Queue a message, which may be lost. No handler runs before this returns."""
        if peer != self.id:
            self._send_payload(peer, wire.encode(message), bulk)
            return
        try:
            self._to_self.send_nowait(message)
        except trio.WouldBlock:
            logger.warning("Dropped a %s to this peer: too many queued.", type(message).__name__)

    def on(self, kind: type[M], handler: Callable[[PeerId, M], None]) -> None:
        self._decoder.accept(kind)
        self._handlers.setdefault(kind, []).append(handler)

    def on_unreachable(self, handler: Callable[[PeerId], None]) -> None:
        """Called when a link breaks or a peer is declared dead; perhaps often for one peer."""
        self._unreachable_handlers.append(handler)

    def on_chart(self, handler: Callable[[Chart, Chart], None]) -> None:
        """Called with the old chart and the new, in which the ground may be the same."""
        self._chart_handlers.append(handler)

    def on_tick(self, handler: Callable[[], None]) -> None:
        """Called every `TICK_SECONDS`, which is far cheaper than a task that sleeps."""
        self._tick_handlers.append(handler)

    def ride_heartbeats(
        self,
        topic: str,
        say: Callable[[PeerId], bytes | None],
        hear: Callable[[PeerId, bytes], None],
    ) -> None:
        """Add what `say` gives for each receiver to its heartbeat, and `hear` what others add."""
        self._riders[topic], self._hearers[topic] = say, hear

    def doubt(self, peer: PeerId) -> None:
        """Have a peer that did not answer probed, which also finds a way round a broken link."""
        if peer != self.id:
            self._membership.unreachable(peer, trio.current_time())

    def set_has_backend(self, has_backend: bool) -> None:
        self._roster.publish(has_backend=has_backend)
        self._flush()

    def note_demand(self, points: Sequence[Point]) -> None:
        """Count one served request, which fell at these points."""
        self._load.note(points, trio.current_time())

    def note_miss(self) -> None:
        """Count one served request that this peer's own cache could not answer in full."""
        self._load.misses.note(trio.current_time())

    def gauge(self, store: Store) -> None:
        """Let the size and the contents of this cache bear on the peer's ground."""
        self._load.store = store
        self._roster.publish(capacity=float(max(store.budget_bytes, 1)))

    def backend_holders(self) -> list[PeerId]:
        return sorted(
            entry.id
            for entry in self._roster.living.values()
            if entry.state == "alive" and entry.record.has_backend
        )

    def members(self) -> list[Member]:
        return self._roster.members(trio.current_time())

    def gravities(self) -> dict[PeerId, float]:
        """Of those who sit in a grid of springs, as it is solved."""
        sizes = {peer: entry.record.capacity for peer, entry in self._roster.living.items()}
        return gravities(self._roster.placements(), sizes, self.charter.balancing)

    def requests_of(self, peer: PeerId) -> float:
        """A second, as last heard; none for the dead."""
        entry = self._roster.living.get(peer)
        return requests_of(entry, trio.current_time()) if entry else 0.0

    def take(self, event: Received | Unreachable) -> None:
        """Act on an event of the transport. `run` does so for all that `receive` gives."""
        now = trio.current_time()
        if isinstance(event, Received):
            self._detours.heard_directly(event.sender, now)
            self._receive(event.sender, event.payload, now)
        elif not self._detours.through(event.peer):
            self._detours.lose(event.peer)
            self._membership.unreachable(event.peer, now)
            _call_each(self._unreachable_handlers, event.peer)

    async def _read_transport(self) -> None:
        while True:
            self.take(await self._transport.receive())

    def _receive(self, sender: PeerId, payload: bytes, now: float) -> None:
        self._membership.heard(sender, now)
        if (message := self._decoder.decode(payload)) is not None:
            _call_each(self._handlers[type(message)], sender, message)

    def _send_payload(self, peer: PeerId, payload: bytes, bulk: bool = False) -> None:
        if third := self._detours.through(peer):
            self._send_directly(third, Via(self.id, peer, payload, bulk), bulk=bulk)
        else:
            self._transport.send(peer, self._membership.addresses_of(peer), payload, bulk=bulk)

    def _send_directly(self, peer: PeerId, message: Message, *, bulk: bool = False) -> None:
        addresses = self._membership.addresses_of(peer)
        self._transport.send(peer, addresses, wire.encode(message), bulk=bulk)

    def _on_via(self, sender: PeerId, via: Via) -> None:
        if via.target == self.id:
            self._detours.heard_through(via.origin, sender, trio.current_time())
            self._receive(via.origin, via.payload, trio.current_time())
        elif via.origin == sender:
            self._send_directly(via.target, via, bulk=via.bulk)

    def _on_ack(self, sender: PeerId, ack: Ack) -> None:
        if ack.origin == self.id and ack.target != sender:
            self._detours.heard_through(ack.target, sender, trio.current_time())

    def _on_riders(self, sender: PeerId, heartbeat: Heartbeat) -> None:
        for topic, said in heartbeat.riders.items():
            if topic in self._hearers:
                _call_each([self._hearers[topic]], sender, said)

    async def _read_own_messages(self) -> None:
        async for message in self._from_self:
            _call_each(self._handlers.get(type(message), ()), self.id, message)

    async def _keep_time(self) -> None:
        for tick in itertools.count():
            now = trio.current_time()
            self._membership.tick(now)
            self._placer.tick(now)
            if tick % protocol.TICKS_PER_HEARTBEAT == 0:
                vitals = self._load.vitals(now)
                self._membership.beat(vitals, self._transport.addresses, now)
                for peer in self._detours.tick(now):
                    self._send_directly(peer, Probe(self.id, peer))
            self._flush(redraw=True)
            _call_each(self._tick_handlers)
            await trio.sleep(protocol.TICK_SECONDS)

    def _on_membership_message(self, sender: PeerId, message: Message) -> None:
        now, membership, revision = trio.current_time(), self._membership, self._roster.revision
        phase = membership.phase
        membership.receive(sender, message, now)
        # Most heartbeats and most gossip bring no news.
        if membership.outbox or (phase, revision) != (membership.phase, self._roster.revision):
            self._placer.seek(now)
            self._flush()

    def _on_placement_message(self, sender: PeerId, message: Message) -> None:
        self._placer.receive(sender, message, trio.current_time())
        self._flush(redraw=True)

    def _flush(self, *, redraw: bool = False) -> None:
        """Act on what the state machines have decided."""
        now = trio.current_time()
        self._send_all(self._membership.drain(now))
        deaths = self._roster.deaths
        # Whoever hears of a death will route round it, and needs the new chart for that.
        if redraw or deaths or len(self._roster.living) <= MAX_PEERS_CHARTED_AT_ONCE:
            self._placer.redraw(now)
        if self.chart is not self._placer.chart:
            old, self.chart = self.chart, self._placer.chart
            _call_each(self._chart_handlers, old, self.chart)
        while deaths:
            self.deaths += 1
            _call_each(self._unreachable_handlers, deaths.pop(0))
        if self._progress:
            self._progress.unpark_all()

    def _send_all(self, outbox: Outbox) -> None:
        """A message for several peers in a row is encoded once."""
        encoded, payload = None, b""
        for peer, message in outbox:
            if peer == self.id:
                self.send(peer, message)
                continue
            if isinstance(message, Heartbeat):
                riders = {topic: said for topic, say in self._riders.items() if (said := say(peer))}
                message = replace(message, riders=riders)
            if message is not encoded:
                encoded, payload = message, wire.encode(message)
            self._send_payload(peer, payload)

    async def _wait(self, condition: Callable[[], bool], seconds: float) -> bool:
        with trio.move_on_after(seconds):
            while not condition():
                await self._progress.park()
        return condition()


def _call_each(handlers: Sequence[Callable[..., None]], *arguments: object) -> None:
    for handler in handlers:
        try:
            handler(*arguments)
        except Exception:
            logger.exception("The handler %r failed.", handler)
