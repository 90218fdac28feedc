"""Mangled requests, cut into pieces anywhere."""

import random
from contextlib import suppress

import h11

from parcelmesh.gateway.http.incoming import Incoming
from parcelmesh.gateway.http.limits import RefusalError
from parcelmesh.gateway.http.server import open_gateway
from support.fuzzing import fuzz, mutated_bytes, seeds
from support.raw_http import HOST, connected, echo, request

CHUNKS = b"3;a=b\r\nabc\r\n4\r\n\r\n\r\n\r\n0\r\nA: b\r\n\r\n"
REQUESTS = (
    request("/collections/a%2Fb/items?bbox=1,2,3,4", "GET", "Accept: */*", "Empty:"),
    request("/", "POST", "Content-Length: 5", "Expect: 100-continue", body=b"hello"),
    request("/", "PUT", "Transfer-Encoding: chunked", body=CHUNKS),
    request("/", "PUT", "Connection: upgrade", "Upgrade: h2c", "Content-Length: 2", body=b"ab"),
    request("http://localhost/a", "OPTIONS", "Connection: keep-alive", version="1.0"),
)


def mangled(rng):
    return mutated_bytes(rng, b"".join(rng.choices(REQUESTS, k=rng.randint(1, 3))))


def ours(pieces):
    """The method and body of each request that is accepted."""
    buffer, found = bytearray(), []
    incoming, body = Incoming(buffer), None
    with suppress(RefusalError):
        for piece in pieces:
            buffer += piece
            while body is not None or incoming.read_head():
                body = (body or b"") + incoming.read_body()
                if incoming.has_more_body:
                    break
                found.append((incoming.head.method, body))
                incoming, body = Incoming(buffer), None
    return found


def theirs(data):
    found = []
    with suppress(h11.RemoteProtocolError):
        while data := data.lstrip(b"\r\n"):
            judge, body = h11.Connection(h11.SERVER), b""
            judge.receive_data(data)
            head = event = judge.next_event()
            while not isinstance(event, h11.EndOfMessage):
                if event is h11.NEED_DATA:
                    return found
                body += event.data if isinstance(event, h11.Data) else b""
                event = judge.next_event()
            found.append((head.method.decode(), body))
            data = judge.trailing_data[0]
    return found


def test_requests_end_where_another_parser_ends_them_however_they_arrive():
    def check(rng):
        data = mangled(rng)
        found, step = ours([data]), rng.choice((1, 2, 3, 7, 50))
        assert ours(data[at : at + step] for at in range(0, len(data), step)) == found
        assert all(a == b for a, b in zip(found, theirs(data), strict=False))

    whole = b"".join(REQUESTS)
    assert len(ours([whole])) == len(theirs(whole)) == len(REQUESTS)
    fuzz(check, 400)


async def test_server_survives_whatever_it_is_sent(caplog):
    async with open_gateway(echo, HOST, 0) as port:
        for seed in seeds(60):
            async with connected(port) as client:
                await client.send(mangled(random.Random(seed)))
                await client.stream.send_eof()
                assert b"HTTP/1.1 5" not in await client.rest(), f"The seed was {seed}."
            assert not caplog.records, f"The seed was {seed}."
        async with connected(port) as client:
            assert (await client.ask(request("/still"))).body == b"/still "
