"""Each misbehaviour from a scripted HTTP server on loopback, through a real peer."""

import re
import sys

import httpx2
import pytest

from parcelmesh.cache.geometry.boxes import Box
from support.misbehaviours import HABITS, SILENT, Ledger, awkward_layer, pile, serials
from support.scripted_server import ScriptedServer
from support.system.lan import open_lan
from support.system.peers import ask
from support.system.porto import bbox_text
from support.system.processes import PATIENCE_SECONDS
from support.system.scripted_http import serve_scripted

# The command as it is, except that it waits less for a trickle and between attempts.
IMPATIENT_PEER = """
from importlib.metadata import entry_points
from parcelmesh.cache.sources.remote import web

web.REQUEST_SECONDS, web.FIRST_PAUSE_SECONDS = 1.5, 0.01
entry_points(group="console_scripts")["parcelmesh"].load()()
"""
FEATURES = awkward_layer(61)
SMALL, LARGE = Box(2, 2, 5, 5), Box(-1, -1, 11, 11)
HOPELESS = {
    "counts a pile but ignores offsets": ({"offsets": "ignored"}, "counts 45"),
    "caps a pile silently": (SILENT | {"offsets": "refused"}, "stops at"),
    "only ever answers 429 or 504": ({"stumbles_every": 1}, "status (429|504)"),
    **{
        f"always answers with {way}": ({"heavy_answer": 0, "failure": way}, cause)
        for way, cause in {
            "HTML": "other than",
            "a remark": "Timed out",
            "a cut-off body": "cut off",
        }.items()
    },
}


def layer_of(habit):
    return re.sub(r"\W+", "-", habit)


@pytest.fixture(scope="module")
def servers():
    sound = {h: ScriptedServer(FEATURES, **{"page_cap": 20} | HABITS[h]) for h in HABITS}
    hopeless = {h: ScriptedServer(pile(45), page_cap=20, **HOPELESS[h][0]) for h in HOPELESS}
    return {layer_of(habit): server for habit, server in (sound | hopeless).items()}


@pytest.fixture(scope="module")
def peer(servers, tmp_path_factory):
    """Its host and its URL."""
    with open_lan(tmp_path_factory.mktemp("misbehaviour")) as lan:
        host = lan.add_host("laptop")
        with serve_scripted(host, servers) as source:
            options = ["--no-mdns", "--state", host.home / "state"]
            process = host.start(sys.executable, "-c", IMPATIENT_PEER, "start", source, *options)
            yield host, process.wait_for_output(r"(http://127\.0\.0\.1:\d+)(?![\d/])")[1]


@pytest.mark.parametrize("habit", HABITS)
def test_answers_are_exact_from_a_server_that(habit, peer, servers):
    ledger, layer = Ledger(FEATURES), layer_of(habit)
    for box in (SMALL, LARGE):
        ledger.check(box, ask(*peer, layer, box).json()["features"])
    asked = len(servers[layer].item_requests)
    ledger.check(SMALL, ask(*peer, layer, SMALL).json()["features"])
    assert len(servers[layer].item_requests) == asked


@pytest.mark.parametrize("habit", HOPELESS)
def test_an_error_names_its_cause_and_leaves_nothing_cached(habit, peer, servers):
    (host, url), layer, box = peer, layer_of(habit), Box(0.5, 0.5, 1.5, 1.5)

    def get():
        items = f"{url}/collections/{layer}/items?bbox={bbox_text(box)}&limit=100"
        return httpx2.get(items, trust_env=False, timeout=PATIENCE_SECONDS)

    reply = host.call(get)
    assert reply.status_code in (502, 504)
    assert re.search(HOPELESS[habit][1], reply.text)
    servers[layer] = ScriptedServer(pile(45), page_cap=20)
    assert serials(host.call(get).json()["features"]) == list(range(45))
