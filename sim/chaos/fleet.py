"""The peers: starting them through the real join, and stopping them in every way."""

import random
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import trio

from ...cache.errors import ParcelmeshError
from ...cache.geometry.boxes import Box
from ...cache.parcels.store import Store
from ...cache.sources.backend import Backend
from ...overlay.charter import Charter, ask_charter
from ...overlay.identity import Identity, PeerId
from ...overlay.membership.roster import SeenCache
from ...overlay.node import Node
from ...overlay.placement.placing import Grant
from ...overlay.queries.messages import Holding
from ...overlay.queries.shared import SharedCache
from ...overlay.topologies.registry import topology_named
from ...overlay.transport.interface import Received, Transport, Unreachable
from ...overlay.wire import Message
from ..determinism import Freezer
from ..network import VirtualNetwork
from ..seating import remembering_charts
from .backend import FlakyBackend
from .plan import Plan
from .world import LAYER, World

GRAIN_SECONDS = 0.005
DEMAND_POINTS = 32
RETRY_SECONDS = 0.5
MAX_MESSAGES = 200_000  # in a run, which usually takes a few thousand

T = TypeVar("T")


@dataclass(eq=False)
class Laptop:
    """What outlasts a peer's process."""

    name: str
    identity: Identity
    skew: float
    wall_skew: float = 1e9
    last_run: "Peer | None" = None

    def clock(self) -> float:
        return trio.current_time() + self.skew

    def wall_clock_ns(self) -> int:
        return int((trio.current_time() + self.wall_skew) * 1e9)


@dataclass(eq=False)
class Peer:
    """One run of a peer's process."""

    laptop: Laptop
    network: VirtualNetwork
    transport: Transport
    node: Node
    store: Store
    cache: SharedCache
    nursery: trio.Nursery
    freezer: Freezer | None = None
    stopped_seconds: float = 0.0

    @property
    def id(self) -> PeerId:
        return self.node.id

    def invalidated(self) -> set[Box]:
        return {entry.box for entry in self.cache.invalidator.log.entries}

    def freeze(self) -> None:
        """Its messages queue up meanwhile."""
        self.freezer = Freezer(self.nursery)
        self.network.hand_over(self.id, None)

    def thaw(self) -> None:
        if self.freezer:
            self.freezer.thaw()
            self.freezer = None

    async def call(self, work: Callable[[], Awaitable[T]]) -> T | None:
        """Do some work in this process, which stops when it stops. `None` if it ends first."""
        done, results = trio.Event(), list[T]()

        async def run() -> None:
            try:
                results.append(await work())
            finally:
                done.set()

        if self.nursery.cancel_scope.cancel_called:
            return None
        self.nursery.start_soon(run)
        await done.wait()
        return results[0] if results else None


class Fleet:
    def __init__(
        self, plan: Plan, world: World, backend: FlakyBackend, nursery: trio.Nursery
    ) -> None:
        self.network = VirtualNetwork(nursery, plan.rng("network"), grain_s=GRAIN_SECONDS)
        self.laptops: list[Laptop] = []
        self.serving: list[Peer] = []
        """Those that have joined and still run, stopped or not."""
        self.tripwires: list[Callable[[Peer, PeerId, Message], None]] = []
        """They hear of each grant and each list of parcels that a peer receives."""
        self._plan = plan
        self._backend = backend
        self._nursery = nursery
        self._rng = plan.rng("fleet")
        demand = tuple(world.place(self._rng) for _ in range(DEMAND_POINTS))
        self._charter = Charter("chaos", plan.topology, None, plan.max_age, demand)
        self._topology = remembering_charts(topology_named(plan.topology))
        self._seen = SeenCache()

    @property
    def awake(self) -> list[Peer]:
        return [peer for peer in self.serving if peer.freezer is None]

    async def start(self, laptop: Laptop | None = None) -> Peer | None:
        """Try until it has joined; `None` if it crashes first. One that returns may begin alone."""
        if laptop is None:
            identity = Identity.from_seed(self._rng.randbytes(32))
            laptop = Laptop(f"p{len(self.laptops)}", identity, self._rng.uniform(0, 1e5))
            self.laptops.append(laptop)
        may_found = laptop.last_run is not None
        alone = not self.serving
        while True:
            peer: Peer = await self._nursery.start(self._run, laptop)
            joined = await peer.call(partial(self._arrive, peer, alone=alone))
            if joined is None or peer.nursery.cancel_scope.cancel_called:
                return None
            if joined:
                self.serving.append(peer)
                self.network.hand_over(peer.id, partial(self._deliver, peer))
                return peer
            self.crash(peer)
            await trio.sleep(RETRY_SECONDS)
            alone = may_found or not self.serving

    def crash(self, peer: Peer) -> None:
        if peer.nursery.cancel_scope.cancel_called:
            return
        self.network.crash(peer.id)
        peer.nursery.cancel_scope.cancel()
        peer.thaw()
        if peer in self.serving:
            self.serving.remove(peer)

    async def _arrive(self, peer: Peer, *, alone: bool) -> bool:
        if alone or not self.serving:
            await peer.nursery.start(peer.node.run)
            peer.node.found()
            return True
        address = self._rng.choice(self.serving).transport.addresses[0]
        try:
            contact = await peer.transport.dial(address)
            await ask_charter(peer.transport, contact, address)
            await peer.nursery.start(peer.node.run)
            await peer.node.join(contact, address)
        except ParcelmeshError:
            return False
        return True

    async def _run(self, laptop: Laptop, task_status: trio.TaskStatus[Peer]) -> None:
        async with trio.open_nursery() as nursery:
            peer = self._assemble(laptop, nursery)
            if laptop.last_run:
                _restore(peer, laptop.last_run, parcels=self._rng.random() < 0.7)
            laptop.last_run = peer
            for kind in (Grant, Holding):
                peer.node.on(kind, partial(self._trip, peer))
            task_status.started(peer)
            await trio.sleep_forever()

    def _assemble(self, laptop: Laptop, nursery: trio.Nursery) -> Peer:
        plan, rng = self._plan, random.Random(self._rng.random())
        transport = self.network.attach(laptop.identity)
        node = Node(
            laptop.identity,
            transport,
            self._charter,
            name=laptop.name,
            has_backend=True,
            rng=rng,
            topology=self._topology,
            seen=self._seen,
        )
        store = Store(plan.budget_bytes, plan.replacement)
        cache = SharedCache(
            node,
            store,
            Backend(self._backend.service_for(node.id), laptop.clock),
            nursery,
            max_age=plan.max_age,
            local_copies=plan.local_copies,
            periodic_summaries=plan.periodic_summaries,
            greedy=plan.greedy,
            widening=plan.widening,
            clock=laptop.clock,
            rng=rng,
        )
        cache.invalidator.wall_clock_ns = laptop.wall_clock_ns
        return Peer(laptop, self.network, transport, node, store, cache, nursery)

    def _deliver(self, peer: Peer, event: Received | Unreachable) -> None:
        """Messages that breed would keep the virtual clock from ever reaching a deadline."""
        if self.network.messages_sent > MAX_MESSAGES:
            raise RuntimeError(f"The peers have sent over {MAX_MESSAGES:,} messages.")
        peer.node.take(event)

    def _trip(self, peer: Peer, sender: PeerId, message: Message) -> None:
        for tripwire in self.tripwires.copy():
            tripwire(peer, sender, message)


def _restore(peer: Peer, before: Peer, *, parcels: bool) -> None:
    """What the disk would hold."""
    peer.cache.invalidator.restore(before.cache.invalidator.log.entries)
    held = before.store.parcels().get(LAYER, []) if parcels else []
    for cell in dict.fromkeys(parcel.cell for parcel in held):
        for bundle in before.store.bundles_at(LAYER, cell):
            peer.store.keep(LAYER, bundle)
