"""Caching peers on the virtual network, in front of one `MemoryService`."""

import random
from contextlib import asynccontextmanager

import trio

from parcelmesh.cache.parcels.store import Store
from parcelmesh.cache.sources.backend import Backend
from parcelmesh.overlay.queries.shared import SharedCache

from .nodes import connected_nodes
from .world import TOWN, point_in


class Team:
    def __init__(self, service, budget, options):
        self.mesh = None
        self.service = service
        self.caches = {}
        self.stores = {}
        self.skews = {}
        """Adding to one is what a sleep does to that peer's clock."""
        self.with_backend = True
        """For the next peer to start."""
        self._budget = budget
        self._options = options

    def prepare(self, node, nursery):
        # Every laptop's clock has its own origin.
        self.skews[node.id] = 10_000 * len(self.caches)

        def clock():
            return trio.current_time() + self.skews[node.id]

        backend = Backend(self.service, clock) if self.with_backend else None
        store = self.stores[node.id] = Store(self._budget)
        self.caches[node.id] = SharedCache(
            node, store, backend, nursery, clock=clock, rng=random.Random(node.id), **self._options
        )

    @property
    def peers(self):
        """The caches of those that run, oldest first."""
        return [self.caches[node.id] for node in self.mesh.nodes]

    def total(self, counter):
        return sum(getattr(cache.stats(), counter) for cache in self.caches.values())


@asynccontextmanager
async def team_of(count, service, topology="can", seed=0, *, budget=10**7, area=TOWN, **options):
    team = Team(service, budget, {"max_age": 3600, **options})
    rng = random.Random(seed)
    demand = [point_in(rng, area) for _ in range(64)]
    async with connected_nodes(count, topology, seed, prepare=team.prepare, demand=demand) as mesh:
        team.mesh = mesh
        yield team
