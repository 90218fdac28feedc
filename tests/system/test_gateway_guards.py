"""Every refusal of a real peer's gateway, under caps on its memory and its processor time."""

import http.client
import json
import resource
import select
import socket
from contextlib import ExitStack, closing
from pathlib import Path
from urllib.parse import quote, urlsplit

from parcelmesh.cache.filters.limits import MAX_CHARACTERS
from parcelmesh.gateway.http import limits
from support.raw_http import HOST, request
from support.system.peers import PARCELMESH, PeerProcess
from support.system.porto import PORTO_PATH, porto_trace
from support.system.processes import PATIENCE_SECONDS, wait_until

ITEMS = "/collections/porto/items"
INVALIDATE = "/collections/porto/invalidate"
ACTIONS = [("POST", INVALIDATE), ("POST", "/seed/estimate"), ("POST", "/seed/step")]
ACTIONS += [("DELETE", "/pins/a")]
EXTRA_BYTES = 512 << 20
EXTRA_CPU_SECONDS = 60


def refusals(bearer):
    chunked = "Transfer-Encoding: chunked"
    megabytes = b"100000\r\n%b\r\n" % bytes(1 << 20) * 3
    yield 400, b"\x16\x03\x01 hello"
    yield 400, request(INVALIDATE, "POST", bearer, chunked, "Content-Length: 1")
    yield 400, request(f"{ITEMS}?near=0,0&k=10001")
    for text in ("a" * (MAX_CHARACTERS + 1), "(" * 90_000, " OR ".join(["kind='a'"] * 3000)):
        yield 400, request(f"{ITEMS}?filter={quote(text)}")
    yield 403, request(ITEMS, host="rebound.example")
    for method, path in ACTIONS:
        yield 401, request(path, method)
        yield 403, request(path, method, bearer, "Origin: http://localhost:5173")
        yield 403, request(path, method, bearer, host="rebound.example")
    yield 413, request(INVALIDATE, "POST", bearer, "Content-Length: 2000000")
    yield 413, request(INVALIDATE, "POST", bearer, f"Content-Length: {1 << 40}")
    yield 413, request(INVALIDATE, "POST", bearer, chunked, body=megabytes)
    yield 414, request("/" + "a" * 2 * limits.MAX_TARGET_BYTES)
    yield 414, request("/?" + "a&" * 100_000)
    yield 415, request(INVALIDATE, "POST", bearer, "Content-Length: 9", "Content-Encoding: gzip")
    yield 431, request("/", "GET", "Cookie: " + "a" * 1_000_000)
    yield 431, request("/", "GET", *["A: b"] * 1000)


class Clients(ExitStack):
    """Sockets on the peer's host, which stay open until the block ends."""

    def __init__(self, peer):
        super().__init__()
        self._peer = peer

    def send(self, data):
        address = (HOST, urlsplit(self._peer.url).port)
        client = self._peer.host.call(socket.create_connection, address, PATIENCE_SECONDS)
        self.enter_context(client).sendall(data)
        return client

    def status_of(self, data):
        return status_from(self.send(data))


def status_from(client):
    with closing(http.client.HTTPResponse(client)) as reply:
        reply.begin()
        document = json.loads(reply.read())
    assert reply.status == 200 or document.keys() == {"code", "description"}
    assert (reply.status == 503) == ("Retry-After" in reply.headers)
    return reply.status


def answered(clients):
    poll = select.poll()
    for client in clients:
        poll.register(client, select.POLLIN)
    ready = dict(poll.poll(0))
    return [client for client in clients if client.fileno() in ready]


def cap(process):
    """Counted from what it has now. Memory that is only reserved, as by threads, is left out."""
    status = Path(f"/proc/{process.id}/status").read_text()
    data_bytes = int(status.split("VmData:")[1].split()[0]) << 10
    resource.prlimit(process.id, resource.RLIMIT_DATA, (data_bytes + EXTRA_BYTES,) * 2)
    resource.prlimit(process.id, resource.RLIMIT_CPU, (EXTRA_CPU_SECONDS,) * 2)


def test_peer_refuses_what_is_past_its_limits_and_still_answers_exactly(lan, porto):
    host = lan.add_host("laptop")
    host.start(PARCELMESH, "backend", PORTO_PATH, "--port", "7700").wait_for_output(r":7700\D")
    flags = ("--no-mdns", "--allow-host", "maps.example", "--cors", "http://localhost:5173")
    peer = PeerProcess(host, "start", f"http://{HOST}:7700", *flags)
    token = json.loads((host.home / "state" / "token.json").read_text())["token"]
    bearer = f"Authorization: Bearer {token}"
    windows = iter(porto_trace(5, seed=7))

    def check_answer():
        window = next(windows)
        porto.check(window, peer.ask("porto", window).json()["features"])

    check_answer()
    cap(peer.process)
    with Clients(peer) as clients:
        for status, sent in refusals(bearer):
            assert clients.status_of(sent) == status, sent[:200]
        assert clients.status_of(request(host="maps.example")) == 200

    with Clients(peer) as clients:  # more slow senders than there are connections
        slow = [clients.send(b"GET /") for _ in range(limits.MAX_CONNECTIONS + 50)]
        # Once that many have gone, so has the older connection that the checks kept alive.
        refused = wait_until(lambda: len(gone := answered(slow)) >= 50 and gone, "50 refusals")
        assert {*map(status_from, refused)} == {503}
        check_answer()

    with Clients(peer) as clients:  # requests that are at work for as long as they lack a body
        unfinished = request(INVALIDATE, "POST", bearer, "Content-Length: 2")
        busy = [clients.send(unfinished) for _ in range(limits.MAX_REQUESTS + 1)]
        assert [*map(status_from, wait_until(lambda: answered(busy), "a refusal"))] == [503]
        assert clients.status_of(request(ITEMS)) == 503
        assert clients.status_of(request("/status")) == 200
    wait_until(lambda: has_room(peer), "the work of clients that left to end")

    with Clients(peer) as clients:  # all held, these would pass the cap
        long = [clients.send(b"GET /" + b"a" * 1_250_000) for _ in range(500)]
        assert {*map(status_from, wait_until(lambda: answered(long), "a refusal"))} == {503}
        wait_until(lambda: has_room(peer, 1_000_000), "the silent to make way")
        check_answer()

    with Clients(peer) as clients:  # readers that stall
        stalled = [clients.send(request(f"{ITEMS}?limit=10000") * 4) for _ in range(8)]
        wait_until(lambda: answered(stalled) == stalled, "the replies to start")
        check_answer()
    check_answer()
    assert "Traceback" not in peer.process.output


def has_room(peer, request_bytes=0):
    with Clients(peer) as clients:
        return clients.status_of(request("/?" + "a" * request_bytes)) != 503
