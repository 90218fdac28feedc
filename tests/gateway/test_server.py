import json
import socket

import httpx2
import pytest
import trio
import trio.testing
from starlette.responses import Response

from parcelmesh.cache.errors import ParcelmeshError
from parcelmesh.gateway import server
from parcelmesh.gateway.server import PortInUseError, open_gateway

HOST = "127.0.0.1"
HANG_SECONDS = 10  # turns a hang into a failure
REQUEST = b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n"

hello = Response(b"hello")


async def get(port):
    async with httpx2.AsyncClient(trust_env=False) as client:
        return await client.get(f"http://{HOST}:{port}/")


class Flood:
    """An application whose reply is larger than any socket's buffers."""

    def __init__(self):
        self.returned = trio.Event()

    async def __call__(self, scope, receive, send):
        try:
            await Response(bytes(32 << 20))(scope, receive, send)
        finally:
            self.returned.set()


async def test_port_is_free_again_after_the_block():
    async with open_gateway(hello, "localhost", 0) as port:
        assert (await get(port)).text == "hello"
    async with open_gateway(hello, HOST, port) as again:
        assert again == port
        assert (await get(port)).text == "hello"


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
    flood = Flood()
    with trio.fail_after(HANG_SECONDS):
        async with open_gateway(flood, HOST, 0) as port:
            client = await trio.open_tcp_stream(HOST, port)
            await client.send_all(REQUEST)
            assert await client.receive_some(12) == b"HTTP/1.1 200"
            await trio.testing.wait_all_tasks_blocked()
            assert not flood.returned.is_set()
    await client.aclose()


async def test_client_that_stops_reading_is_dropped(monkeypatch):
    monkeypatch.setattr(server, "MAX_STALL_SECONDS", 0.05)
    flood = Flood()
    with trio.fail_after(HANG_SECONDS):
        async with (
            open_gateway(flood, HOST, 0) as port,
            await trio.open_tcp_stream(HOST, port) as client,
        ):
            await client.send_all(REQUEST)
            await flood.returned.wait()
            assert sum([len(chunk) async for chunk in client]) < 32 << 20


async def test_failure_inside_the_http_server_ends_one_connection(monkeypatch, caplog):
    async def fail(self):
        raise RuntimeError("a fault in the protocol code")

    async with open_gateway(hello, HOST, 0) as port:
        with monkeypatch.context() as patch:
            patch.setattr(server.TCPServer, "run", fail)
            with pytest.raises(httpx2.TransportError):
                await get(port)
        assert (await get(port)).text == "hello"
    assert "a fault in the protocol code" in caplog.text


async def test_bytes_that_are_not_http_get_a_400():
    async with open_gateway(hello, HOST, 0) as port:
        async with await trio.open_tcp_stream(HOST, port) as client:
            await client.send_all(b"\x16\x03\x01 not HTTP\r\n\r\n")
            assert await client.receive_some(12) == b"HTTP/1.1 400"
        assert (await get(port)).text == "hello"


async def test_connections_past_the_limit_are_refused_until_one_closes(monkeypatch):
    monkeypatch.setattr(server, "MAX_CONNECTIONS", 1)
    with trio.fail_after(HANG_SECONDS):
        async with open_gateway(hello, HOST, 0) as port:
            async with await trio.open_tcp_stream(HOST, port) as first:
                await first.send_all(REQUEST)
                await first.receive_some()
                refusal = await get(port)
            assert refusal.status_code == 503
            assert "connections open" in json.loads(refusal.text)["description"]
            while (reply := await get(port)).status_code == 503:
                pass
            assert reply.text == "hello"
