"""A client that sends any bytes, and has h11 judge the replies."""

import select
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass

import h11
import trio
from starlette.requests import Request
from starlette.responses import Response

from parcelmesh.gateway.http.server import open_gateway

HOST = "127.0.0.1"
HANG_SECONDS = 30  # turns a hang into a failure


def request(target="/", method="GET", *headers, body=b"", version="1.1", host="localhost"):
    lines = [f"{method} {target} HTTP/{version}", *([f"Host: {host}"] if host else []), *headers]
    return "\r\n".join([*lines, "", ""]).encode("latin-1") + body


async def echo(scope, receive, send):
    body = await Request(scope, receive).body()
    await Response(scope["raw_path"] + b" " + body)(scope, receive, send)


@dataclass
class Reply:
    status: int
    headers: dict
    body: bytes


class Client:
    def __init__(self, stream):
        self.stream = stream
        self._unread = b""

    async def send(self, data):
        await self.stream.send_all(data)

    async def ask(self, data):
        await self.send(data)
        return await self.reply("HEAD" if data.startswith(b"HEAD ") else "GET")

    async def reply(self, method="GET"):
        """The next one, which may be an interim reply."""
        judge = h11.Connection(h11.CLIENT, max_incomplete_event_size=1 << 24)
        judge.send(h11.Request(method=method, target="/", headers=[("Host", "x")]))
        if self._unread:
            judge.receive_data(self._unread)
        parts = []
        while True:
            event = judge.next_event()
            if event is h11.NEED_DATA:
                judge.receive_data(await self.stream.receive_some())
            elif isinstance(event, h11.Data):
                parts.append(event.data)
            elif isinstance(event, h11.Response | h11.InformationalResponse):
                head = event
            if isinstance(event, h11.EndOfMessage | h11.InformationalResponse):
                self._unread = judge.trailing_data[0]
                headers = {name.decode(): value.decode("latin-1") for name, value in head.headers}
                return Reply(head.status_code, headers, b"".join(parts))

    def has_news(self):
        return bool(select.select([self.stream.socket], [], [], 0)[0])

    async def rest(self):
        """All that comes until the server closes."""
        parts = [self._unread]
        with suppress(trio.BrokenResourceError):
            async for part in self.stream:
                parts.append(part)
        return b"".join(parts)


@asynccontextmanager
async def connected(port):
    with trio.fail_after(HANG_SECONDS):
        async with await trio.open_tcp_stream(HOST, port) as stream:
            yield Client(stream)


@asynccontextmanager
async def serving(app):
    with trio.fail_after(HANG_SECONDS):
        async with open_gateway(app, HOST, 0) as port:
            yield port
