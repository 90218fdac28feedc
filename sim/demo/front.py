"""The demo's page. It has a port of its own, so that it outlives any peer.

What the page asks goes on to the watched peer, or to the next if that one does not answer.
"""

from collections.abc import Awaitable, Callable, Sequence
from contextlib import aclosing, suppress
from functools import partial
from typing import TypeVar
from urllib.parse import urlencode

import httpx2
import msgspec
import trio
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from ...cache.errors import RequestError
from ...gateway.actions import MAX_BODY_BYTES, read_body, with_actions
from ...gateway.hosts import KnownHosts
from ...gateway.page.serving import with_page
from ...gateway.page.view import Control, Counters, Sight, Value, View, control_action
from ...gateway.replies import failure_reply
from ..city import CITY_CENTRE
from ..workloads import window_at
from .launch import Demo
from .processes import SilentError, fetch

MAX_PEERS_TRIED = 3
HOME_METRES = 1_200.0  # a wider view has more buildings than the page draws
_OF_ONE_CONNECTION = (b"connection", b"date", b"expect", b"transfer-encoding")

T = TypeVar("T")


def front_of(demo: Demo) -> ASGIApp:
    front = _Front(demo)
    app = with_page(front.view, front.forward)
    return KnownHosts((), with_actions([control_action(front)], demo.crew.token, app))


class _Front:
    def __init__(self, demo: Demo) -> None:
        self._demo = demo

    def listed(self) -> Sequence[Control]:
        return [
            Control("add", "Add a peer", "button"),
            Control("hot-spot", "Move the hot spot", "place"),
            Control("cut", "Cut the uplink", "switch", self._demo.uplink.is_cut),
            Control("watch", "Watch", "peer"),
            Control("kill", "Kill", "peer"),
        ]

    async def apply(self, name: str, value: Value) -> None:
        demo = self._demo
        match name, value:
            case "add", _:
                await demo.crew.add()
            case "hot-spot", tuple(point):
                demo.traffic.move_spot(point)
            case "cut", True:
                demo.uplink.cut()
                await demo.traffic.insist()
            case "cut", False:
                demo.uplink.restore()
                await demo.traffic.insist()
            case "watch", str(peer):
                demo.crew.watch(peer)
            case "kill", str(peer):
                await demo.crew.kill(peer)
            case _:
                raise AssertionError(name)

    async def view(self, sight: Sight) -> View:
        demo = self._demo
        query = urlencode({"layer": sight.layer, "bbox": ",".join(map(str, sight.box))})
        reply = await self._through_a_peer(lambda url: fetch(demo.client, f"{url}/view?{query}"))
        total = await demo.traffic.summary()
        view = msgspec.json.decode(reply.content, type=View)
        return msgspec.structs.replace(
            view,
            outage="The uplink is cut." if view.outage and demo.uplink.is_cut else view.outage,
            clock=trio.current_time(),
            counters=Counters(total.queries, total.hits, total.saved, total.seconds),
            counted="all peers",
            home=window_at(CITY_CENTRE, HOME_METRES),
            hot_spots=[demo.traffic.spot],
            controls=self.listed(),
        )

    async def forward(self, scope: Scope, receive: Receive, send: Send) -> None:
        """With the client's Host, Origin and token, which the peer checks for itself."""
        request = Request(scope, receive)
        try:
            body = await read_body(request, MAX_BODY_BYTES)
            response = await self._through_a_peer(partial(self._forwarded, scope, body))
        except Exception as failure:
            response = failure_reply(failure)
        await response(scope, receive, send)

    async def _forwarded(self, scope: Scope, body: bytes, gateway: str) -> Response:
        target = (scope["raw_path"] + b"?" + scope["query_string"]).removesuffix(b"?")
        try:
            url = httpx2.URL(gateway).copy_with(raw_path=target)
        except (httpx2.InvalidURL, UnicodeError):
            raise RequestError("The request's path is not valid; percent-encode it.") from None
        client, headers = self._demo.client, _passed_on(scope["headers"])
        request = httpx2.Request(scope["method"], url, headers=headers, content=body)
        try:
            async with aclosing(await client.send(request, stream=True)) as reply:
                content = b"".join([chunk async for chunk in reply.aiter_raw()])
        except httpx2.HTTPError as error:
            raise SilentError(error) from error
        response = Response(content, reply.status_code)
        response.raw_headers = _passed_on(reply.headers.raw)
        return response

    async def _through_a_peer(self, ask: Callable[[str], Awaitable[T]]) -> T:
        *first, last = self._demo.crew.living()[:MAX_PEERS_TRIED]
        for member in first:
            with suppress(SilentError):
                return await ask(member.child.url)
        return await ask(last.child.url)


def _passed_on(headers: Sequence[tuple[bytes, bytes]]) -> list[tuple[bytes, bytes]]:
    lowered = ((name.lower(), value) for name, value in headers)
    return [(name, value) for name, value in lowered if name not in _OF_ONE_CONNECTION]
