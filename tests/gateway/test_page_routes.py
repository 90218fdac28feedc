"""Who gets the map page, what it may load, and what its controls accept."""

import re
from pathlib import Path

import httpx2
import pytest

from parcelmesh.cache.geometry.boxes import WORLD, Box
from parcelmesh.cache.sources.backend import Backend
from parcelmesh.gateway.actions import with_actions
from parcelmesh.gateway.app import create_app
from parcelmesh.gateway.page import serving
from parcelmesh.gateway.page.view import Control, Sight, control_action
from support.world import MemoryService

BROWSER = {"Accept": "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8"}
STATIC = Path(serving.__file__).with_name("static")


async def ask(app, target, method="GET", **options):
    async with httpx2.AsyncClient(transport=httpx2.ASGITransport(app)) as client:
        return await client.request(method, f"http://127.0.0.1{target}", **options)


def plain_app():
    return create_app(Backend(MemoryService([])), title="town")


def page_app(sights=None):
    async def feed(sight):
        sights.append(sight)
        return {}

    return serving.with_page(feed, plain_app())


@pytest.mark.parametrize(
    ("target", "accepted"),
    [
        ("/", "*/*"),
        ("/", "application/json"),
        ("/", "text/html, application/json"),
        ("/", "text/html;q=0.1, */*"),
        ("/", "text/html, image/gif, image/jpeg, *; q=.2, */*; q=.2"),
        ("/?f=json", BROWSER["Accept"]),
    ],
)
async def test_programs_get_the_landing_document_as_if_there_were_no_page(target, accepted):
    headers = {"Accept": accepted}
    reply = await ask(page_app(), target, headers=headers)
    expected = await ask(plain_app(), target, headers=headers)
    assert (reply.content, reply.headers["ETag"]) == (expected.content, expected.headers["ETag"])
    assert reply.headers["Vary"] == "Accept-Encoding, Accept"


async def test_a_browser_gets_a_page_that_may_ask_another_host_only_for_the_base_map():
    page = await ask(page_app(), "/", headers=BROWSER)
    policy = page.headers["Content-Security-Policy"]
    assert page.headers["Content-Type"] == "text/html; charset=utf-8"
    assert "Accept" in page.headers.get_list("Vary")
    assert "frame-ancestors 'none'" in policy
    assert {word for rule in policy.split(";") for word in rule.split()[1:]} == {"'self'", "'none'"}

    opted = await ask(page_app(), "/?basemap=http://127.0.0.2", headers=BROWSER)
    *others, images = opted.headers["Content-Security-Policy"].split("; ")
    assert others == policy.split("; ")[:-1]
    assert images == f"img-src 'self' data: {serving.BASE_MAP_ORIGIN}"
    assert f'"{serving.BASE_MAP_ORIGIN}/' in (STATIC / "map.js").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["", "index.html", "..%2Fserving.py", "%00", "leaflet.js.map"])
async def test_only_the_pages_own_files_are_served(name):
    assert (await ask(page_app(), f"/page/{name}")).status_code == 404


def test_no_script_writes_markup():
    scripts = "".join(file.read_text(encoding="utf-8") for file in STATIC.glob("*.js"))
    assert "textContent" in scripts
    assert not re.findall(r"\w+HTML\w*|document\.write|bind(?:Popup|Tooltip)", scripts)


async def test_the_feed_is_told_what_the_page_shows():
    sights = []
    for query in ("", "layer=a%2Fb&bbox=1,2,3,4", "bbox=1,2,3"):
        reply = await ask(page_app(sights), f"/view?{query}")
    assert sights == [Sight("", WORLD), Sight("a/b", Box(1, 2, 3, 4))]
    assert reply.status_code == 400


class Panel:
    def __init__(self):
        self.applied = []

    def listed(self):
        kinds = ("button", "switch", "slider", "place", "peer")
        return [Control(kind, kind, kind, maximum=2) for kind in kinds]

    async def apply(self, name, value):
        self.applied.append(value)


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("button", [None], [1]),
        ("switch", [True, False], [None, 2, "on"]),
        ("slider", [0, 1, 1.5, 2], [-0.1, 2.1, True, "1", None]),
        ("place", [(10, 50)], [(10, 91), (1, 2, 3), 5]),
        ("peer", ["a", "12"], [None, 12]),
        ("nothing", [], [None]),
    ],
)
async def test_a_control_gets_only_values_of_its_kind(name, good, bad):
    panel, headers = Panel(), {"Authorization": "Bearer secret"}
    app = with_actions([control_action(panel)], "secret", plain_app())
    for value in [*good, *bad]:
        reply = await ask(app, f"/controls/{name}", "POST", json={"value": value}, headers=headers)
        assert reply.status_code in (200, 400, 404)
    assert panel.applied == good
