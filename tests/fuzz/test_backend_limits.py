"""Replies that are built to use up memory, the stack or time."""

import gzip
import tracemalloc

import httpx2
import pytest
import trio

from parcelmesh.cache.errors import BackendError, BackendTimeoutError
from parcelmesh.cache.geometry.boxes import WORLD, Box
from parcelmesh.cache.sources.opening import remote_service
from parcelmesh.cache.sources.remote import web
from support.scripted_arcgis import HOME as ARCGIS
from support.scripted_server import HOME, ScriptedServer, Trickle
from support.scripted_wfs import HOME as WFS
from support.scripted_wfs import ScriptedWfs

MIB = 2**20
ADDRESSES = [HOME, WFS, ARCGIS, "http://osm.test/api/interpreter?layer=a:[b]"]
LAUGHS = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(10))


async def read_through(handle, url=HOME):
    client = httpx2.AsyncClient(transport=httpx2.MockTransport(handle))
    service = remote_service(client, httpx2.URL(url))
    return await service.fetch(next(iter(await service.layers())), WORLD, None)


@pytest.mark.parametrize("layers", [1, 2])
async def test_a_small_gzip_is_not_inflated_past_the_limit(monkeypatch, layers):
    monkeypatch.setattr(web, "MAX_BODY_BYTES", MIB)
    body = bytes(16 * MIB)
    for _ in range(layers):
        body = gzip.compress(body, 1)
    headers = {"Content-Encoding": ", ".join(["gzip"] * layers)}
    tracemalloc.start()
    try:
        with pytest.raises(BackendError, match="exceeds 1 MiB"):
            await read_through(
                lambda _: httpx2.Response(200, headers=headers, stream=httpx2.ByteStream(body))
            )
        assert tracemalloc.get_traced_memory()[1] < 12 * MIB
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("url", ADDRESSES)
@pytest.mark.parametrize(
    "body",
    [
        f'<!DOCTYPE a [<!ENTITY e0 "ha">{LAUGHS}]><WFS_Capabilities>&e10;</WFS_Capabilities>',
        "<a>" * 5000 + "</a>" * 5000,
        '{"a":' * 100_000 + "0" + "}" * 100_000,
    ],
    ids=["entities", "deep XML", "deep JSON"],
)
async def test_entities_and_deep_nesting_are_refused(autojump_clock, url, body):
    with pytest.raises(BackendError):
        await read_through(lambda _: httpx2.Response(200, text=body), url)


@pytest.mark.parametrize("depth", [2_000, 100_000])
async def test_a_deeply_nested_geometry_is_refused(autojump_clock, depth):
    shape = '{"type":"GeometryCollection","geometries":[' * depth + "]}" * depth
    page = f'{{"features":[{{"id":1,"geometry":{shape}}}]}}'

    def handle(request):
        is_page = request.url.path.endswith("/items")
        return httpx2.Response(200, text=page) if is_page else ScriptedServer([]).handle(request)

    with pytest.raises(BackendError):
        await read_through(handle)


async def test_deeply_nested_gml_is_refused(autojump_clock):
    opening, closing = "<MultiGeometry><member>" * 2000, "</member></MultiGeometry>" * 2000

    def spoil(text):
        nested = text.replace("<t:geom>", f"<t:geom>{opening}")
        return httpx2.Response(200, text=nested.replace("</t:geom>", f"{closing}</t:geom>"))

    server = ScriptedWfs([{"x": 1, "y": 2, "name": "a", "n": 0}], spoil=spoil)
    with pytest.raises(BackendError, match="unusable"):
        await read_through(server.handle, WFS)


async def test_a_position_cut_short_in_the_probe_of_boxes_is_refused():
    def spoil(text):
        is_probe = "BBOX" in server.requests[-1]
        return httpx2.Response(200, text=text.replace(">2 1<", ">2<") if is_probe else text)

    server = ScriptedWfs([{"x": 1, "y": 2, "name": "a", "n": 0}], spoil=spoil)
    with pytest.raises(BackendError, match="malformed"):
        await server.service().fetch("t:spots", Box(0, 0, 5, 5), None)


@pytest.mark.parametrize("url", ADDRESSES[:3])
async def test_an_endless_body_meets_the_deadline(autojump_clock, url):
    with pytest.raises(BackendTimeoutError):
        await read_through(lambda _: httpx2.Response(200, stream=Trickle()), url)
    assert trio.current_time() < (web.MAX_ATTEMPTS + 1) * web.REQUEST_SECONDS
