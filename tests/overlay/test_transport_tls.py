"""What only real sockets do: stalls, junk, limits and ports. Everything is on loopback."""

import contextlib
import functools
import itertools
import random

import ifaddr
import pytest
import trio
import trio.testing

from parcelmesh.cache.errors import ParcelmeshError
from parcelmesh.overlay.transport import limits, listening
from parcelmesh.overlay.transport.frames import Kind, frame
from parcelmesh.overlay.transport.interface import Address, DialError, Received, Unreachable
from support.transports import HANG_S, LoopbackPeers, contexts, identity, next_event

PING, CLOSE = frame(Kind.PING), frame(Kind.CLOSE)
MEMBER = identity(9).id  # played by the test, frame by frame


@pytest.fixture
async def peers(nursery):
    return LoopbackPeers(nursery)


@pytest.fixture
def set_limits(monkeypatch):
    def change(**values):
        for name, value in values.items():
            monkeypatch.setattr(limits, name, value)

    return change


@contextlib.asynccontextmanager
async def member_link(endpoint):
    with trio.fail_after(HANG_S):
        async with await trio.open_tcp_stream(*endpoint.address) as socket:
            stream = trio.SSLStream(socket, contexts(9).client, https_compatible=True)
            await stream.send_all(PING + frame(Kind.ORDINARY_END, b"here"))
            assert await next_event(endpoint) == Received(MEMBER, b"here")
            yield stream


async def serve(nursery, handler):
    async def forgiving(stream):
        with contextlib.suppress(trio.BrokenResourceError):
            await handler(stream)
        await trio.sleep_forever()

    listen = functools.partial(trio.serve_tcp, forgiving, 0, host="127.0.0.1")
    [listener] = await nursery.start(listen)
    return Address(*listener.socket.getsockname())


async def say_nothing(stream):
    pass


async def speak_http(stream):
    await stream.send_all(b"HTTP/1.1 400 Bad Request\r\n\r\n")


async def speak_version_2(stream):
    await trio.SSLStream(stream, contexts(9).server, server_side=True).send_all(b"\2" + PING[1:])


@pytest.mark.parametrize(
    ("handler", "words"),
    [(speak_http, "not that of its gateway"), (speak_version_2, "another version")],
)
async def test_a_dial_explains_what_answered(peers, nursery, handler, words):
    a = await peers.start(1)
    with pytest.raises(DialError, match=words):
        await a.transport.dial(await serve(nursery, handler))


async def test_another_kind_of_tls_server_is_not_called_a_stranger(peers, monkeypatch):
    a = await peers.start(1)
    monkeypatch.setattr("parcelmesh.bootstrap.meeting.authority._AUTHORITY_NAME", "some web server")
    server = await peers.start(2, secret="other")
    with pytest.raises(DialError, match="did not answer as a peer"):
        await a.transport.dial(server.address)


async def test_a_dial_gives_up_on_silence(peers, nursery, set_limits):
    set_limits(HANDSHAKE_TIMEOUT_S=0.05)
    a = await peers.start(1)
    with pytest.raises(DialError, match="firewall"):
        await a.transport.dial(await serve(nursery, say_nothing))


async def test_a_silent_address_delays_neither_the_next_one_nor_news_of_a_move(
    peers, nursery, set_limits
):
    set_limits(HANDSHAKE_TIMEOUT_S=3600)
    a, b, c = [await peers.start(number) for number in range(3)]
    silent = await serve(nursery, say_nothing)
    a.transport.send(b.id, [silent, b.address], b"second address")
    assert await next_event(b) == Received(a.id, b"second address")
    a.transport.send(c.id, [silent], b"before the news")
    a.tell(c, b"after")
    assert [(await next_event(c)).payload for _ in range(2)] == [b"before the news", b"after"]


async def test_silent_and_garbled_callers_do_not_keep_a_member_out(peers, set_limits):
    set_limits(MAX_INCOMING_HANDSHAKES=2, HANDSHAKE_TIMEOUT_S=3600)
    a, b = await peers.start(1), await peers.start(2)
    async with contextlib.AsyncExitStack() as stack:
        callers = [await trio.open_tcp_stream(*a.address) for _ in range(5)]
        for caller in callers:
            await stack.enter_async_context(caller)
        await callers[-1].send_all(b"GET / HTTP/1.1\r\n\r\n")
        b.tell(a, b"member")
        assert await next_event(a) == Received(b.id, b"member")
        with trio.fail_after(HANG_S):
            assert [await caller.receive_some() for caller in callers[:3]] == [b""] * 3


@pytest.mark.parametrize("junk", [b"\1\3\xff\xff\xff\xff", frame(Kind.ORDINARY_END, b"cut")[:-1]])
async def test_a_bad_or_cut_frame_ends_its_link_alone(peers, junk):
    a, b = await peers.start(1), await peers.start(2)
    await b.transport.dial(a.address)
    async with member_link(a) as stream:
        await stream.send_all(junk)
    assert await next_event(a) == Unreachable(MEMBER)
    b.transport.send(a.id, (), b"unharmed")
    assert await next_event(a) == Received(b.id, b"unharmed")


async def test_a_silent_link_breaks(peers, mock_clock):
    a = await peers.start(1)
    async with member_link(a):
        await trio.testing.wait_all_tasks_blocked()
        mock_clock.jump(limits.STALL_TIMEOUT_S)
        assert await next_event(a) == Unreachable(MEMBER)


async def test_a_link_breaks_if_the_peer_pings_but_does_not_read(peers, nursery, set_limits):
    async def keep_pinging(stream):
        with contextlib.suppress(trio.BrokenResourceError, trio.ClosedResourceError):
            while True:
                await stream.send_all(PING)
                await trio.sleep(0.02)

    set_limits(STALL_TIMEOUT_S=0.3)
    a = await peers.start(1)
    async with member_link(a) as stream:
        nursery.start_soon(keep_pinging, stream)
        a.transport.send(MEMBER, (), bytes(64 << 20))
        assert await next_event(a) == Unreachable(MEMBER)


@pytest.mark.parametrize("sign", ["it calls again", "its address changes"])
async def test_a_dead_link_yields_on_a_sign_that_the_peer_moved(peers, set_limits, sign):
    set_limits(STALL_TIMEOUT_S=3600, DOUBT_TIMEOUT_S=0)
    a = await peers.start(1)
    async with member_link(a):
        moved = await peers.start(9)
        if sign == "it calls again":
            await moved.transport.dial(a.address)
        else:
            a.transport.send(MEMBER, [Address("localhost", moved.address.port)], b"lost")
        assert await next_event(a) == Unreachable(MEMBER)
        a.tell(moved, b"found")
        assert await next_event(moved) == Received(a.id, b"found")


@pytest.mark.parametrize("mover", ["this peer", "the other"])
async def test_a_link_ends_with_either_address_and_its_queue_takes_the_next(
    peers, set_limits, monkeypatch, mover
):
    set_limits(STALL_TIMEOUT_S=3600, DOUBT_TIMEOUT_S=3600, QUIET_S=3600, INTERFACES_MAX_AGE_S=-1)
    a, same_member = await peers.start(1), await peers.start(9)
    address = same_member.address
    async with member_link(a) as stream:
        a.transport.send(MEMBER, [address], b"before")
        while b"before" not in await stream.receive_some():
            pass
        if mover == "this peer":
            monkeypatch.setattr(listening, "_hosts", lambda bound: ["127.0.0.2"])
        else:
            address = Address("localhost", address.port)
        a.transport.send(MEMBER, [address], b"after")
        assert await next_event(a) == Unreachable(MEMBER)
        assert await next_event(same_member) == Received(a.id, b"after")


async def test_a_silent_link_yields_if_the_peer_answers_a_new_call(peers, set_limits):
    set_limits(STALL_TIMEOUT_S=3600, DOUBT_TIMEOUT_S=0, QUIET_S=0.05)
    a, same_member = await peers.start(1), await peers.start(9)
    async with member_link(a):
        a.tell(same_member, b"lost on the silent link")
        assert await next_event(a) == Unreachable(MEMBER)
        a.tell(same_member, b"found")
        assert await next_event(same_member) == Received(a.id, b"found")


async def test_a_silent_link_stays_if_a_new_call_fares_no_better(peers, nursery, set_limits):
    set_limits(STALL_TIMEOUT_S=3600, DOUBT_TIMEOUT_S=0, QUIET_S=0.01, PING_INTERVAL_S=0.01)
    calls = trio.Semaphore(0)

    async def hang_up(stream):
        calls.release()
        await stream.aclose()

    a = await peers.start(1)
    async with member_link(a) as stream:
        a.transport.send(MEMBER, [await serve(nursery, hang_up)], b"hello")
        for _ in range(2):
            await calls.acquire()
        await stream.send_all(frame(Kind.ORDINARY_END, b"only paused"))
        assert await next_event(a) == Received(MEMBER, b"only paused")


async def test_full_queues_cost_the_stalled_peer_its_link_and_the_others_nothing(peers, set_limits):
    set_limits(MAX_QUEUED_BYTES=34 << 20, STALL_TIMEOUT_S=3600)
    a, b = await peers.start(1), await peers.start(2)
    async with member_link(a) as stalled:
        a.transport.send(MEMBER, (), bytes(32 << 20), bulk=True)
        for _ in range(3):  # what has been sent takes no room
            a.tell(b, bytes(1 << 20))
            assert await next_event(b) == Received(a.id, bytes(1 << 20))
        await stalled.send_all(frame(Kind.ORDINARY_END, b"still linked"))
        assert await next_event(a) == Received(MEMBER, b"still linked")
        for _ in range(3):
            a.tell(b, bytes(1 << 20))
        assert await next_event(a) == Unreachable(MEMBER)
        for _ in range(3):
            assert await next_event(b) == Received(a.id, bytes(1 << 20))


async def test_queues_for_peers_that_never_answer_are_bounded_together(peers, nursery, set_limits):
    set_limits(MAX_QUEUED_BYTES=2500, HANDSHAKE_TIMEOUT_S=3600)
    a, silent = await peers.start(1), await serve(nursery, say_nothing)
    late = [await peers.start(number) for number in range(2, 6)]
    for one in late:
        a.transport.send(one.id, [silent], bytes(1000))
    for one in late:
        a.tell(one, b"!")
    assert [len((await next_event(one)).payload) for one in late] == [1, 1, 1000, 1000]


async def test_a_quiet_link_pings_and_then_retires_without_alarm(peers, set_limits):
    set_limits(PING_INTERVAL_S=0.01, IDLE_TIMEOUT_S=0.3)
    a, b = await peers.start(1), await peers.start(2)
    async with member_link(a) as stream:
        heard = b""
        while not heard.endswith(CLOSE):
            heard += await stream.receive_some()
        assert heard.startswith(PING * 2)
        await stream.send_all(frame(Kind.ORDINARY_END, b"last words") + CLOSE)
        assert await stream.receive_some() == b""
    assert await next_event(a) == Received(MEMBER, b"last words")
    b.tell(a, b"no Unreachable before this")
    assert await next_event(a) == Received(b.id, b"no Unreachable before this")


async def test_heartbeats_that_are_a_little_late_need_no_pings(peers, mock_clock):
    a = await peers.start(1)
    async with member_link(a) as stream:

        async def heard_up_to(payload):
            a.transport.send(MEMBER, (), payload)
            heard = b""
            while not heard.endswith(payload):
                heard += await stream.receive_some()
            await trio.testing.wait_all_tasks_blocked()
            return heard

        await heard_up_to(b"first")
        for seconds, pings in [(1.1, b""), (1.1, b""), (1.3, PING)]:
            mock_clock.jump(seconds)
            await trio.testing.wait_all_tasks_blocked()
            assert await heard_up_to(b"beat") == pings + frame(Kind.ORDINARY_END, b"beat")


async def test_the_least_recently_used_link_makes_room(peers, set_limits):
    set_limits(KEPT_LINKS=1, IDLE_TIMEOUT_S=3600)
    a, b = await peers.start(1), await peers.start(2)
    async with member_link(a) as stream:
        await b.transport.dial(a.address)
        heard = b""
        while not heard.endswith(CLOSE):
            heard += await stream.receive_some()
        assert heard.replace(PING, b"") == CLOSE


async def test_a_link_past_the_limit_is_refused(peers, set_limits):
    set_limits(MAX_LINKS=1)
    a, b = await peers.start(1), await peers.start(2)
    async with member_link(a):
        with pytest.raises(DialError, match="no room"):
            await a.transport.dial(b.address)
        b.tell(a, b"refused")
        assert await next_event(b) == Unreachable(a.id)


@pytest.mark.parametrize("seed", range(3))
async def test_links_that_keep_retiring_lose_and_reorder_nothing(peers, set_limits, seed):
    set_limits(KEPT_LINKS=2, MAX_FRAME_BYTES=1024)
    rng, count = random.Random(seed), 30
    everyone = [await peers.start(number) for number in range(4)]
    script = [rng.randbytes(rng.choice([8, 20_000])) for _ in range(count)]

    async def talk(one, other):
        for payload in script:
            one.tell(other, payload)
            await trio.sleep(rng.random() / 100)

    async def listen(one):
        heard = {other.id: [] for other in everyone if other is not one}
        for _ in range(count * len(heard)):
            event = await next_event(one)
            heard[event.sender].append(event.payload)
        assert list(heard.values()) == [script] * len(heard)

    async with trio.open_nursery() as nursery:
        for one, other in itertools.permutations(everyone, 2):
            nursery.start_soon(talk, one, other)
        for one in everyone:
            nursery.start_soon(listen, one)


async def test_leaving_does_not_wait_for_ever_on_a_peer_that_does_not_read(peers, set_limits):
    set_limits(FLUSH_TIMEOUT_S=0.05, STALL_TIMEOUT_S=3600)
    a = await peers.start(1)
    async with member_link(a):
        a.transport.send(MEMBER, (), bytes(64 << 20))
        await peers.stop(a)
    assert (await peers.start(1, a.address)).address == a.address


async def test_a_port_in_use_names_the_remedy(peers):
    a = await peers.start(1)
    with pytest.raises(ParcelmeshError, match=f"Port {a.address.port} is in use.*--listen"):
        await peers.start(2, a.address)


def test_a_wildcard_stands_for_the_interfaces_with_loopback_last(monkeypatch):
    ips = ["127.0.0.1", ("::1", 0, 0), "169.254.0.9", ("fe80::1", 0, 2), "192.0.2.7"]
    adapter = ifaddr.Adapter("eth0", "eth0", [ifaddr.IP(ip, 8, "eth0") for ip in ips])
    monkeypatch.setattr(ifaddr, "get_adapters", lambda: [adapter, adapter])
    assert listening._hosts("0.0.0.0") == ["192.0.2.7", "169.254.0.9", "127.0.0.1"]
    assert listening._hosts("::") == ["::1"]


async def test_a_burst_is_received_in_few_turns_and_others_still_get_some(peers, nursery):
    a, count, turns = await peers.start(1), 8 * limits.EVENTS_PER_TURN, 0

    async def keep_busy():
        nonlocal turns
        while True:
            await trio.lowlevel.checkpoint()
            turns += 1

    async with member_link(a) as stream:
        await stream.send_all(frame(Kind.ORDINARY_END, b"x") * count)  # one record of TLS
        await next_event(a)
        nursery.start_soon(keep_busy)
        for _ in range(count - 1):
            assert await next_event(a) == Received(MEMBER, b"x")
        assert 4 <= turns <= 16
