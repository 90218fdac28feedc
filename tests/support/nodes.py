"""Nodes that have joined one overlay on the virtual network. Use with `autojump_clock`."""

import inspect
import math
import random
from contextlib import asynccontextmanager

import shapely
import trio

from parcelmesh.cache.geometry.boxes import WORLD
from parcelmesh.overlay.balancing import Balancing
from parcelmesh.overlay.charter import Charter, ask_charter
from parcelmesh.overlay.identity import Identity
from parcelmesh.overlay.node import Node
from parcelmesh.sim.network import VirtualNetwork


class Mesh:
    def __init__(self, nursery, charter, seed, prepare):
        self.charter = charter
        self.rng = random.Random(seed)
        self.network = VirtualNetwork(nursery, random.Random(seed))
        self.nodes = []
        """Those that run, oldest first."""
        self.identities = {}
        self.transports = {}
        self._nursery = nursery
        self._prepare = prepare
        self._scopes = {}

    async def add(
        self, has_backend=True, *, identity=None, address=None, contact=None, found=False
    ):
        """Join through `contact`, or the oldest node. Pass an earlier `identity` to restart."""
        identity = identity or Identity.from_seed(self.rng.randbytes(32))
        name = f"peer-{len(self.identities)}"
        transport = self.network.attach(identity, address)
        self.identities[identity.id], self.transports[identity.id] = identity, transport
        contact = None if found or not self.nodes else contact or self.nodes[0]
        charter = self.charter
        if contact:
            charter = await ask_charter(transport, contact.id, self.address(contact))
        rng = random.Random(self.rng.random())
        node = Node(identity, transport, charter, name=name, has_backend=has_backend, rng=rng)
        await self._nursery.start(self._run, node)
        if contact:
            await node.join(contact.id, self.address(contact))
        else:
            node.found()
        self.nodes.append(node)
        return node

    def address(self, node):
        return self.transports[node.id].addresses[0]

    def crash(self, node):
        """Also ends the tasks that `prepare` started for it."""
        self.network.crash(node.id)
        self._scopes.pop(node.id).cancel()
        self.nodes.remove(node)

    async def _run(self, node, task_status):
        async with trio.open_nursery() as nursery:
            self._scopes[node.id] = nursery.cancel_scope
            if self._prepare and inspect.isawaitable(prepared := self._prepare(node, nursery)):
                await prepared
            await nursery.start(node.run)
            task_status.started()


@asynccontextmanager
async def connected_nodes(
    count, topology="can", seed=0, *, prepare=None, demand=(), max_age=3600, balancing=None
):
    """`prepare(node, nursery)`, plain or async, runs before each node founds or joins."""
    charter = Charter(
        "test",
        topology,
        "http://backend.invalid",
        max_age,
        tuple(demand),
        balancing=balancing or Balancing(),
    )
    async with trio.open_nursery() as nursery:
        mesh = Mesh(nursery, charter, seed, prepare)
        for _ in range(count):
            await mesh.add()
        await trio.sleep(1)  # for the last join to become known everywhere
        yield mesh
        nursery.cancel_scope.cancel()


def living_ids(node):
    return [member.id for member in node.members() if member.state != "dead"]


def state_of(subject, seen_by):
    return next((member.state for member in seen_by.members() if member.id == subject.id), None)


def assert_one_overlay(nodes):
    """All see exactly each other alive, and draw one chart that tiles the world among them."""
    ids = sorted(node.id for node in nodes)
    grounds = [nodes[0].chart.ground(peer) for peer in ids]
    for node in nodes:
        assert [member.id for member in node.members() if member.state == "alive"] == ids
        assert living_ids(node) == list(node.chart.peers) == ids
        assert shapely.equals([node.chart.ground(peer) for peer in ids], grounds).all()
    assert math.isclose(sum(ground.area for ground in grounds), WORLD.area)
    # Without a grid, GEOS can lose a whole polygon where borders all but coincide.
    assert math.isclose(shapely.union_all(grounds, grid_size=1e-9).area, WORLD.area)
