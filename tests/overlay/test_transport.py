"""The contract of `Transport`, on the virtual network and on TLS over loopback."""

import random

import pytest
import trio

from parcelmesh.overlay.transport.interface import (
    MAX_MESSAGE_BYTES,
    DialError,
    Received,
    StrangerError,
    Unreachable,
)
from support.transports import LoopbackPeers, VirtualPeers, next_event


@pytest.fixture(params=[VirtualPeers, LoopbackPeers])
async def peers(request, nursery):
    return request.param(nursery)


async def test_a_message_names_its_sender_and_the_reply_needs_no_address(peers):
    a, b = await peers.start(1), await peers.start(2)
    a.tell(b, b"question")
    assert await next_event(b) == Received(a.id, b"question")
    b.transport.send(a.id, (), b"")
    assert await next_event(a) == Received(b.id, b"")


async def test_a_peer_can_reach_itself(peers):
    a = await peers.start(1)
    assert await a.transport.dial(a.address) == a.id
    a.tell(a, b"note")
    assert await next_event(a) == Received(a.id, b"note")


async def test_each_lane_keeps_its_order_whatever_the_sizes(peers):
    a, b = await peers.start(1), await peers.start(2)
    rng = random.Random(1)
    sizes = [0, 1, 900, 65_534, 65_535, 65_536, 200_000]
    sent = [bytes([rng.randrange(2)]) + rng.randbytes(rng.choice(sizes)) for _ in range(80)]
    for payload in sent:
        a.tell(b, payload, bulk=payload[0] == 1)
    heard = [(await next_event(b)).payload for _ in sent]
    assert sorted(heard, key=lambda one: one[0]) == sorted(sent, key=lambda one: one[0])


async def test_an_ordinary_message_overtakes_a_bulk_one_under_way(peers):
    a, b = await peers.start(1), await peers.start(2)
    large = random.Random(1).randbytes(8 << 20)
    a.tell(b, b"first", bulk=True)
    a.tell(b, large, bulk=True)
    assert await next_event(b) == Received(a.id, b"first")
    a.tell(b, b"urgent")
    assert await next_event(b) == Received(a.id, b"urgent")
    assert await next_event(b) == Received(a.id, large)


async def test_a_message_that_is_too_large_is_dropped_alone(peers):
    a, b = await peers.start(1), await peers.start(2)
    a.tell(b, bytes(MAX_MESSAGE_BYTES + 1))
    a.tell(b, b"small")
    assert await next_event(b) == Received(a.id, b"small")


async def test_simultaneous_dials_lose_and_reorder_nothing(peers):
    a, b = await peers.start(1), await peers.start(2)

    async def talk(one, other):
        for number in range(50):
            one.tell(other, bytes([number]))
            await trio.lowlevel.checkpoint()
        for number in range(50):
            assert await next_event(one) == Received(other.id, bytes([number]))

    async with trio.open_nursery() as nursery:
        for one, other in [(a, b), (b, a)]:
            nursery.start_soon(one.transport.dial, other.address)
            nursery.start_soon(talk, one, other)


async def test_a_dial_says_who_listens_and_leaves_a_link(peers):
    a, b = await peers.start(1), await peers.start(2)
    assert [await a.transport.dial(b.address) for _ in range(3)] == [b.id] * 3
    a.transport.send(b.id, (), b"hello")
    assert await next_event(b) == Received(a.id, b"hello")


async def test_a_dial_tells_a_stranger_from_nobody(peers):
    a, stranger = await peers.start(1), await peers.start(2, secret="other")
    with pytest.raises(StrangerError, match="another invite"):
        await a.transport.dial(stranger.address)
    await peers.crash(stranger)
    with pytest.raises(DialError, match=str(stranger.address)) as caught:
        await a.transport.dial(stranger.address)
    assert caught.type is DialError


async def test_a_stranger_cannot_send(peers):
    a, b, stranger = await peers.start(1), await peers.start(2), await peers.start(3, secret="x")
    stranger.tell(a, b"let me in")
    assert await next_event(stranger) == Unreachable(a.id)
    b.tell(a, b"member")
    assert await next_event(a) == Received(b.id, b"member")


async def test_only_the_peer_meant_gets_the_message(peers):
    a, b, bystander, gone = [await peers.start(number) for number in range(4)]
    await peers.crash(gone)
    for wrong in ([], [gone.address], [bystander.address]):
        a.transport.send(b.id, wrong, b"lost")
        assert await next_event(a) == Unreachable(b.id)
    a.transport.send(b.id, [gone.address, bystander.address, b.address], b"found")
    assert await next_event(b) == Received(a.id, b"found")
    a.tell(bystander, b"yours")
    assert await next_event(bystander) == Received(a.id, b"yours")


@pytest.mark.parametrize("moves", [False, True])
async def test_a_crash_is_reported_and_the_restarted_peer_is_reached(peers, moves):
    a, b = await peers.start(1), await peers.start(2)
    a.tell(b, b"before")
    await next_event(b)
    await peers.crash(b)
    assert await next_event(a) == Unreachable(b.id)
    b.tell(a, b"from the grave")
    b = await peers.start(2, address=peers.fresh_address() if moves else b.address)
    a.tell(b, b"after")
    assert await next_event(b) == Received(a.id, b"after")
    b.tell(a, b"back")
    assert await next_event(a) == Received(b.id, b"back")


@pytest.mark.parametrize("linked", [False, True])
async def test_a_goodbye_arrives_before_the_link_ends(peers, linked):
    a, b = await peers.start(1), await peers.start(2)
    if linked:
        await a.transport.dial(b.address)
    a.tell(b, b"goodbye")
    await peers.stop(a)
    assert await next_event(b) == Received(a.id, b"goodbye")
    assert await next_event(b) == Unreachable(a.id)
