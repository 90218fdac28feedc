import random

import pytest
import trio

from parcelmesh.cache.errors import ParcelmeshError
from parcelmesh.overlay.charter import ask_charter
from parcelmesh.overlay.identity import Identity
from parcelmesh.overlay.node import Node
from parcelmesh.overlay.wire import Message, encode
from support.nodes import connected_nodes, state_of

NEWCOMER = Identity.from_seed(bytes(32))


class Note(Message, tag="note"):
    text: str


def inbox(node):
    received = []
    node.on(Note, lambda sender, note: received.append((sender, note.text)))
    return received


async def test_messages_reach_others_and_oneself_after_send_returns(autojump_clock):
    async with connected_nodes(2) as mesh:
        a, b = mesh.nodes
        received = inbox(a)
        a.send(a.id, Note("own"))
        b.send(a.id, Note("bulk"), bulk=True)
        assert received == []
        await trio.sleep(0.1)
        assert received == [(a.id, "own"), (b.id, "bulk")]


async def test_a_failing_handler_and_rubbish_do_not_end_the_node(autojump_clock, caplog):
    async with connected_nodes(2) as mesh:
        a, b = mesh.nodes
        a.on(Note, lambda sender, note: 1 / 0)
        received = inbox(a)
        mesh.transports[b.id].send(a.id, [], b"\x01\xc1")
        for text in ("one", "two"):
            b.send(a.id, Note(text))
        await trio.sleep(0.1)
        assert [text for _, text in received] == ["one", "two"]
        assert "ZeroDivisionError" in caplog.text


async def test_a_peer_without_a_record_learns_the_charter(autojump_clock):
    async with connected_nodes(1, demand=[(1.0, 2.0)]) as mesh:
        (node,) = mesh.nodes
        transport = mesh.network.attach(NEWCOMER)
        assert await ask_charter(transport, node.id, mesh.address(node)) == mesh.charter


async def test_asking_or_joining_a_peer_that_is_gone_fails_clearly(autojump_clock):
    async with connected_nodes(1) as mesh, trio.open_nursery() as nursery:
        (gone,) = mesh.nodes
        mesh.crash(gone)
        transport = mesh.network.attach(NEWCOMER)
        with pytest.raises(ParcelmeshError, match="did not send the overlay's settings"):
            await ask_charter(transport, gone.id, mesh.address(gone))
        node = Node(
            NEWCOMER, transport, mesh.charter, name="n", has_backend=True, rng=random.Random(0)
        )
        await nursery.start(node.run)
        with pytest.raises(ParcelmeshError, match="did not answer"):
            await node.join(gone.id, mesh.address(gone))
        await node.leave()


async def test_a_death_is_reported_after_the_chart_has_changed(autojump_clock):
    async with connected_nodes(3) as mesh:
        watcher, victim, _ = mesh.nodes
        events = []
        watcher.on_chart(lambda old, new: events.append((len(old.peers), len(new.peers))))
        watcher.on_unreachable(events.append)
        mesh.network.partition([victim.id])
        await trio.sleep(6)
        assert events[:2] == [(3, 2), victim.id]


async def test_any_message_is_a_sign_of_life(autojump_clock):
    async with connected_nodes(2) as mesh:
        watcher, stalled = mesh.nodes
        address = mesh.address(watcher)
        mesh.crash(stalled)
        transport = mesh.network.attach(mesh.identities[stalled.id])
        for _ in range(20):
            transport.send(watcher.id, [address], encode(Note("busy")))
            await trio.sleep(0.5)
        assert state_of(stalled, watcher) == "alive"


async def test_backend_holders_are_the_live_peers_with_a_route(autojump_clock):
    async with connected_nodes(2) as mesh:
        first, second = mesh.nodes
        without = await mesh.add(has_backend=False)
        assert without.backend_holders() == sorted([first.id, second.id])
        mesh.crash(first)
        await trio.sleep(2)
        assert without.backend_holders() == [second.id]


async def test_heartbeats_carry_indicator_and_gravity(autojump_clock):
    async with connected_nodes(2) as mesh:
        busy, watcher = mesh.nodes
        for _ in range(2):
            busy.note_demand([(0.0, 0.0)])
        await trio.sleep(1.1)
        (member,) = (member for member in watcher.members() if member.id == busy.id)
        assert member.indicator == pytest.approx(0.2, abs=0.021)
        assert member.gravity == pytest.approx(1 + 2 * member.indicator)
