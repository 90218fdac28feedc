"""What answers the queries: an overlay of real peers, or a baseline without one."""

import math
import random
from collections.abc import Sequence
from typing import Protocol

import trio

from ..cache.boxes import Box, Point
from ..cache.caching import Cache
from ..cache.source import Source
from ..cache.sources.backend import Backend
from ..cache.store import EVICT_DOWN_TO, Store
from ..overlay.charter import Charter
from ..overlay.identity import Identity
from ..overlay.node import Node
from ..overlay.queries.shared import SharedCache
from .network import VirtualNetwork
from .origin import Origin
from .results import Sample
from .scenario import MAX_SECONDS, Baseline, Scenario

NOMINAL_FEATURE_BYTES = 1_000
MAX_AGE_SECONDS = 10 * MAX_SECONDS  # Nothing expires.
SETTLE_SECONDS = 1.0


class System(Protocol):
    async def start(self, peers: int) -> None: ...

    async def add_peer(self) -> None: ...

    def source_for(self, user: int) -> Source: ...

    async def invalidate(self, user: int, layer: str, box: Box) -> None: ...

    def counters(self) -> Sample:
        """Of traffic and load, since the start."""
        ...


class FeatureStore(Store):
    """Charges the same for every feature and nothing for parcels, so it counts features."""

    @property
    def size_bytes(self) -> int:
        return NOMINAL_FEATURE_BYTES * sum(len(shelf.table) for shelf in self._shelves.values())

    def _fits(self, count: int, content_bytes: int) -> bool:
        return count * NOMINAL_FEATURE_BYTES <= self.budget_bytes * EVICT_DOWN_TO


def _store(scenario: Scenario, capacity: int, replacement: str) -> Store:
    if scenario.capacity_unit == "bytes":
        return Store(capacity, replacement)
    return FeatureStore(capacity * NOMINAL_FEATURE_BYTES, replacement)


class Overlay:
    def __init__(
        self, scenario: Scenario, origin: Origin, demand: Sequence[Point], nursery: trio.Nursery
    ) -> None:
        self._scenario = scenario
        self._origin = origin
        self._nursery = nursery
        self._rng = random.Random(f"overlay {scenario.seed}")
        self._network = VirtualNetwork(nursery, random.Random(self._rng.random()))
        self._charter = Charter(
            "simulation",
            scenario.topology,
            None,
            MAX_AGE_SECONDS,
            tuple(demand),
            balancing=scenario.balancing,
        )
        self._capacities = iter(scenario.capacities)
        self._caches: list[SharedCache] = []
        self._contact = None

    async def start(self, peers: int) -> None:
        for _ in range(peers):
            await self.add_peer()
        await trio.sleep(SETTLE_SECONDS)

    async def add_peer(self) -> None:
        scenario, rng = self._scenario, random.Random(self._rng.random())
        identity = Identity.from_seed(rng.randbytes(32))
        transport = self._network.attach(identity)
        store = _store(scenario, next(self._capacities), scenario.replacement)
        node = Node(
            identity,
            transport,
            self._charter,
            name="peer",
            has_backend=True,
            rng=rng,
            density=store.density,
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
        await self._nursery.start(node.run)
        if self._contact:
            await node.join(*self._contact)
        else:
            node.found()
            self._contact = identity.id, transport.addresses[0]
        self._caches.append(cache)

    def source_for(self, user: int) -> SharedCache:
        return self._caches[user % len(self._caches)]

    async def invalidate(self, user: int, layer: str, box: Box) -> None:
        await self.source_for(user).invalidator.invalidate(layer, (box,))

    def counters(self) -> Sample:
        stats = [cache.stats() for cache in self._caches]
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
