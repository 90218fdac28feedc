"""The map page in real Chromium, against real peers on loopback."""

import json
import re
import signal
import threading
from contextlib import ExitStack, contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

import httpx2
import pytest
import shapely
from playwright.sync_api import expect

from support.system.browser import open_chromium, open_tab
from support.system.peers import PARCELMESH
from support.system.processes import PATIENCE_SECONDS, open_process, run, wait_until
from support.world import feature

HOSTILE = '<img src=x onerror="document.title=1">'
LONG_ID = 2**63 - 25
URL = r"(http://127\.0\.0\.1:\d+)\D"
LOOPBACK_ONLY = ["--no-mdns", "--listen", "127.0.0.1:0", "--port", "0", "--no-widening"]
COLOUR_AT = """([x, y]) => {
    const canvas = document.querySelector(".leaflet-overlay-pane canvas");
    const { left, top } = canvas.getBoundingClientRect();
    const [r, g, b] = canvas.getContext("2d").getImageData(x - left, y - top, 1, 1).data;
    return "#" + [r, g, b].map((part) => part.toString(16).padStart(2, "0")).join("");
}"""
STYLE = "name => getComputedStyle(document.documentElement).getPropertyValue(name)"


def get(url, **parameters):
    reply = httpx2.get(url, params=parameters, trust_env=False, timeout=PATIENCE_SECONDS)
    return reply.raise_for_status().json()


def grid(across, degrees, **properties):
    """Points round 10° east, 50° north."""
    steps = [(at / (across - 1) - 0.5) * degrees for at in range(across)]
    points = (shapely.Point(10 + east, 50 + north / 2) for east in steps for north in steps)
    return [feature(n, point, n=n, **properties) for n, point in enumerate(points)]


class Overlay:
    """A back-end with these layers, and a peer for each name."""

    def __init__(self, stack, folder, layers, names, *flags):
        self._stack, self._folder = stack, folder
        files = [folder / f"{layer}.geojson" for layer in layers]
        for file, features in zip(files, layers.values(), strict=True):
            file.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
        self.processes, self.urls = [], []
        self.backend = self._start("backend", *files, "--port", "0")
        self.url = self._peer(names[0], "start", self.backend, "--overlay-name", names[0], *flags)
        for name in names[1:]:
            invite = run(PARCELMESH, "invite", "--state", folder / "1").strip()
            self._peer(name, "join", invite, "--peer", get(f"{self.url}/status")["addresses"][0])

    def _peer(self, name, *arguments):
        state = self._folder / str(len(self.processes))
        return self._start(*arguments, "--name", name, "--state", state, *LOOPBACK_ONLY)

    def _start(self, *arguments):
        log = self._folder / f"{len(self.processes)}.log"
        self.processes.append(
            self._stack.enter_context(open_process([PARCELMESH, *arguments], log))
        )
        self.urls.append(self.processes[-1].wait_for_output(URL)[1])
        return self.urls[-1]

    @property
    def token(self):
        return json.loads((self._folder / "1" / "token.json").read_text())["token"]

    def view(self, layer):
        return get(f"{self.url}/view", layer=layer)


@pytest.fixture(scope="module")
def browser():
    with open_chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    """Tests that mind what is cached have a layer each."""
    layers = {name: grid(13, 0.018) for name in ("coloured", "seeded", "wandered")}
    layers["a-first"] = grid(13, 0.018, long=LONG_ID, **{HOSTILE: HOSTILE})
    with ExitStack() as stack:
        folder, names = tmp_path_factory.mktemp("town"), [HOSTILE, f"2{HOSTILE}"]
        yield Overlay(stack, folder, dict(sorted(layers.items())), names)


def settled(tab):
    expect(tab.locator("#map")).to_have_attribute("aria-busy", "false")
    return tab


def loaded_by(tab, action):
    """The request for features that the action causes, and its answer, once that is drawn."""
    with settled(tab).expect_request(re.compile("/items")) as asked:
        action()
    page = asked.value.response().json()
    settled(tab)
    return asked.value, page


def box_of(request):
    return [float(edge) for edge in parse_qs(urlsplit(request.url).query)["bbox"][0].split(",")]


def pixel_of(tab, request, point):
    (west, south, east, north), frame = box_of(request), tab.locator("#map").bounding_box()
    across, down = (point[0] - west) / (east - west), (north - point[1]) / (north - south)
    return frame["x"] + across * frame["width"], frame["y"] + down * frame["height"]


def test_features_take_the_colour_of_their_origin_in_light_and_dark(browser, town):
    with open_tab(browser, town.url) as tab:
        west, south, east, _ = town.view("")["home"]
        get(f"{town.url}/collections/coloured/items", bbox=f"{west},{south},{east},{south + 0.001}")
        request, page = loaded_by(tab, lambda: tab.select_option("#layer", "coloured"))
        assert {"local", "backend"} <= set(page["origins"])
        for origin, count in page["cache"].items():
            expect(tab.locator(f"#legend .{origin} b")).to_have_text(str(count))
        samples = dict(zip(page["origins"], page["features"], strict=True))
        for scheme in ("light", "dark"):
            tab.emulate_media(color_scheme=scheme)
            for origin, sample in samples.items():
                pixel = pixel_of(tab, request, sample["geometry"]["coordinates"])
                colour = tab.evaluate(STYLE, f"--{origin}")
                wait_until(lambda p=pixel, c=colour: tab.evaluate(COLOUR_AT, p) == c, origin)
        expect(tab.locator("#path-summary")).to_contain_text(f"{len(page['features'])} features of")
        expect(tab.locator("#path-fetchers")).to_contain_text(HOSTILE)


def test_names_and_properties_stay_text_and_watching_is_no_query(browser, town):
    with open_tab(browser, town.url) as tab:
        request, page = loaded_by(tab, lambda: tab.click("#query button"))
        chosen = page["features"][len(page["features"]) // 2]
        tab.mouse.click(*pixel_of(tab, request, chosen["geometry"]["coordinates"]))
        expect(tab.locator("#feature-id")).to_have_text(f"Feature {chosen['id']}")
        expect(tab.locator("#inspector dd")).to_have_text(
            [str(chosen["id"]), str(LONG_ID), HOSTILE]
        )
        expect(tab.locator("#inspector dt").last).to_have_text(HOSTILE)
        expect(tab.locator("#peers th")).to_have_text([HOSTILE, f"2{HOSTILE}"])
        expect(tab.locator("h1")).to_have_text(HOSTILE)

        before = town.view("")["counters"], get(f"{town.url}/status")["queries"]["reads"]
        total = f"{before[0]['queries']} queries"
        expect(tab.locator("#charts-caption")).to_contain_text(total)
        hits = tab.locator("#charts figure", has_text="Answered from caches").locator("b")
        expect(hits).to_have_text(str(before[0]["hits"]))
        with tab.expect_response(re.compile("/view")):
            pass
        assert (town.view("")["counters"], get(f"{town.url}/status")["queries"]["reads"]) == before

        tab.click("summary:text-is('Map')")
        tab.click("#show-peers")
        expect(tab.locator(".tag.own")).to_have_text(HOSTILE)
        assert tab.locator("img").count() == 1  # the logo


def test_a_narrow_window_and_a_keyboard_are_enough(browser, town):
    narrow = {"width": 360, "height": 640}
    with open_tab(browser, town.url, viewport=narrow, refusals=True) as tab:
        settled(tab).keyboard.press("Tab")
        tab.keyboard.press("Tab")
        tab.keyboard.type("m = 1\n")
        expect(tab.locator("#filter-error")).to_contain_text("no property 'm'")
        assert tab.evaluate("document.documentElement.scrollWidth") == narrow["width"]
        tab.keyboard.press("Control+A")
        _, page = loaded_by(tab, lambda: tab.keyboard.type("n % 2 = 1\n"))
        assert {each["id"] % 2 for each in page["features"]} == {1}
        expect(tab.locator("#filter-error")).to_be_hidden()

        for key in ("Tab", "Tab", "Enter"):
            tab.keyboard.press(key)
        expect(tab.locator("#inspector")).to_be_focused()
        first = tab.inner_text("#feature-id")
        for key in ("Tab", "Tab", "Tab", "Tab", "Enter"):
            tab.keyboard.press(key)
        expect(tab.locator("#feature-id")).not_to_have_text(first)
        assert tab.evaluate("document.documentElement.scrollWidth") == narrow["width"]
        tab.keyboard.press("Escape")
        expect(tab.locator("#map")).to_be_focused()


def test_moving_cancels_the_stale_request_and_the_map_follows_a_position(browser, town):
    here = {"longitude": 10.008, "latitude": 50.004}
    with open_tab(browser, town.url, geolocation=here, permissions=["geolocation"]) as tab:
        settled(tab).route(re.compile("/items"), lambda route: None, times=1)  # never answered
        with tab.expect_request(re.compile("/items")) as held:
            tab.select_option("#layer", "wandered")
        expect(tab.locator("#notice")).to_contain_text("Loading")
        with tab.expect_event("requestfailed", lambda request: request == held.value):
            tab.press("#map", "ArrowLeft")

        tab.click("summary:text-is('Map')")
        request, _ = loaded_by(tab, lambda: tab.select_option("#follow", "browser"))
        centre = shapely.box(*box_of(request)).centroid
        assert (centre.x, centre.y) == pytest.approx((10.008, 50.004), abs=1e-4)
        with tab.expect_request(re.compile("/items")) as moved:
            tab.select_option("#follow", "route")
        assert box_of(moved.value)[0] > box_of(request)[0]


def test_an_area_is_pinned_and_invalidated_with_the_token_that_open_gives(browser, town):
    address = run(PARCELMESH, "open", "--print", "--port", str(urlsplit(town.url).port)).strip()
    with open_tab(browser, address) as tab:
        request, _ = loaded_by(tab, lambda: tab.select_option("#layer", "seeded"))
        assert tab.url == f"{town.url}/"
        tab.click("#area-section summary")
        tab.click("#area-draw")
        drawn = shapely.box(*box_of(request)).buffer(-0.002).bounds
        tab.mouse.move(*pixel_of(tab, request, drawn[:2]))
        tab.mouse.down()
        tab.mouse.move(*pixel_of(tab, request, drawn[2:]))
        tab.mouse.up()
        tab.check("#area-pin")
        tab.click("#area-seed")
        expect(tab.locator("#area-status")).to_contain_text("Pinned")
        expect(tab.locator("#area-status")).to_be_in_viewport()
        (pin,) = get(f"{town.url}/status")["pins"]
        assert list(map(float, pin["label"].split(","))) == pytest.approx(drawn, abs=1e-4)
        assert (pin["layer"], pin["loaded"]) == ("seeded", True)
        expect(tab.locator("path.pinned")).not_to_have_attribute("d", "M0 0")

        loaded_by(tab, lambda: tab.select_option("#layer", "wandered"))
        assert town.view("wandered")["cached"]
        tab.press("#area-view", "Enter")
        tab.press("#area-invalidate", "Enter")
        expect(tab.locator("#area-status")).to_contain_text("Invalidated")
        seen = shapely.box(*box_of(request))
        assert not [box for box in town.view("wandered")["cached"] if seen & shapely.box(*box)]


def test_without_the_token_the_page_asks_for_it(browser, town):
    with open_tab(browser, town.url, refusals=True) as tab:
        settled(tab).click("#area-section summary")
        tab.click("#area-view")
        for token, outcome in (("wrong", "not this peer's token"), (town.token, "Invalidated")):
            tab.click("#area-invalidate")
            tab.fill("#token", token)
            tab.press("#token", "Enter")
            expect(tab.locator("#area-section")).to_contain_text(outcome)


def test_seeding_can_be_stopped_and_begun_again(browser, town):
    with open_tab(browser, f"{town.url}/#token={town.token}") as tab:
        settled(tab).route("**/seed/step", lambda route: None)  # never answered
        tab.click("#area-section summary")
        tab.click("#area-view")
        with tab.expect_request("**/seed/step") as held:
            tab.click("#area-seed")
        expect(tab.locator("#area-status")).to_contain_text("Loaded 0 of")
        expect(tab.locator("#area-status")).to_be_in_viewport()
        with tab.expect_event("requestfailed", lambda request: request == held.value):
            tab.keyboard.press("Enter")
        expect(tab.locator("#area-status")).to_contain_text("Stopped.")
        expect(tab.locator("#area-seed")).to_be_focused()
        tab.route("**/seed/step", lambda route: route.continue_())
        tab.keyboard.press("Enter")
        expect(tab.locator("#area-status")).to_contain_text("Seeded")


def test_the_base_map_loads_tiles_once_it_is_chosen(browser, town):
    """The tiles are made up here, and the browser resolves no name."""
    asked, picture = [], '<svg xmlns="http://www.w3.org/2000/svg" width="256" height="256"/>'

    def give_tile(route):
        asked.append(route.request)
        route.fulfill(body=picture, content_type="image/svg+xml")

    with browser.new_context() as context:
        context.set_default_timeout(1000 * PATIENCE_SECONDS)
        context.route("https://tile.openstreetmap.org/**", give_tile)
        tab = context.new_page()
        tab.goto(f"{town.url}/#token={town.token}")
        settled(tab).click("summary:text-is('Map')")
        assert not asked
        tab.click("#base-map")
        expect(tab.locator("img.leaflet-tile-loaded").first).to_be_attached()
        expect(tab.get_by_role("link", name="OpenStreetMap")).to_be_visible()
        for request in asked:
            zoom, *place = map(int, re.findall(r"-?\d+", request.url))
            assert all(0 <= each < 2**zoom for each in place), request.url
        assert {request.headers["referer"] for request in asked} == {f"{town.url}/"}


def test_namesakes_are_told_apart_and_no_name_covers_another(browser, tmp_path):
    with ExitStack() as stack:
        world = Overlay(stack, tmp_path, {"few": grid(13, 0.018)}, ["twin", "twin"])
        names = [f"twin {get(f'{url}/status')['id'][-6:]}" for url in world.urls[1:]]
        tab = settled(stack.enter_context(open_tab(browser, world.url)))
        expect(tab.locator("#peers th")).to_have_text(names)
        expect(tab.locator(".tag")).to_have_count(2)
        for _ in range(3):
            tab.click(".leaflet-control-zoom-out", modifiers=["Shift"])
        expect(tab.locator(".tag")).to_have_text(names[:1])


def test_a_crowded_town_opens_close_enough_to_show_all(browser, tmp_path):
    with ExitStack() as stack:
        world = Overlay(stack, tmp_path, {"crowded": grid(72, 0.011)}, ["alone"])
        tab = settled(stack.enter_context(open_tab(browser, world.url)))
        expect(tab.locator("#notice")).to_be_hidden()
        assert 0 < sum(world.view("")["last_query"]["origins"].values()) < 5000


@contextmanager
def foreign_site(folder):
    (folder / "index.html").write_text("<!doctype html><title>elsewhere</title>")
    handler = partial(SimpleHTTPRequestHandler, directory=folder)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_another_page_changes_nothing_even_with_the_token_and_cannot_frame(browser, town, tmp_path):
    attempts = """([peer, token]) => Promise.allSettled(["cors", "no-cors"].map((mode) =>
        fetch(`${peer}/collections/a-first/invalidate`,
              { method: "POST", mode, headers: { Authorization: `Bearer ${token}` } })))"""
    get(f"{town.url}/collections/a-first/items", bbox="9.99,49.99,10.01,50.01")
    with foreign_site(tmp_path) as site, browser.new_context() as context:
        tab = context.new_page()
        tab.goto(site)
        with tab.expect_response(lambda reply: reply.request.method == "POST") as refused:
            tab.evaluate(attempts, [town.url, town.token])
        assert refused.value.status == 403
        tab.set_content(f'<iframe src="{town.url}"></iframe>')
        assert not tab.frames[1].locator("#map").count()
    assert town.view("a-first")["cached"]


def test_a_wide_view_loads_nothing_unasked_and_outages_are_told(browser, tmp_path):
    with ExitStack() as stack:
        world = Overlay(stack, tmp_path, {"wide": grid(72, 40)}, ["alone"], "--max-age", "0.5s")
        backend, peer = world.processes
        tab = stack.enter_context(open_tab(browser, world.url, refusals=True))
        expect(tab.locator("#notice")).to_contain_text("Zoom in to see")
        with settled(tab).expect_request(re.compile("/collections/wide")):
            tab.click(".leaflet-control-zoom-out", modifiers=["Shift"])  # by three levels
        settled(tab)
        assert world.view("wide")["counters"]["queries"] == 0

        loaded_by(tab, lambda: tab.click("#notice-action"))
        expect(tab.locator("#notice")).to_contain_text("Only the first 5,000 features")
        tab.fill("#filter", "n < 50")
        backend.send(signal.SIGKILL)
        banner = tab.locator("#banner")

        def is_told():
            loaded_by(tab, lambda: tab.click("#query button"))
            return re.search("back-end is down.*are stale", banner.inner_text(), re.DOTALL)

        wait_until(is_told, "the features to expire")
        tab.reload()
        expect(banner).to_contain_text("The back-end is down.")
        peer.send(signal.SIGKILL)
        expect(banner).to_contain_text("This page is out of date.")
