"""The faults that only the virtual network has. The contract is in overlay/test_transport.py."""

import random

import pytest
import trio

from parcelmesh.overlay.transport.interface import DialError, Received, Unreachable
from parcelmesh.sim.network import VirtualNetwork
from support.transports import identity


@pytest.fixture
async def network(nursery):
    return VirtualNetwork(nursery, random.Random(1))


def attach(network, count):
    return [(identity(n).id, network.attach(identity(n))) for n in range(count)]


async def drain(transport):
    events = []
    with trio.move_on_after(60):
        while True:
            events.append(await transport.receive())
    return events


async def test_a_partition_loses_messages_silently_until_it_heals(network, autojump_clock):
    (a_id, a), (b_id, b), (c_id, c) = attach(network, 3)
    a.send(b_id, b.addresses, b"in flight")
    network.partition([a_id])
    a.send(b_id, b.addresses, b"across")
    c.send(b_id, b.addresses, b"within")
    assert await drain(b) == [Received(c_id, b"within")]
    assert await drain(a) == []
    with pytest.raises(DialError):
        await a.dial(b.addresses[0])
    network.heal()
    a.send(b_id, b.addresses, b"healed")
    assert await drain(b) == [Received(a_id, b"healed")]


async def test_events_are_handed_over_on_arrival_and_in_order(network, autojump_clock):
    (a_id, a), (b_id, b) = attach(network, 2)
    taken = []
    network.hand_over(b_id, taken.append)
    for number in range(5):
        a.send(b_id, b.addresses, bytes([number]))
    network.crash(a_id)
    assert taken == []
    assert await drain(b) == []
    assert taken == [*(Received(a_id, bytes([n])) for n in range(5)), Unreachable(a_id)]


async def test_a_crashed_peer_is_mute_and_deaf_even_after_its_restart(network, autojump_clock):
    (a_id, a), (b_id, b) = attach(network, 2)
    a.send(b_id, b.addresses, b"in flight")
    restarted = network.attach(identity(1))
    b.send(a_id, a.addresses, b"from the grave")
    assert restarted.addresses == b.addresses
    assert await drain(a) == [Unreachable(b_id)]
    assert await drain(b) == await drain(restarted) == []


async def test_an_address_holds_one_peer(network, autojump_clock):
    [(_, a)] = attach(network, 1)
    with pytest.raises(ValueError, match="in use"):
        network.attach(identity(1), a.addresses[0])


async def test_latency_passes_on_the_clock(network, autojump_clock):
    network.latency_s = 10
    (_, a), (b_id, b) = attach(network, 2)
    start = trio.current_time()
    a.send(b_id, b.addresses, b"")
    await b.receive()
    assert 5 <= trio.current_time() - start <= 15


async def test_loss_takes_its_share_and_counters_count_everything(network, autojump_clock):
    network.loss = 0.25
    (_, a), (b_id, b) = attach(network, 2)
    for _ in range(1000):
        a.send(b_id, b.addresses, b"abc")
    assert 700 < len(await drain(b)) < 800
    assert (network.messages_sent, network.bytes_sent) == (1000, 3000)


async def test_the_seed_decides_the_order_in_which_a_thousand_peers_are_heard(
    nursery, autojump_clock
):
    async def order(seed):
        (hub_id, hub), *others = attach(VirtualNetwork(nursery, random.Random(seed)), 1000)
        for _, transport in others:
            transport.send(hub_id, hub.addresses, b"")
        return [event.sender for event in await drain(hub)]

    first = await order(1)
    assert len(set(first)) == 999
    assert first == await order(1) != await order(2)


async def test_a_block_may_be_one_way_and_lasts_until_the_last_one_ends(network, autojump_clock):
    (a_id, a), (b_id, b) = attach(network, 2)
    with network.blocking([(a_id, b_id)]):
        with network.blocking([(a_id, b_id)]), pytest.raises(DialError):
            await b.dial(a.addresses[0])
        a.send(b_id, b.addresses, b"there")
        b.send(a_id, a.addresses, b"back")
        assert (await drain(a), await drain(b)) == ([Received(b_id, b"back")], [])
    a.send(b_id, b.addresses, b"again")
    assert await drain(b) == [Received(a_id, b"again")]


async def test_delay_keeps_the_order_and_duplicates_come_late(network, autojump_clock):
    (_, a), (b_id, b) = attach(network, 2)
    network.delay_s, network.duplication = 5, 1
    sent = [bytes([number]) for number in range(20)]
    for payload in sent:
        a.send(b_id, b.addresses, payload)
    first = await b.receive()
    arrived = [event.payload for event in [first, *await drain(b)]]
    assert sorted(arrived) == sorted(sent * 2)
    assert list(dict.fromkeys(arrived)) == sent


async def test_a_move_breaks_links_and_leaves_the_old_address_empty(network, autojump_clock):
    (a_id, a), (b_id, b) = attach(network, 2)
    old = b.addresses
    a.send(b_id, old, b"under way")
    network.move(b_id, old[0]._replace(port=1))
    a.send(b_id, old, b"astray")
    assert (await drain(a), await drain(b)) == ([Unreachable(b_id)] * 2, [Unreachable(a_id)])
    a.send(b_id, b.addresses, b"found")
    assert await drain(b) == [Received(a_id, b"found")]
