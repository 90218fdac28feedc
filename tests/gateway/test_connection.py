"""HTTP/1.1 as one connection speaks it."""

import json
from email.utils import parsedate_to_datetime

import h11
import pytest
import trio
from starlette.responses import Response, StreamingResponse

from parcelmesh.gateway.http import limits
from support.raw_http import connected, echo, request, serving

CHUNKED = "Transfer-Encoding: chunked"
CHUNKS = b"2;note=1\r\nab\r\n4\r\n\r\n\r\n\r\n0\r\nTrailer: x\r\n\r\n"
UPGRADE = ("Connection: Upgrade", "Upgrade: h2c")
REFUSED = {
    "not HTTP": (b"\x16\x03\x01 hello", 400),
    "HTTP/2": (b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", 400),
    "version": (request(version="2.0"), 400),
    "bare line feeds": (b"GET / HTTP/1.1\nHost: a\n\n", 400),
    "no host": (request(host=None), 400),
    "two hosts": (request("/", "GET", "Host: other"), 400),
    "folded": (request("/", "GET", "A: b", " c"), 400),
    "space before colon": (request("/", "POST", "Content-Length : 0"), 400),
    "tunnel": (request("localhost:80", "CONNECT"), 400),
    "unescaped": (request("/é"), 400),
    "both framings": (request("/", "POST", "Content-Length: 5", CHUNKED), 400),
    "both, upgrading": (request("/", "POST", *UPGRADE, CHUNKED, "Content-Length: 5"), 400),
    "two lengths": (request("/", "POST", "Content-Length: 1", "Content-Length: 2"), 400),
    "signed length": (request("/", "POST", "Content-Length: +1"), 400),
    "other coding": (request("/", "POST", "Transfer-Encoding: gzip, chunked"), 400),
    "old chunks": (request("/", "POST", CHUNKED, version="1.0"), 400),
    "bad chunk": (request("/", "POST", CHUNKED, body=b"1\r\nab\r\n"), 400),
    "long body": (request("/", "POST", f"Content-Length: {1 << 40}"), 413),
    "long target": (b"GET /" + b"a" * limits.MAX_TARGET_BYTES, 414),
    "long path": (request("/" + "a" * limits.MAX_PATH_BYTES), 414),
    "bare percents": (request("/?a=%" + "%" * limits.MAX_BARE_PERCENTS), 414),
    "many parameters": (request("/?" + "a&" * limits.MAX_PARAMETERS), 414),
    "compressed": (request("/", "POST", "Content-Length: 1", "Content-Encoding: gzip"), 415),
    "long header": (b"GET / HTTP/1.1\r\nA: " + b"a" * limits.MAX_HEADER_BYTES, 431),
    "many headers": (request("/", "GET", *["A: b"] * limits.MAX_HEADERS), 431),
    "only blank lines": (b"\r\n" * limits.MAX_HEADER_BYTES, 431),
}


@pytest.mark.parametrize("case", REFUSED)
async def test_refusal_gives_its_reason_and_closes(case):
    sent, status = REFUSED[case]
    async with serving(echo) as port, connected(port) as client:
        reply = await client.ask(sent)
        assert (reply.status, reply.headers["connection"]) == (status, "close")
        assert "; " in json.loads(reply.body)["description"]
        assert await client.rest() == b""


async def test_endless_chunk_extension_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "MAX_SENT_BODY_BYTES", 1000)
    async with serving(echo) as port, connected(port) as client:
        reply = await client.ask(request("/", "POST", CHUNKED, body=b"1;" + b"a" * 2000))
        assert reply.status == 413


async def test_pipelined_requests_are_answered_in_order():
    exchanges = [
        (request("/a"), b"/a "),
        (request("/b", "POST", "Content-Length: 003", body=b"GET"), b"/b GET"),
        (request("/c", "POST", CHUNKED, body=CHUNKS), b"/c ab\r\n\r\n"),
        (request("/d", "POST", *UPGRADE, "Content-Length: 1", body=b"x"), b"/d x"),
        (request("/e", "POST", *UPGRADE, CHUNKED, body=CHUNKS), b"/e ab\r\n\r\n"),
        (b"\r\n" + request("http://localhost:1/f?g"), b"/f "),
        (request("/g", "GET", "Connection: keep-alive", version="1.0", host=None), b"/g "),
        (request("/h", "GET", "Connection: close"), b"/h "),
    ]
    async with serving(echo) as port, connected(port) as client:
        await client.send(b"".join(sent for sent, _ in exchanges) + request("/unheard"))
        for _, body in exchanges:
            assert (await client.reply()).body == body
        assert await client.rest() == b""


async def test_head_has_the_length_and_date_but_no_body():
    async with serving(echo) as port, connected(port) as client:
        reply = await client.ask(request("/abc", "HEAD"))
        assert reply.headers["content-length"] == "5"
        assert parsedate_to_datetime(reply.headers["date"]).tzname() == "UTC"
        assert (await client.ask(request("/d", version="1.0"))).body == b"/d "
        assert await client.rest() == b""


async def test_body_is_invited_only_by_an_application_that_reads_it():
    asking = request("/", "POST", "Expect: 100-Continue", "Content-Length: 2")
    async with serving(echo) as port, connected(port) as client:
        assert (await client.ask(asking)).status == 100
        assert (await client.ask(b"ab")).body == b"/ ab"
    async with serving(Response(status_code=401)) as port, connected(port) as client:
        reply = await client.ask(asking)
        assert (reply.status, reply.headers["connection"]) == (401, "close")


async def test_unread_body_is_never_taken_for_a_request():
    inner = request("/inner")
    async with serving(Response(status_code=204)) as port, connected(port) as client:
        await client.ask(request("/", "POST", f"Content-Length: {len(inner)}", body=inner))
        many = inner * 100_000
        await client.ask(request("/", "POST", f"Content-Length: {len(many)}", body=many))
        assert await client.rest() == b""


@pytest.mark.parametrize(("version", "coding"), [("1.1", "chunked"), ("1.0", None)])
async def test_streamed_reply_starts_before_it_is_whole(version, coding):
    heard = trio.Event()

    async def parts():
        yield b"one"
        await heard.wait()
        yield b""
        yield b"two"

    async with serving(StreamingResponse(parts())) as port, connected(port) as client:
        await client.send(request("/", "GET", "Connection: keep-alive", version=version))
        await client.stream.socket.recv(1, trio.socket.MSG_PEEK)
        heard.set()
        reply = await client.reply()
        assert (reply.body, reply.headers.get("transfer-encoding")) == (b"onetwo", coding)


async def fail(scope, receive, send):
    raise RuntimeError


async def say_nothing(scope, receive, send):
    pass


@pytest.mark.parametrize(
    "app",
    [
        fail,
        say_nothing,
        Response(headers={"Link": "a\r\nSet-Cookie: b"}),
        Response(headers={"Link": "a\rb"}),
        Response(headers={"a b": "c"}),
        Response(b"ab", headers={"Content-Length": "1"}),
        Response(b"ab", headers={"Content-Length": "3"}),
    ],
)
async def test_fault_in_the_application_ends_one_connection(app, caplog):
    async with serving(app) as port:
        for _ in range(2):
            async with connected(port) as client:
                reply = await client.ask(request())
                assert (reply.status, "set-cookie" in reply.headers) == (500, False)
    assert len(caplog.records) == 2


async def test_reply_that_fails_midway_does_not_look_whole():
    async def parts():
        yield b"one"
        raise RuntimeError

    async with serving(StreamingResponse(parts())) as port, connected(port) as client:
        with pytest.raises(h11.RemoteProtocolError, match="incomplete"):
            await client.ask(request())
