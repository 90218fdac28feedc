"""The oracle is the log of a server that all peers ask."""

import itertools
import random
from contextlib import asynccontextmanager

import httpx2
import pytest
import trio

from parcelmesh.cache.errors import UnavailableError
from parcelmesh.cache.sources.remote.pacing import Pace
from parcelmesh.cache.sources.remote.web import Site
from parcelmesh.overlay.pacing import permits
from parcelmesh.overlay.pacing.pacer import SharedPacer
from support.nodes import connected_nodes

HOME = httpx2.URL("https://maps.test/")
TRIP_SECONDS = 0.003
"""The longest round trip on the virtual network."""


class Crowd:
    def __init__(self, pace, reply_seconds):
        self.starts, self.refusals = [], []
        self.running = self.most = 0
        self.unfinished = {}
        self._pace, self._reply_seconds = pace, reply_seconds
        self._sites = {}

    async def prepare(self, node, nursery):
        pacer = SharedPacer(node.id, self._pace)
        await nursery.start(pacer.run, node)
        client = httpx2.AsyncClient(transport=httpx2.MockTransport(self._serve))
        self._sites[node.id] = Site(client, HOME, pacer=pacer), nursery

    async def ask(self, node):
        await self._sites[node.id][0].get(HOME, "*/*")

    def flood(self, node, count):
        """These requests end with the node, if it crashes."""

        async def one():
            await self.ask(node)
            self.unfinished[node.id] -= 1

        self.unfinished[node.id] = count
        for _ in range(count):
            self._sites[node.id][1].start_soon(one)

    async def drain(self, nodes):
        with trio.fail_after(60):
            while any(self.unfinished[node.id] for node in nodes):  # noqa: ASYNC110
                await trio.sleep(0.25)

    @property
    def shortest_gap(self):
        return min(later - earlier for earlier, later in itertools.pairwise(self.starts))

    async def _serve(self, request):
        self.starts.append(trio.current_time())
        if self.refusals:
            return self.refusals.pop(0)
        self.running += 1
        self.most = max(self.most, self.running)
        try:
            await trio.sleep(self._reply_seconds)
        finally:
            self.running -= 1
        return httpx2.Response(200)


@asynccontextmanager
async def crowd_of(count, pace, reply_seconds=0.2, seed=0):
    crowd = Crowd(pace, reply_seconds)
    async with connected_nodes(count, seed=seed, prepare=crowd.prepare) as mesh:
        yield crowd, mesh


def by_id(mesh):
    return sorted(mesh.nodes, key=lambda node: node.id)


@pytest.mark.parametrize(("pace", "seconds"), [(Pace(None, 2), 2.0), (Pace(5, 4), 4.0)])
async def test_the_limits_are_kept_and_used_in_full(pace, seconds, autojump_clock):
    async with crowd_of(4, pace, reply_seconds=0.2) as (crowd, mesh):
        for node in mesh.nodes:
            crowd.flood(node, 5)
        await crowd.drain(mesh.nodes)
    assert crowd.most <= pace.concurrency
    assert crowd.shortest_gap >= pace.interval - TRIP_SECONDS
    assert crowd.starts[-1] - crowd.starts[0] < seconds


async def test_a_permit_costs_one_round_trip_and_one_peer_may_have_all(autojump_clock):
    async with crowd_of(4, Pace(None, 3)) as (crowd, mesh):
        asked = trio.current_time()
        crowd.flood(by_id(mesh)[-1], 3)
        await crowd.drain(by_id(mesh)[-1:])
    assert max(crowd.starts) - asked <= TRIP_SECONDS


@pytest.mark.parametrize("seed", range(2))
async def test_the_limits_hold_through_crashes_and_joins(seed, autojump_clock):
    rng = random.Random(seed)
    async with crowd_of(4, Pace(4, 2), reply_seconds=0.9, seed=seed) as (crowd, mesh):
        for node in mesh.nodes:
            crowd.flood(node, 6)
        for victim in (0, -1):  # the coordinator, and then a peer that may hold permits
            await trio.sleep(rng.uniform(0.5, 2))
            crowd.flood(await mesh.add(), 3)
            await trio.sleep(rng.uniform(0.5, 2))
            mesh.crash(by_id(mesh)[victim])
        await crowd.drain(mesh.nodes)
    assert crowd.most == 2
    assert crowd.shortest_gap >= 0.25 - TRIP_SECONDS


async def test_lost_messages_are_made_good(autojump_clock):
    async with crowd_of(3, Pace(None, 1)) as (crowd, mesh):
        mesh.network.loss = 0.1
        for node in mesh.nodes:
            crowd.flood(node, 8)
        await crowd.drain(mesh.nodes)
    assert (crowd.most, len(crowd.starts)) == (1, 24)


@pytest.mark.parametrize("crashed", [None, 0, 1])
async def test_one_peer_is_told_to_wait_and_all_do(crashed, autojump_clock):
    async with crowd_of(3, Pace()) as (crowd, mesh):
        _, told, other = nodes = by_id(mesh)
        crowd.refusals = [httpx2.Response(429, headers={"retry-after": "9"})]
        crowd.flood(told, 1)
        await trio.sleep(0.1)
        if crashed is not None:
            mesh.crash(nodes[crashed])
        await crowd.ask(other)
    assert 9 <= crowd.starts[1] - crowd.starts[0] < 9.5


async def test_a_long_pause_fails_at_once_on_every_peer(autojump_clock):
    async with crowd_of(3, Pace()) as (crowd, mesh):
        crowd.refusals = [httpx2.Response(503, headers={"retry-after": "600"})]
        for node in reversed(by_id(mesh)):
            with trio.fail_after(1), pytest.raises(UnavailableError, match="600 seconds"):
                await crowd.ask(node)
    assert len(crowd.starts) == 1


async def test_a_silent_coordinator_is_replaced_within_two_seconds(autojump_clock):
    async with crowd_of(3, Pace()) as (crowd, mesh):
        coordinator, *others = by_id(mesh)
        await crowd.ask(others[0])  # so that it has only just been heard
        with mesh.network.blocking([(coordinator.id, each.id) for each in others]):
            asked = trio.current_time()
            await crowd.ask(others[0])
    assert crowd.starts[-1] - asked < 2


async def test_requests_in_a_row_wait_only_once_for_a_silent_coordinator(autojump_clock):
    async with crowd_of(3, Pace(), reply_seconds=0.01) as (crowd, mesh):
        coordinator, asker, _ = by_id(mesh)
        await trio.sleep(0.1)  # between two ticks
        send = coordinator.send
        coordinator.send = lambda to, said: isinstance(said, permits.Grant) or send(to, said)
        with trio.fail_after(permits.BRIEF_SILENCE_SECONDS + 0.05):
            for _ in range(4):
                await crowd.ask(asker)


@pytest.mark.parametrize(
    ("pace", "peers", "share"),
    [(Pace(), 4, 1), (Pace(), 9, 0), (Pace(concurrency=1), 2, 0), (Pace(3, 6), 3, 0)],
)
def test_a_share_is_taken_early_only_where_the_pace_is_loose(pace, peers, share):
    claimant = permits.Claimant("1", pace, permits.Hold())
    claimant.see([str(number) for number in range(peers)])
    for now in (0, 0.1, permits.BRIEF_SILENCE_SECONDS):
        assert not claimant.running
        claimant.want()
        claimant.step(now)
    assert len(claimant.running) == share


def test_under_a_silent_coordinator_a_peer_takes_only_its_share():
    claimant = permits.Claimant("c", Pace(3, 6), permits.Hold())
    claimant.see(["a", "b", "c"])
    for _ in range(6):
        claimant.want()
    running = []
    for now in (0, 4.9, 5, 5.9, 6, 20):
        claimant.step(now)
        running.append(len(claimant.running))
    assert running == [0, 0, 1, 1, 2, 2]


@pytest.mark.parametrize(("pace", "seconds"), [(Pace(), 0.5), (Pace(concurrency=1), 1)])
def test_a_roll_call_is_brief_only_where_the_pace_is_loose(pace, seconds):
    coordinator = permits.Coordinator("a", pace, permits.Hold())
    coordinator.see(["a", "b"], 0)
    coordinator.receive("a", permits.Claim(waiting=(1,)), 0)
    assert coordinator.due() == seconds


async def test_a_loose_pace_keeps_slow_requests_in_limits_but_frees_stuck_permits(autojump_clock):
    async with crowd_of(3, Pace(), reply_seconds=2) as (crowd, mesh):
        _, stuck, other = by_id(mesh)
        crowd.flood(stuck, 4)
        await trio.sleep(0.1)
        crowd.flood(other, 1)
        await trio.sleep(1.8)
        send = stuck.send
        stuck.send = lambda to, said: isinstance(said, permits.Claim) or send(to, said)
        await crowd.drain([other])
    assert crowd.most == 4
    assert crowd.starts[4] - crowd.starts[0] < 2 + permits.BRIEF_LEASE_SECONDS
