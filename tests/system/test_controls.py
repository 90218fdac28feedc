"""The controls of the demo and of a live simulation: over HTTP, and then in Chromium."""

import os
import re
import signal
import sys
from contextlib import contextmanager
from pathlib import Path

import httpx2
import msgspec
import pytest
import shapely
from playwright.sync_api import expect

from parcelmesh.cache.geometry.boxes import Box
from parcelmesh.sim.city import CITY_CENTRE, generate_city
from parcelmesh.sim.datasets import load
from parcelmesh.sim.movement import metres_between
from parcelmesh.sim.scenario import Generated
from parcelmesh.sim.workloads import moved, window_at
from support.system.browser import open_chromium, open_tab
from support.system.processes import PATIENCE_SECONDS, open_process, wait_until

NO_CACHE = {"Cache-Control": "no-cache"}
SOME_FEATURES = re.compile("[1-9]")  # in the counts by origin


class Steered:
    """A command with a page, and the features that its layer must give."""

    def __init__(self, process, client, layer, features):
        found = process.wait_for_output(r"(http://\S+)/#token=(\w+)\n")
        self.process, self.client, self.address = process, client, found[0].strip()
        client.base_url = found[1]
        self.bearer = {"Authorization": f"Bearer {found[2]}"}
        self._layer = layer
        self._shapes = {each["id"]: shapely.geometry.shape(each["geometry"]) for each in features}

    def view(self):
        return self.client.get("/view").raise_for_status().json()

    def living(self):
        return {peer["name"]: peer for peer in self.view()["peers"] if peer["state"] != "dead"}

    def send(self, name, value=None):
        return self.client.post(f"/controls/{name}", json={"value": value}, headers=self.bearer)

    def set(self, name, value=None):
        reply = self.send(name, value)
        assert reply.is_success, reply.text

    def ask(self, east=0, north=0, headers=None):
        """The reply, which is exact if it is no error."""
        box = window_at(moved(CITY_CENTRE, east, north), 700)
        query = {"bbox": ",".join(map(str, box)), "limit": 10_000}
        reply = self.client.get(f"/collections/{self._layer}/items", params=query, headers=headers)
        if reply.is_success:
            meets = shapely.intersects([*self._shapes.values()], shapely.box(*box))
            expected = [key for key, is_met in zip(self._shapes, meets, strict=True) if is_met]
            assert expected
            assert sorted(each["id"] for each in reply.json()["features"]) == sorted(expected)
        return reply

    def answers(self, east=0, north=0, headers=None):
        wait_until(lambda: self.ask(east, north, headers).is_success, "an answer")

    def await_query_near(self, place, metres):
        def is_near():
            last = self.view()["last_query"]
            return any(metres_between(Box(*box).centre, place) < metres for box in last["region"])

        wait_until(lambda: self.view()["last_query"] and is_near(), "a query at the hot spot")

    def children(self):
        """Their command lines, by process id."""
        found = {}
        for stat in Path("/proc").glob("[0-9]*/stat"):
            try:
                if int(stat.read_text().rpartition(")")[2].split()[1]) == self.process.id:
                    found[int(stat.parent.name)] = (stat.parent / "cmdline").read_text().split("\0")
            except OSError:  # it has ended meanwhile
                pass
        return found

    def process_of(self, name):
        return next((pid for pid, words in self.children().items() if name in words), None)


@contextmanager
def steered(folder, arguments, layer, features, stop):
    """At the end, the signal must leave no process and no file behind."""
    command = [sys.executable, "-m", "parcelmesh", *arguments.split(), "--port=0", "--no-browser"]
    (temporary := folder / "temporary").mkdir()
    with (
        open_process(command, folder / "log", env=os.environ | {"TMPDIR": str(temporary)}) as run,
        httpx2.Client(trust_env=False, timeout=PATIENCE_SECONDS) as client,
    ):
        yield (shown := Steered(run, client, layer, features))
        children = shown.children()
        run.send(stop)
        assert run.wait() == 0
        assert not [pid for pid in children if Path(f"/proc/{pid}").exists()]
        assert not [*temporary.iterdir()]
        assert "Traceback" not in run.output


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder, buildings = tmp_path_factory.mktemp("demo"), generate_city()["buildings"]
    with steered(folder, "demo --peers 2", "buildings", buildings, signal.SIGTERM) as demo:
        yield demo


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    flags = "--topology springs --peers 5 --features 2000 --extent 4x4 --spots 1 --spread 100"
    features = map(msgspec.json.decode, load(Generated(2000, 4000, 4000), 0).features.encoded)
    arguments, folder = f"sim --live {flags} --rate 10", tmp_path_factory.mktemp("live")
    with steered(folder, arguments, "places", features, signal.SIGINT) as live:
        yield live
    assert "found exact, and 0 failed" in live.process.output


@pytest.fixture(scope="module")
def chromium():
    with open_chromium() as browser:
        yield browser


def test_the_demo_outlives_each_of_its_first_peers(demo):
    demo.set("add")
    wait_until(lambda: demo.living().get("demo-3", {}).get("ground"), "the new peer's ground")
    demo.answers(-600, 300)

    founder, process = demo.living()["demo-1"]["id"], demo.process_of("demo-1")
    assert demo.view()["own_id"] == founder
    demo.set("kill", founder)
    assert not Path(f"/proc/{process}").exists()
    assert demo.view()["own_id"] != founder
    demo.answers(600, 300)
    assert demo.send("kill", founder).status_code == 404

    demo.set("watch", second := demo.living()["demo-2"]["id"])
    assert demo.view()["own_id"] == second
    os.kill(demo.process_of("demo-2"), signal.SIGKILL)
    demo.answers(0, -600)
    wait_until(lambda: [*demo.living()] == ["demo-3"], "the deaths to be known")
    assert "last peer" in demo.send("kill", demo.view()["own_id"]).json()["description"]

    demo.set("add")
    wait_until(lambda: len(demo.living()) == 2, "a peer that joins without the founder")
    demo.answers()


def test_the_demos_users_follow_the_hot_spot(demo):
    demo.set("hot-spot", place := moved(CITY_CENTRE, 3000, 3000))
    demo.await_query_near(place, 1000)
    assert demo.send("hot-spot", [0, 0]).status_code == 400
    assert demo.view()["hot_spots"] == [[*place]]
    demo.set("hot-spot", CITY_CENTRE)


def test_with_the_uplink_cut_the_demo_serves_only_what_it_holds(demo):
    demo.answers()
    demo.set("cut", True)
    wait_until(lambda: demo.view()["outage"], "the outage to show")
    assert demo.ask(headers=NO_CACHE).status_code == 503
    demo.answers()
    demo.set("cut", False)
    wait_until(lambda: not demo.view()["outage"], "the outage to end")
    demo.answers(headers=NO_CACHE)


def test_the_demos_token_is_good_for_its_peers_too(demo):
    path, own = "/collections/streets/invalidate", str(demo.client.base_url).rstrip("/")
    assert demo.client.post(path).status_code == 401
    assert demo.client.post(path, headers={**demo.bearer, "Origin": "null"}).status_code == 403
    assert demo.client.post(path, headers={**demo.bearer, "Origin": own}).is_success


@pytest.mark.parametrize(("command", "switch"), [("demo", "cut"), ("live", "pause")])
def test_controls_are_guarded(request, command, switch):
    shown = request.getfixturevalue(command)
    for status, headers in [
        (401, {}),
        (401, {"Authorization": "Bearer wrong"}),
        (403, {**shown.bearer, "Origin": "http://other.example"}),
        (403, {**shown.bearer, "Host": "other.example"}),
    ]:
        reply = shown.client.post(f"/controls/{switch}", json={"value": True}, headers=headers)
        assert reply.status_code == status
    assert shown.client.get("/view", headers={"Host": "other.example"}).status_code == 403
    assert shown.send(switch, "yes").status_code == 400
    assert not next(each["value"] for each in shown.view()["controls"] if each["name"] == switch)


def test_a_paused_simulation_stands_still_but_answers(live):
    live.set("pause", True)
    stood = live.view()["clock"]
    assert {live.view()["clock"] for _ in range(20)} == {stood}
    assert live.ask(500, 500).is_success
    live.set("pause", False)
    wait_until(lambda: live.view()["clock"] > stood + 1, "the clock to run")


def test_simulated_peers_follow_the_spot_and_the_sliders(live):
    def gravities():
        return {peer["gravity"] for peer in live.living().values()}

    def peers_near(place):
        foci = [peer["focus"] for peer in live.living().values()]
        return sum(metres_between(focus, place) < 400 for focus in foci if focus)

    assert live.send("speed", 31).status_code == 400
    live.set("speed", 30)
    for place in moved(CITY_CENTRE, -1400, -1400), moved(CITY_CENTRE, 1400, 1400):
        live.set("hot-spot", place)
        live.await_query_near(place, 300)
        wait_until(lambda place=place: peers_near(place) >= 2, "peers to come to the hot spot")
    assert live.ask(1400, 1400).is_success
    assert max(gravities()) > 1
    live.set("beta", 0)
    assert gravities() == {1}
    live.set("beta", 4)
    live.set("speed", 1)


def test_the_demo_in_a_browser(demo, chromium):
    before = demo.living()
    with open_tab(chromium, demo.address, refusals=True) as tab:
        tab.get_by_role("button", name="Kill demo-").first.click()
        wait_until(lambda: len(demo.living()) < len(before), "the peer's death")
        tab.get_by_label("Cut the uplink").click()
        expect(tab.get_by_text("The back-end is down.")).to_be_visible()
        tab.get_by_label("Cut the uplink").click()
        expect(tab.get_by_text("The back-end is down.")).to_be_hidden()


def test_a_live_simulation_in_a_browser(live, chromium):
    with open_tab(chromium, live.address) as tab:
        expect(tab.locator("#legend")).to_contain_text(SOME_FEATURES)
        expect(tab.get_by_text("Back-end requests saved")).to_be_visible()
        tab.get_by_label("Beta").fill("0")
        wait_until(lambda: {p["gravity"] for p in live.living().values()} == {1}, "slack springs")
        tab.get_by_role("button", name="Watch peer-2").click()
        expect(tab.get_by_text("seen from peer-2")).to_be_visible()
