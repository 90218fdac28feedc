import httpx2
import pytest
import trio

from parcelmesh.cache.errors import (
    BackendError,
    BackendTimeoutError,
    NotFoundError,
    RequestError,
    UnavailableError,
)
from parcelmesh.cache.geometry.boxes import WORLD, Box
from parcelmesh.cache.layers import Layer
from parcelmesh.cache.sources.opening import open_service
from parcelmesh.cache.sources.remote import completeness, pacing, web
from support.scripted_server import HOME, ScriptedServer, decoded, feature, scattered


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(web, "FIRST_PAUSE_SECONDS", 0)


@pytest.mark.parametrize(
    "path", ["", "/", "/collections", "/collections/things/", "/collections/things/items"]
)
async def test_any_pasted_address_leads_to_the_layers(path):
    server = ScriptedServer(scattered(7), page_cap=3)
    service = server.service(f"http://me:pw@maps.test/ogc{path}?map=/a%20b&KEY&f=html&limit=1")
    assert await service.layers() == {"things": Layer("things", "Things", "", Box(0, 0, 10, 10))}
    assert decoded((await service.fetch("things", WORLD, None)).features) == server.features
    assert b"map=/a%20b&KEY" in server.item_requests[0].url.query
    for request in server.requests:
        assert request.url.params.get_list("map") == ["/a b"]
        assert "f" not in request.url.params
        assert request.headers["authorization"] == "Basic bWU6cHc="


async def test_a_paged_list_of_collections_is_read_to_its_end():
    first = {"collections": [{"id": "first"}], "links": [{"rel": "next", "href": "?page=2"}]}
    server = ScriptedServer([], interruptions=[httpx2.Response(200, json=first)])
    assert list(await server.service(f"{HOME}/collections").layers()) == ["first", "things"]


@pytest.mark.parametrize("body", ["<html>", "[]", "{}", '{"collections":[]}'])
async def test_another_kind_of_address_is_named_as_such_and_not_remembered(body):
    service = ScriptedServer([], interruptions=[httpx2.Response(200, text=body)]).service()
    with pytest.raises(BackendError, match="give the address of"):
        await service.layers()
    assert list(await service.layers()) == ["things"]


async def test_an_unknown_layer_is_not_found():
    with pytest.raises(NotFoundError, match="things"):
        await ScriptedServer([]).service().fetch("other", WORLD, None)


@pytest.mark.parametrize(
    ("answer", "kind", "cause"),
    [
        (httpx2.ConnectError("refused"), UnavailableError, "Cannot reach"),
        (httpx2.RemoteProtocolError("closed"), BackendError, "cut off"),
        (httpx2.Response(200, text='{"features":[{"id":1},'), BackendError, "other than"),
        (httpx2.Response(200, text="<html>Sign in</html>"), BackendError, "other than"),
        (httpx2.Response(200, content=b'{"features":[{"id":"\xe9"}]}'), BackendError, "other than"),
        (httpx2.Response(200, json={"features": [3]}), BackendError, "not valid GeoJSON"),
        (httpx2.Response(200, json={"features": [], "numberReturned": 2}), BackendError, "other"),
        (httpx2.Response(200, json={"error": "Bad key s3cret"}), BackendError, "Bad key"),
        (httpx2.Response(500, json={"detail": "Disk full"}), BackendError, "500.*Disk full"),
        (httpx2.Response(403), BackendError, "key or password"),
        (httpx2.Response(504), BackendTimeoutError, "504"),
        (httpx2.Response(302, headers={"location": "//other.test"}), BackendError, "another host"),
        (httpx2.Response(302, headers={"location": "items"}), BackendError, "in a circle"),
    ],
)
async def test_a_failure_names_its_cause_but_not_the_key(answer, kind, cause):
    server = ScriptedServer(scattered(3))
    service = server.service(f"{HOME}?key=s3cret")
    await service.layers()
    server.interruptions = [answer] * 10
    with pytest.raises(BackendError, match=cause) as failure:
        await service.fetch("things", WORLD, None)
    assert failure.value.status == kind.status
    assert "s3cret" not in str(failure.value)
    assert server.interruptions


async def test_passing_failures_and_redirects_do_not_change_the_answer():
    server = ScriptedServer([feature("in", "Point", [1, 1]), feature("out", "Point", [5, 5])])
    service = server.service()
    await service.layers()
    moved = httpx2.Response(307, headers={"location": "items/"})
    server.interruptions = [httpx2.Response(503), httpx2.ReadError("reset"), moved]
    assert (
        decoded((await service.fetch("things", Box(0, 0, 2, 2), None)).features)
        == server.features[:1]
    )


async def test_features_are_found_by_id():
    server = ScriptedServer([feature("way/1 é?", "Point", [1, 1]), feature(7, "Point", [2, 2])])
    service = server.service()
    for each in server.features:
        assert decoded(await service.find("things", str(each["id"]))) == [each]
    assert not len(await service.find("things", ".."))
    assert server.requests[-1].url.raw_path.endswith(b"/items/%2E%2E")


async def test_the_lead_costs_one_request():
    server = ScriptedServer(scattered(50))
    service = server.service()
    await service.schema("things")
    server.requests.clear()
    assert decoded(await service.fetch_lead("things", 5)) == server.features[:5]
    assert len(server.item_requests) == 1


def site_of(handler):
    return web.Site(httpx2.AsyncClient(transport=httpx2.MockTransport(handler)), httpx2.URL(HOME))


async def trickle():
    while True:
        await trio.sleep(1)
        yield b" "


async def test_a_trickle_meets_the_deadline(autojump_clock):
    site = site_of(lambda _: httpx2.Response(200, content=trickle()))
    with pytest.raises(BackendTimeoutError):
        await site.get(site.home, "*/*")
    assert trio.current_time() == web.REQUEST_SECONDS


async def test_a_whole_fetch_has_a_deadline(autojump_clock):
    class Stalled:
        async def page(self, *_):
            await trio.sleep_forever()

    with pytest.raises(BackendTimeoutError):
        await completeness.CheckedLayer("things", Stalled()).fetch(WORLD, None)


async def test_an_endless_body_is_refused(autojump_clock, monkeypatch):
    monkeypatch.setattr(web, "MAX_BODY_BYTES", 5)
    site = site_of(lambda _: httpx2.Response(200, content=trickle()))
    with pytest.raises(BackendError, match="exceeds"):
        await site.get(site.home, "*/*")


async def test_retry_after_is_obeyed(autojump_clock):
    answers = [httpx2.Response(429, headers={"retry-after": "7"}), httpx2.Response(200)]
    site = site_of(lambda _: answers.pop(0))
    await site.get(site.home, "*/*")
    assert trio.current_time() == 7


async def test_only_a_few_requests_run_at_once(autojump_clock):
    async def slow(_):
        await trio.sleep(1)
        return httpx2.Response(200)

    site = site_of(slow)
    async with trio.open_nursery() as nursery:
        for _ in range(3 * pacing.DEFAULT_CONCURRENCY):
            nursery.start_soon(site.get, site.home, "*/*")
    assert trio.current_time() == 3


async def test_a_url_is_not_contacted_until_it_is_used():
    with trio.socket.socket() as deaf:
        await deaf.bind(("127.0.0.1", 0))
        async with open_service([f"http://127.0.0.1:{deaf.getsockname()[1]}"]) as service:
            with pytest.raises(UnavailableError, match="Cannot reach"):
                await service.layers()


@pytest.mark.parametrize("locations", [[], [HOME, "a.gpkg"], ["http://"], ["http://a.test:x"]])
async def test_unusable_locations_are_refused(locations):
    with pytest.raises(RequestError):
        async with open_service(locations):
            pass
