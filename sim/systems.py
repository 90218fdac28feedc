"""What answers the queries: an overlay of real peers, or a baseline without one."""

import math
import random
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import trio
from msgspec.structs import replace

from ..cache.caching import Cache
from ..cache.geometry.boxes import Box, Point
from ..cache.parcels.store import Store
from ..cache.source import Source
from ..cache.sources.backend import Backend
from ..overlay.balancing import Balancing
from ..overlay.charter import Charter
from ..overlay.identity import Identity
from ..overlay.membership.roster import SeenCache
from ..overlay.node import Node
from ..overlay.queries.shared import SharedCache
from ..overlay.topologies.registry import topology_named
from ..overlay.transport.interface import Address
from .network import VirtualNetwork
from .origin import Origin
from .results import Sample
from .scenario import MAX_SECONDS, Baseline, Scenario
from .seating import deal_ground, remembering_charts

NOMINAL_FEATURE_BYTES = 1_000
MAX_AGE_SECONDS = 10 * MAX_SECONDS  # Nothing expires.
COHORTS = 16  # in which the first peers start, so that their hearts do not beat as one
COHORT_SECONDS = 1 / COHORTS
GRAIN_SECONDS = 0.002


class Peer(NamedTuple):
    node: Node
    address: Address
    store: Store
    cache: SharedCache


class System(Protocol):
    async def start(self, peers: int) -> None: ...

    async def add_peer(self) -> None: ...

    def source_for(self, user: int) -> Source: ...

    async def invalidate(self, user: int, layer: str, box: Box) -> None: ...

    def counters(self) -> Sample:
        """Of traffic and load, since the start."""
        ...


async def add_late_peers(scenario: Scenario, system: System, began: float) -> None:
    for number in range(1, scenario.late_peers + 1):
        await trio.sleep_until(began + scenario.joining_seconds * number / scenario.late_peers)
        await system.add_peer()


class FeatureStore(Store):
    """Charges the same for every feature and nothing for parcels, so it counts features."""

    @property
    def size_bytes(self) -> int:
        return NOMINAL_FEATURE_BYTES * sum(len(shelf.table) for shelf in self._shelves.values())

    def _charge(self, count: int, content_bytes: int) -> int:
        return count * NOMINAL_FEATURE_BYTES


def _store(scenario: Scenario, capacity: int, replacement: str) -> Store:
    if scenario.capacity_unit == "bytes":
        return Store(capacity, replacement)
    return FeatureStore(capacity * NOMINAL_FEATURE_BYTES, replacement)


class Overlay:
    def __init__(
        self,
        scenario: Scenario,
        origin: Origin,
        demand: Sequence[Point],
        nursery: trio.Nursery,
        *,
        numbered: bool = False,
    ) -> None:
        """Unless they are `numbered` for show, all peers have one name."""
        self._nodes: list[Node] = []
        self._numbered = numbered
        self._scenario = scenario
        self._origin = origin
        self._nursery = nursery
        self._rng = random.Random(f"overlay {scenario.seed}")
        self._network = VirtualNetwork(
            nursery, random.Random(self._rng.random()), grain_s=GRAIN_SECONDS
        )
        self._charter = Charter(
            "simulation",
            scenario.topology,
            None,
            MAX_AGE_SECONDS,
            tuple(demand),
            balancing=scenario.balancing,
        )
        self._topology = remembering_charts(
            topology_named(scenario.topology, scenario.balancing.split)
        )
        self._seen = SeenCache()
        self._capacities = iter(scenario.capacities)
        self.peers: list[Peer] = []
        """Those that have ground, in the order in which they came."""

    async def start(self, peers: int) -> None:
        """Seat them all at once: the gossip about n joins would take n squared messages."""
        seated = [self._new_peer() for _ in range(peers)]
        capacities = {peer.node.id: peer.store.budget_bytes for peer in seated}
        claims = deal_ground(self._topology, self._charter, capacities, self._rng)
        rumours = [peer.node.take_seat(claims[peer.node.id]) for peer in seated]
        for peer in seated:
            peer.node.know_seated(rumours)
        for cohort in range(COHORTS):
            for peer in seated[cohort::COHORTS]:
                self._nursery.start_soon(peer.node.run)
            await trio.sleep(COHORT_SECONDS)
        self.peers += seated

    async def add_peer(self) -> None:
        peer, contact = self._new_peer(), self.peers[0]
        await self._nursery.start(peer.node.run)
        await peer.node.join(contact.node.id, contact.address)
        self.peers.append(peer)

    def _new_peer(self) -> Peer:
        scenario, rng = self._scenario, random.Random(self._rng.random())
        identity = Identity.from_seed(rng.randbytes(32))
        transport = self._network.attach(identity)
        store = _store(scenario, next(self._capacities), scenario.replacement)
        node = Node(
            identity,
            transport,
            self._charter,
            name=f"peer-{len(self._nodes) + 1}" if self._numbered else "peer",
            has_backend=True,
            rng=rng,
            topology=self._topology,
            seen=self._seen,
        )
        cache = SharedCache(
            node,
            store,
            Backend(self._origin, trio.current_time),
            self._nursery,
            max_age=MAX_AGE_SECONDS,
            local_copies=scenario.local_copies,
            greedy=scenario.routing == "greedy",
            clock=trio.current_time,
            rng=rng,
        )
        self._network.hand_over(node.id, node.take)
        self._nodes.append(node)
        return Peer(node, transport.addresses[0], store, cache)

    def retune(self, balancing: Balancing) -> None:
        """For every peer, those that are joining or still to come included."""
        self._charter = replace(self._charter, balancing=balancing)
        for node in self._nodes:
            node.retune(balancing)

    def peer_for(self, user: int) -> Peer:
        return self.peers[user % len(self.peers)]

    def source_for(self, user: int) -> SharedCache:
        return self.peer_for(user).cache

    async def invalidate(self, user: int, layer: str, box: Box) -> None:
        await self.source_for(user).invalidator.invalidate(layer, (box,))

    def counters(self) -> Sample:
        stats = [peer.cache.stats() for peer in self.peers]
        return Sample(
            0,
            0,
            messages=self._network.messages_sent,
            bytes=self._network.bytes_sent,
            routed=sum(each.routed for each in stats),
            routed_hops=sum(each.route_hops for each in stats),
            served=[each.served_as_owner for each in stats],
        )


class Standalone:
    """Caches that do not talk. All are there from the start, and hear of updates at once."""

    def __init__(
        self, scenario: Scenario, kind: Baseline, origin: Origin, nursery: trio.Nursery
    ) -> None:
        self._stores: list[Store] = []
        if kind == "isolated":
            self._stores = [_store(scenario, n, scenario.replacement) for n in scenario.capacities]
        elif kind == "pooled":
            self._stores = [_store(scenario, sum(scenario.capacities), "lru")]
        backend = Backend(origin, trio.current_time)
        self._sources: Sequence[Source] = [
            Cache(store, backend, nursery, max_age=math.inf, clock=trio.current_time)
            for store in self._stores
        ] or [backend]

    async def start(self, peers: int) -> None:
        pass

    async def add_peer(self) -> None:
        pass

    def source_for(self, user: int) -> Source:
        return self._sources[user % len(self._sources)]

    async def invalidate(self, user: int, layer: str, box: Box) -> None:
        for store in self._stores:
            store.invalidate(layer, box, trio.current_time())

    def counters(self) -> Sample:
        return Sample(0, 0)
