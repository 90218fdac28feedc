"""Listening, and the limits that connections share."""

import socket
from contextlib import ExitStack

import pytest
import trio
import trio.testing
from starlette.responses import Response

from parcelmesh.cache.errors import ParcelmeshError
from parcelmesh.gateway.http import limits, server
from parcelmesh.gateway.http.connection import Connection, Crowd
from parcelmesh.gateway.http.server import PortInUseError, open_gateway
from support.raw_http import HOST, connected, echo, request, serving

FLOOD_BYTES = 16 << 20  # more than any socket's buffers

hello = Response(b"hello")


@pytest.fixture(autouse=True)
def _prompt_inspection(monkeypatch):
    monkeypatch.setattr(server, "INSPECT_EVERY_SECONDS", 0.01)


async def get(port, path="/"):
    async with connected(port) as client:
        return await client.ask(request(path))


class Chores:
    """`/flood` has a large reply, and `/wait` none until it is released."""

    def __init__(self):
        self.running = 0
        self.release = trio.Event()

    async def __call__(self, scope, receive, send):
        self.running += 1
        try:
            if scope["path"] == "/wait":
                await self.release.wait()
            app = Response(bytes(FLOOD_BYTES)) if scope["path"] == "/flood" else echo
            await app(scope, receive, send)
        finally:
            self.running -= 1

    async def until_running(self, count):
        while self.running != count:  # noqa: ASYNC110
            await trio.sleep(0.002)


async def test_port_is_free_again_after_the_block():
    async with open_gateway(hello, "localhost", 0) as port:
        assert (await get(port)).body == b"hello"
    async with open_gateway(hello, HOST, port) as again:
        assert again == port
        assert (await get(port)).body == b"hello"


async def test_port_in_use_names_the_port_and_the_remedy():
    with socket.create_server((HOST, 0)) as holder:
        port = holder.getsockname()[1]
        with pytest.raises(PortInUseError, match=f"Port {port} .*--port"):
            async with open_gateway(hello, HOST, port):
                pass


@pytest.mark.parametrize("port", [-1, 70000])
async def test_impossible_port_is_an_expected_failure(port):
    with pytest.raises(ParcelmeshError, match="cannot listen"):
        async with open_gateway(hello, HOST, port):
            pass


async def test_client_that_stops_reading_does_not_hold_up_shutdown():
    chores = Chores()
    with trio.socket.socket() as client:
        async with serving(chores) as port:
            await client.connect((HOST, port))
            await client.send(request("/flood"))
            await chores.until_running(1)
        assert chores.running == 0


async def test_client_that_stops_reading_is_dropped(monkeypatch):
    monkeypatch.setattr(limits, "MAX_STALL_SECONDS", 0.05)
    chores = Chores()
    async with serving(chores) as port, connected(port) as client:
        await client.send(request("/flood"))
        await client.stream.receive_some(1)
        await chores.until_running(0)
        assert len(await client.rest()) < FLOOD_BYTES


@pytest.mark.parametrize(
    ("limit", "start"),
    [
        ("MAX_HEAD_SECONDS", b"GET /"),
        ("MAX_BODY_SECONDS", request("/", "POST", "Content-Length: 99999")),
    ],
)
async def test_trickle_does_not_put_off_the_deadline(monkeypatch, limit, start):
    monkeypatch.setattr(limits, limit, 0.05)
    async with serving(echo) as port, connected(port) as client:
        await client.send(start)
        while not client.has_news():
            await client.send(b"a")
            await trio.sleep(0.005)
        assert (await client.reply()).status == 408


async def test_idle_connection_is_closed_without_a_reply(monkeypatch):
    monkeypatch.setattr(limits, "MAX_HEAD_SECONDS", 0.2)
    async with serving(echo) as port, connected(port) as client:
        assert (await client.ask(request())).status == 200
        assert await client.rest() == b""


async def test_work_ends_when_its_client_leaves():
    chores = Chores()
    async with serving(chores) as port:
        async with connected(port) as client:
            await client.send(request("/wait"))
            await chores.until_running(1)
            await client.send(request("/next"))
        await chores.until_running(0)
        assert not chores.release.is_set()


@pytest.mark.parametrize("habit", [b"", b"GET /slow", request(), request("/flood")])
async def test_connection_that_waited_longest_makes_way(monkeypatch, habit):
    monkeypatch.setattr(limits, "MAX_CONNECTIONS", 3)
    chores = Chores()
    async with serving(chores) as port, connected(port) as busy:
        await busy.send(request("/wait"))
        await chores.until_running(1)
        async with connected(port) as oldest:
            await oldest.send(habit)
            await trio.testing.wait_all_tasks_blocked(0.005)
            async with connected(port) as newer:
                assert (await get(port)).status == 200
                assert len(await oldest.rest()) < FLOOD_BYTES
                assert (await newer.ask(request())).status == 200
        chores.release.set()
        assert (await busy.reply()).status == 200


async def test_connection_whose_next_request_has_just_come_does_not_make_way():
    crowd, connections, clients = Crowd(), [], []
    with ExitStack() as sockets:
        async with trio.open_nursery() as nursery:
            listener = sockets.enter_context(socket.create_server((HOST, 0)))
            for first_words in (request(), b"GET /slow"):
                clients.append(sockets.enter_context(socket.socket()))
                clients[-1].connect(listener.getsockname())
                clients[-1].sendall(first_words)
                accepted, address = listener.accept()
                sockets.enter_context(accepted).setblocking(False)
                connections.append(Connection(accepted, address, echo, crowd))
                crowd.connections[connections[-1]] = None
                nursery.start_soon(connections[-1].serve)
                await trio.testing.wait_all_tasks_blocked(0.005)
            clients[0].sendall(request())
            crowd.shed_one()
            assert [*crowd.connections] == connections[:1]
            nursery.cancel_scope.cancel()


async def test_work_past_the_limit_is_refused_but_status_answers(monkeypatch):
    monkeypatch.setattr(limits, "MAX_REQUESTS", 1)
    chores = Chores()
    async with serving(chores) as port, connected(port) as stalled, connected(port) as busy:
        await stalled.send(request("/flood"))
        await chores.until_running(1)
        await busy.send(request("/wait"))
        await chores.until_running(2)
        refusal = await get(port)
        assert (refusal.status, refusal.headers["retry-after"]) == (503, "5")
        for path in ("/status", "/health", "/metrics"):
            assert (await get(port, path)).status == 200
        chores.release.set()
        assert (await busy.reply()).status == 200
        assert (await get(port)).status == 200


async def test_stalled_body_gives_up_its_turn(monkeypatch):
    monkeypatch.setattr(limits, "MAX_REQUESTS", 1)
    monkeypatch.setattr(limits, "PATIENCE_SECONDS", 1000)
    chores = Chores()
    async with serving(chores) as port, connected(port) as stalled:
        await stalled.send(request("/", "POST", "Content-Length: 9"))
        await chores.until_running(1)
        assert (await get(port)).status == 503
        monkeypatch.setattr(limits, "PATIENCE_SECONDS", 0)
        assert (await get(port)).status == 200
        assert (await stalled.reply()).status == 503


async def test_unread_replies_share_a_limit_and_the_silent_lose_theirs(monkeypatch):
    monkeypatch.setattr(limits, "MAX_HELD_BYTES", FLOOD_BYTES // 2)
    monkeypatch.setattr(limits, "PATIENCE_SECONDS", 1000)
    chores = Chores()
    async with serving(chores) as port, connected(port) as stalled:
        await stalled.send(request("/flood"))
        await chores.until_running(1)
        assert (await get(port, "/flood")).status == 503
        assert (await get(port, "/?" + "a" * 300_000)).status == 503
        assert (await get(port)).status == 200
        monkeypatch.setattr(limits, "PATIENCE_SECONDS", 0)
        assert len((await get(port, "/flood")).body) == FLOOD_BYTES
        assert len(await stalled.rest()) < FLOOD_BYTES


async def test_client_that_pipelines_takes_turns_with_others():
    paths = []

    async def app(scope, receive, send):
        paths.append(scope["path"])
        await hello(scope, receive, send)

    async with serving(app) as port, connected(port) as greedy, connected(port) as modest:
        await greedy.send(request("/greedy") * 200)
        await modest.ask(request("/modest"))
    assert paths.index("/modest") < 20


async def test_other_tasks_run_between_requests_that_arrive_together():
    events = []

    async def app(scope, receive, send):
        events.append("request")
        await hello(scope, receive, send)

    async def beat():
        while True:
            events.append("beat")
            await trio.lowlevel.checkpoint()

    async with open_gateway(app, HOST, 0) as port, trio.open_nursery() as nursery:
        with ExitStack() as stack:
            clients = [
                stack.enter_context(socket.create_connection((HOST, port))) for _ in range(9)
            ]
            for client in clients:
                client.sendall(request("/"))
            nursery.start_soon(beat)
            while events.count("request") < len(clients):  # noqa: ASYNC110
                await trio.sleep(0.002)
        nursery.cancel_scope.cancel()
    # Two rounds' requests can meet, since the order within a round is random.
    assert "request" * 3 not in "".join(events)
