import socket

import pytest

from parcelmesh.cache.errors import RequestError
from parcelmesh.gateway.hosts import KnownHosts, parse_host
from support.raw_http import connected, echo, request, serving

KNOWN = (
    *("127.0.0.1:7800", "10.1.2.3", "[::1]:7800", "[fe80::1%25eth0]", "LocalHost.:1"),
    *("app.localhost", "Desk", "desk.local:7800", "desk.office.example", "maps.example.org:443"),
)
STRANGE = (
    *("evil.example", "localhost.evil.example", "127.0.0.1.evil.example", "desk.evil.example"),
    *("evillocalhost", "a.maps.example.org", "other.local", "localhost@evil", "localhost:1:2", "é"),
)


async def test_only_this_machines_names_and_the_allowed_ones_pass(monkeypatch):
    monkeypatch.setattr(socket, "gethostname", lambda: "Desk")
    monkeypatch.setattr(socket, "getfqdn", lambda: "desk.office.example")
    app = KnownHosts(["::", parse_host("Maps.Example.org:8080")], echo)
    async with serving(app) as port, connected(port) as client:
        for host in KNOWN:
            assert (await client.ask(request(host=host))).status == 200, host
        for sent in [request(host=host) for host in STRANGE] + [request("http://evil.example/")]:
            for _ in range(2):
                reply = await client.ask(sent)
                assert (reply.status, b"--allow-host" in reply.body) == (403, True), sent
        assert (await client.ask(request(version="1.0", host=None))).status == 200


@pytest.mark.parametrize("text", ["*", "*.example.org", "http://example.org", ""])
def test_allowed_host_is_one_name(text):
    with pytest.raises(RequestError, match="not a host name"):
        parse_host(text)
