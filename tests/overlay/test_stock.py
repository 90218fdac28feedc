"""Ground that follows what the caches hold, and caches that outlive their peers."""

import random
from collections import Counter
from contextlib import asynccontextmanager

import pytest
import trio

from parcelmesh.cache.errors import BackendError
from parcelmesh.cache.geometry import cells
from parcelmesh.cache.source import Want
from parcelmesh.overlay.balancing import Balancing, Density, Standing, View
from parcelmesh.overlay.queries.holders.bequeathing import BEQUEST_SECONDS, bequeath
from parcelmesh.overlay.queries.routing import by_owner
from parcelmesh.overlay.topologies.registry import topology_named
from support.nodes import connected_nodes
from support.peers import Team, team_of
from support.world import LAYER, TOWN, MemoryService, ids_in, scatter

GROUND = tuple(cells.cover_at(TOWN, 15))


@asynccontextmanager
async def team_beside_the_data(topology, balancing, service):
    """Four peers that have divided other ground, so that the town is all one peer's."""
    rng, team = random.Random(0), Team(service, 10**6, {"max_age": 3600})
    demand = [(TOWN.east + 1 + rng.random(), TOWN.north + 1 + rng.random()) for _ in range(64)]
    async with connected_nodes(
        4, topology, prepare=team.prepare, demand=demand, balancing=balancing
    ) as team.mesh:
        yield team


def grounds(chart):
    return [chart.ground(peer) for peer in chart.peers]


by_stock = pytest.mark.parametrize(
    ("topology", "balancing"),
    [
        ("can", Balancing(indicator="cache")),
        ("delaunay", Balancing(density=Density(data=1, load=0))),
    ],
    ids=["cache indicator", "data density"],
)


@by_stock
@pytest.mark.parametrize("is_full", [False, True])
def test_a_cache_that_is_full_of_copies_seeks_no_more_stock(topology, balancing, is_full):
    topology = topology_named(topology)
    kept, given = topology.share({"a": topology.found([TOWN.centre])}, "a", [])
    standings = {"a": Standing(stock=1.0), "b": Standing()}
    view = View(balancing, standings, is_full=is_full)
    move = topology.rebalance({"a": kept, "b": given}, "b", view)
    assert (move and move.host) == (None if is_full else "a")


@by_stock
async def test_the_shares_of_the_data_even_out_and_rest(autojump_clock, topology, balancing):
    service = MemoryService(scatter(0, 300))
    async with team_beside_the_data(topology, balancing, service) as team:
        witness = team.mesh.nodes[0]
        assert len(by_owner(witness.chart, GROUND)) == 1
        await team.peers[0].read(Want(LAYER, GROUND))
        await trio.sleep(40)
        shares = Counter(
            {
                peer: len(service.touching(tuple(map(cells.box_of, share))))
                for peer, share in by_owner(witness.chart, GROUND).items()
            }
        )
        assert max(shares.values()) < 0.42 * shares.total()
        settled = grounds(witness.chart)
        await trio.sleep(20)
        assert grounds(witness.chart) == settled


@pytest.mark.parametrize("topology", ["can", "delaunay", "springs"])
@pytest.mark.parametrize("fill", ["its own ground", "copies"])
async def test_a_peer_that_leaves_hands_over_its_cache(autojump_clock, topology, fill):
    service = MemoryService(scatter(0, 60))
    async with team_of(3, service, topology, local_copies=False) as team:
        leaver = team.mesh.nodes[1]
        cache, store = team.caches[leaver.id], team.stores[leaver.id]
        read = cache.uplink.fill if fill == "copies" else cache.read
        whole = {each for b in await read(Want(LAYER, GROUND)) for each in ids_in(b.features)}
        service.failure = BackendError("Asked again.")
        await bequeath(leaver, store, lambda: trio.current_time() + team.skews[leaver.id])
        await leaver.leave()
        bundles = await team.peers[0].read(Want(LAYER, GROUND))
        assert {each for bundle in bundles for each in ids_in(bundle.features)} == whole != set()


async def test_heirs_that_have_gone_do_not_hold_a_leaver_up(autojump_clock):
    async with team_of(2, MemoryService(scatter(0, 60))) as team:
        leaver, heir = team.mesh.nodes
        await team.peers[0].read(Want(LAYER, GROUND))
        team.mesh.crash(heir)
        with trio.fail_after(BEQUEST_SECONDS):
            await bequeath(leaver, team.stores[leaver.id])
