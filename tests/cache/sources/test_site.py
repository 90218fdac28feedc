import contextlib
import datetime as dt
import ipaddress
import os
import ssl

import httpx2
import pytest
import trio
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from parcelmesh.cache.errors import BackendError, DeniedError, RequestError, UnavailableError
from parcelmesh.cache.sources.opening import open_service, remote_service
from parcelmesh.cache.sources.remote import web
from parcelmesh.cache.sources.remote.credentials import Credentials
from parcelmesh.cache.sources.remote.pacing import LocalPacer, Pace, retry_after
from support.guarded_server import guarded_server
from support.world import LAYER

HOME = httpx2.URL("https://maps.test/wfs?map=town&token=se%2Fsame%2B12")
PEM = serialization.Encoding.PEM


@pytest.fixture(autouse=True)
def _plain_environment(monkeypatch):
    for name in list(os.environ):
        if name.upper().endswith(("_PROXY", "_CA_BUNDLE", "SSL_CERT_FILE", "SSL_CERT_DIR")):
            monkeypatch.delenv(name)


def scripted(*answers, pace=None):
    """The last answer repeats."""
    seen = []

    def handle(request):
        seen.append((trio.current_time(), request))
        return answers[min(len(seen), len(answers)) - 1]

    client = httpx2.AsyncClient(transport=httpx2.MockTransport(handle))
    credentials = Credentials(headers=(("X-Key", "open-sesame"),))
    return web.Site(client, HOME, credentials, pace and LocalPacer(pace)), seen


async def test_a_form_is_posted_again_after_a_redirect():
    moved = httpx2.Response(307, headers={"location": "/new"})
    site, seen = scripted(moved, httpx2.Response(200, content=b"<done/>"))
    reply = await site.post(site.home, {"data": "a&b=c"}, "*/*")
    request = seen[-1][1]
    assert (request.method, request.content) == ("POST", b"data=a%26b%3Dc")
    assert (request.url, request.headers["x-key"]) == (HOME.copy_with(path="/new"), "open-sesame")
    assert reply.body == b"<done/>"


@pytest.mark.parametrize("target", ["https://b.test/", "http://maps.test/", "https://maps.test:8/"])
async def test_nothing_is_sent_to_another_server(target):
    site, seen = scripted(httpx2.Response(302, headers={"location": target}))
    for url in (site.home, httpx2.URL(target)):
        with pytest.raises(DeniedError, match="another host"):
            await site.get(url, "*/*")
    assert len(seen) == 1
    assert site.resolve(site.home, target) is None


@pytest.mark.parametrize(
    ("sent", "kept"),
    [
        ('"a?token=se%2Fsame%2B12"', '"a"'),
        ('"a?TOKEN=se%2fsame%2b12&f=json"', '"a?f=json"'),
        (r'"a?f=json\u0026token=se\/same+12\u0026b=1"', r'"a?f=json\u0026b=1"'),
        ("<a href='a?f=1&amp;token=se/same%2B12&amp;k=open-sesame'/>", "<a href='a?f=1'/>"),
        ('"b?u=a%3Ftoken%3Dse%252Fsame%252B12%26f%3D1"', '"b?u=a%3Ff%3D1"'),
        ('"a?token=se/same+123", "open-sesame"', '"a?token=se/same+123", "open-sesame"'),
    ],
)
async def test_a_key_is_taken_out_of_links_and_nothing_else_changes(sent, kept):
    site, _ = scripted(httpx2.Response(200, text=sent))
    assert (await site.get(site.home, "*/*")).body.decode() == kept


async def test_a_refusal_can_be_read_and_quoted():
    site, _ = scripted(httpx2.Response(400, text="<No>town se/same+12 open-sesame</No>"))
    with pytest.raises(web.RefusedError) as failure:
        await site.get(site.home, "*/*")
    assert site.quoted(failure.value.body.decode()) == " ('<No>town ... ...</No>')"


@pytest.mark.parametrize(
    ("headers", "seconds"),
    [
        ({"retry-after": " 7 "}, 7),
        ({"retry-after": "Thu, 01 Jan 2026 00:00:30 GMT"}, 30),
        ({"retry-after": "Thu Jan  1 00:00:30 2026"}, 30),
        ({"retry-after": "Mon, 01 Jan 2001 00:00:09 GMT", "date": "1 Jan 2001 00:00:00 GMT"}, 9),
        ({"retry-after": "Mon, 01 Jan 2001 00:00:09 GMT"}, 0),
        ({"retry-after": "9" * 5000}, 3600),
        ({"retry-after": "-1"}, 0),
        ({}, 0),
    ],
)
def test_retry_after_is_a_number_or_a_date(headers, seconds):
    assert retry_after(headers, dt.datetime(2026, 1, 1, tzinfo=dt.UTC)) == seconds


async def test_pauses_grow_and_differ_between_clients(autojump_clock):
    pauses = set()
    for _ in range(3):
        site, seen = scripted(httpx2.Response(429))
        with pytest.raises(BackendError, match="429"):
            await site.get(site.home, "*/*")
        first, second, third = (moment for moment, _ in seen)
        assert 0.125 <= second - first <= 0.25 <= third - second <= 0.5
        pauses.add(second - first)
    assert len(pauses) == 3


async def test_waiting_for_a_turn_is_not_the_server_being_slow(autojump_clock):
    site, seen = scripted(httpx2.Response(200), pace=Pace(rate=0.01))
    for _ in range(3):
        await site.get(site.home, "*/*")
    assert [moment for moment, _ in seen] == [0, 100, 200]


@pytest.mark.parametrize(
    ("path", "asked"),
    [
        ("/rest/services/Town/FeatureServer/0/query?where=1=1", ["f=json"]),
        ("/ows?service=WFS&request=GetCapabilities", ["GetCapabilities", "/ows"]),
        ("/maps", ["/maps", "GetCapabilities"]),
    ],
)
async def test_the_url_decides_which_dialects_are_tried(path, asked):
    seen = []

    def refuse(request):
        seen.append(str(request.url))
        return httpx2.Response(404)

    client = httpx2.AsyncClient(transport=httpx2.MockTransport(refuse))
    with pytest.raises(BackendError):
        await remote_service(client, httpx2.URL(f"https://maps.test{path}")).layers()
    assert asked[0] in seen[0]
    assert asked[-1] in seen[-1]


async def layers_of(url, **options):
    async with open_service([url], **options) as service:
        return list(await service.layers())


async def test_the_proxy_variables_are_honoured(monkeypatch):
    with guarded_server() as proxy, guarded_server() as server:
        monkeypatch.setenv("HTTP_PROXY", proxy.url)
        assert await layers_of(server.url) == [LAYER]
        assert proxy.requests[0][0].startswith(server.url)
        assert not server.requests
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        assert await layers_of(server.url) == [LAYER]
        assert server.requests


@pytest.mark.parametrize("name", ["HTTPS_PROXY", "SSL_CERT_FILE", "REQUESTS_CA_BUNDLE"])
async def test_an_unusable_variable_is_refused(monkeypatch, name):
    monkeypatch.setenv(name, "gopher://127.0.0.1")
    with pytest.raises(RequestError):
        async with open_service(["https://127.0.0.1"]):
            pass


@pytest.fixture
def secured(tmp_path):
    """A server whose certificate, in ca.pem, is its own authority."""
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name.from_rfc4514_string("CN=office")
    loopback = x509.IPAddress(ipaddress.ip_address("127.0.0.1"))
    years = dt.datetime(2000, 1, 1), dt.datetime(2200, 1, 1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, *years)
    builder = builder.add_extension(x509.SubjectAlternativeName([loopback]), critical=False)
    (tmp_path / "ca.pem").write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(PEM))
    (tmp_path / "key.pem").write_bytes(
        key.private_bytes(PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "ca.pem", tmp_path / "key.pem")
    with guarded_server(tls=context) as server:
        yield server


async def test_an_unknown_authority_is_refused_until_it_is_given(secured, tmp_path):
    with pytest.raises(UnavailableError, match="--ca"):
        await layers_of(secured.url)
    text = (tmp_path / "ca.pem").read_text()
    for data in (ssl.PEM_cert_to_DER_cert(text), f"# B\u00fcro\r\n{text}".encode("utf-16")):
        (tmp_path / "ca.cer").write_bytes(data)
        assert await layers_of(secured.url, authority=tmp_path / "ca.cer") == [LAYER]


@pytest.mark.parametrize("name", ["SSL_CERT_FILE", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE"])
async def test_the_usual_variables_name_an_authority(secured, tmp_path, monkeypatch, name):
    monkeypatch.setenv(name, str(tmp_path / "ca.pem"))
    assert await layers_of(secured.url) == [LAYER]


async def test_https_is_tunnelled_through_a_proxy(secured, tmp_path, monkeypatch, nursery):
    greetings = []

    async def pump(source, sink):
        async for data in source:
            await sink.send_all(data)

    async def tunnel(client):
        greetings.append(await client.receive_some())
        with contextlib.suppress(ExceptionGroup):  # Either side may hang up first.
            async with client, await trio.open_tcp_stream(*secured.server_address) as server:
                await client.send_all(b"HTTP/1.1 200 OK\r\n\r\n")
                async with trio.open_nursery() as pumps:
                    pumps.start_soon(pump, client, server)
                    pumps.start_soon(pump, server, client)

    (listener,) = await trio.open_tcp_listeners(0, host="127.0.0.1")
    await nursery.start(trio.serve_listeners, tunnel, [listener])
    monkeypatch.setenv("HTTPS_PROXY", f"127.0.0.1:{listener.socket.getsockname()[1]}")
    assert await layers_of(f"{secured.url}?token=sesame", authority=tmp_path / "ca.pem") == [LAYER]
    assert greetings[0].startswith(b"CONNECT 127.0.0.1:")
    assert b"sesame" not in b"".join(greetings)
