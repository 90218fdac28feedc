"""Whole nodes on the virtual network. Seeds are fixed, or part of the test's name."""

import pytest
import trio

from parcelmesh.cache.errors import ParcelmeshError
from parcelmesh.overlay.membership import roster
from parcelmesh.overlay.transport.interface import Address
from support.nodes import assert_one_overlay, connected_nodes, living_ids, state_of

both = pytest.mark.parametrize("topology", ["can", "delaunay"])


def ids(nodes):
    return sorted(node.id for node in nodes)


@both
@pytest.mark.parametrize("count", [1, 2, 12])
async def test_peers_converge(autojump_clock, topology, count):
    async with connected_nodes(count, topology) as mesh:
        assert_one_overlay(mesh.nodes)


@both
@pytest.mark.parametrize("victims", ["founder", "adjacent", "all but one"])
async def test_silent_crashes_are_noticed_by_all_within_six_seconds(
    autojump_clock, topology, victims
):
    async with connected_nodes(12, topology) as mesh:
        founder = mesh.nodes[0]
        adjacent = founder.chart.neighbours(founder.id)
        doomed = {
            "founder": [founder],
            "adjacent": [node for node in mesh.nodes if node is founder or node.id in adjacent],
            "all but one": mesh.nodes[1:],
        }[victims]
        mesh.network.partition(ids(doomed))  # so that no broken link gives it away
        for node in doomed:
            mesh.crash(node)
        await trio.sleep(6)
        assert {state_of(dead, node) for dead in doomed for node in mesh.nodes} == {"dead"}
        await trio.sleep(2)
        assert_one_overlay(mesh.nodes)


async def test_a_broken_link_hastens_the_verdict(autojump_clock):
    async with connected_nodes(5) as mesh:
        victim = mesh.nodes[2]
        mesh.crash(victim)
        await trio.sleep(4.1)
        assert {state_of(victim, node) for node in mesh.nodes} == {"dead"}


@both
async def test_a_leave_is_known_at_once(autojump_clock, topology):
    async with connected_nodes(8, topology) as mesh:
        leaver = mesh.nodes.pop(3)
        await leaver.leave()
        assert {state_of(leaver, node) for node in mesh.nodes} == {"dead"}
        assert_one_overlay(mesh.nodes)


async def test_a_short_absence_is_refuted_and_moves_no_ground(autojump_clock):
    async with connected_nodes(6) as mesh:
        absent, witness = mesh.nodes[:2]
        await trio.sleep(1)
        chart = witness.chart
        mesh.network.partition([absent.id])
        await trio.sleep(3)
        assert state_of(absent, witness) == "suspect"
        mesh.network.heal()
        await trio.sleep(4)
        assert_one_overlay(mesh.nodes)
        assert witness.chart is chart


@both
@pytest.mark.parametrize("seconds", [8, 70])
async def test_a_partition_heals_within_ten_seconds(autojump_clock, topology, seconds):
    async with connected_nodes(6, topology) as mesh:
        left, right = mesh.nodes[::2], mesh.nodes[1::2]
        mesh.network.partition(ids(left))
        await trio.sleep(seconds)
        assert state_of(left[0], right[0]) == ("dead" if seconds < 60 else None)
        right.append(await mesh.add(contact=right[0]))
        await trio.sleep(1)
        assert_one_overlay(left)
        assert_one_overlay(right)
        mesh.network.heal()
        await trio.sleep(10)
        assert_one_overlay(mesh.nodes)


@both
async def test_halves_founded_apart_merge_when_two_peers_meet(autojump_clock, topology):
    async with connected_nodes(3, topology) as mesh:
        other = await mesh.add(found=True)
        await mesh.add(contact=other)
        assert len(living_ids(other)) == 2
        other.meet(mesh.nodes[1].id, mesh.address(mesh.nodes[1]))
        await trio.sleep(5)
        assert_one_overlay(mesh.nodes)


@both
@pytest.mark.parametrize("seconds_down", [0, 8])
async def test_a_peer_restarts_at_a_new_address(autojump_clock, topology, seconds_down):
    async with connected_nodes(4, topology) as mesh:
        old, address = mesh.nodes[0], Address("10.9.9.9", 1)
        mesh.crash(old)
        await trio.sleep(seconds_down)
        await mesh.add(identity=mesh.identities[old.id], address=address)
        await trio.sleep(2)
        assert_one_overlay(mesh.nodes)
        for node in mesh.nodes:
            assert [m.addresses for m in node.members() if m.id == old.id] == [(address,)]


@pytest.mark.parametrize("seed", range(2))
async def test_heavy_loss_kills_nobody(autojump_clock, seed):
    async with connected_nodes(8, seed=seed) as mesh:
        mesh.network.loss = 0.3
        for _ in range(30):
            await trio.sleep(1)
            assert all(living_ids(node) == ids(mesh.nodes) for node in mesh.nodes)


async def test_idle_traffic_per_peer_hardly_grows_with_the_overlay(autojump_clock):
    rates = []
    for count in (10, 25):
        async with connected_nodes(count) as mesh:
            await trio.sleep(2)
            before = mesh.network.bytes_sent
            await trio.sleep(5)
            rates.append((mesh.network.bytes_sent - before) / count / 5)
    assert rates[1] < min(1.5 * rates[0], 1500)


async def test_a_full_overlay_says_so(autojump_clock, monkeypatch):
    monkeypatch.setattr(roster, "MAX_PEERS", 2)
    async with connected_nodes(2) as mesh:
        with pytest.raises(ParcelmeshError, match="reached its limit"):
            await mesh.add()
        assert_one_overlay(mesh.nodes)
