"""Commands that run in the test's own process, against a peer in another thread."""

import inspect
import json
import time
from types import SimpleNamespace

import pytest
import trio

from parcelmesh.bootstrap import peer as arrivals
from parcelmesh.bootstrap.client import pages
from parcelmesh.bootstrap.meeting.invite import Invite
from parcelmesh.bootstrap.peer import start_overlay
from parcelmesh.bootstrap.state import Membership, Running, default_folders
from parcelmesh.cache.geometry.boxes import Box
from parcelmesh.cache.parcels.eviction import REPLACEMENTS
from parcelmesh.cache.sources.files.options import FileOptions
from parcelmesh.cli.backends.commands import backend
from parcelmesh.cli.peers import status
from parcelmesh.cli.peers.commands import start
from parcelmesh.cli.terminal import show_table
from parcelmesh.cli.trials.commands import bench
from parcelmesh.cli.trials.sim import sim
from parcelmesh.overlay.topologies.registry import TOPOLOGY_NAMES
from support.local_peers import eventually, occupied_port, on_loopback, write_layer
from support.world import LAYER, MemoryService, scatter

FEATURES = scatter(seed=2, count=300, area=Box(-8.7, 41.1, -8.6, 41.2))
NOWHERE = "http://127.0.0.1:0"
QUIET = ["--no-mdns", "--listen", "127.0.0.1:0"]


@pytest.fixture
async def peer(tmp_path, command):
    settings = on_loopback(name="[bold]Ana[/]")
    async with start_overlay(write_layer(tmp_path, FEATURES), settings) as peer:
        yield peer


async def test_query_joins_the_pages_and_sums_their_origins(ask, monkeypatch):
    monkeypatch.setattr(pages, "PAGE_FEATURES", 20)
    expected = MemoryService(FEATURES).touching([Box(-8.68, 41.12, -8.62, 41.18)])
    answer = json.loads(await ask("query", LAYER, "--bbox", "-8.68,41.12,-8.62,41.18"))
    assert sorted(feature["id"] for feature in answer["features"]) == expected
    assert sum(answer["cache"].values()) == answer["numberReturned"] == len(expected) > 60


async def test_query_of_empty_ground_is_an_empty_collection(ask):
    answer = json.loads(await ask("query", LAYER, "--bbox", "0,0,1,1"))
    assert (answer["features"], answer["cache"]) == ([], {"local": 0, "peers": 0, "backend": 0})


async def test_bad_queries_get_the_gateways_sentence(ask):
    assert "WEST,SOUTH" in await ask("query", LAYER, "--bbox", "1,2,3", fails=True)
    assert LAYER in await ask("query", "no/such?layer", "--bbox", "0,0,1,1", fails=True)
    assert "filter" in await ask("query", LAYER, "--filter", "((", fails=True)


async def test_status_and_invite_pass_over_a_peer_that_crashed(ask, peer):
    crashed = default_folders()[1]
    crashed.path.mkdir()
    crashed.write(Membership(str(Invite.generate()), {}, None))
    crashed.write(Running("another", "127.0.0.1", int(peer.url.rpartition(":")[2])))
    assert await ask("invite") == f"{peer.overlay.invite}\n"
    assert json.loads(await ask("status", "--json"))["id"] == peer.node.id
    assert "[bold]Ana[/] (this peer)" in await ask("status")


async def test_watching_outlasts_a_restart_and_stays_with_its_peer(tmp_path, command, monkeypatch):
    file, watched, other = write_layer(tmp_path, FEATURES[:5]), *default_folders()[:2]
    turns = [watched, other, watched]
    running = []

    async def run_from(folder, task_status):
        async with start_overlay(file, on_loopback(folder.path, name=folder.path.name)):
            running.append(stop := trio.Event())
            task_status.started()
            await stop.wait()
        running.remove(stop)

    async def next_turn():
        for stop in running:
            stop.set()
        await eventually(lambda: not running)
        if turns:
            await nursery.start(run_from, turns.pop())

    def pause(_):
        trio.from_thread.run(next_turn)
        if not running:
            raise KeyboardInterrupt

    monkeypatch.setattr(arrivals, "REJOIN_SECONDS", 0)
    monkeypatch.setattr(status, "time", SimpleNamespace(sleep=pause, strftime=time.strftime))
    async with trio.open_nursery() as nursery:
        await next_turn()
        shown = await trio.to_thread.run_sync(command, "status", "--watch")
    before, meanwhile, after = shown.split("Ctrl-C")[1:]
    assert "peer-1 (this peer)" in before
    assert "Waiting for the peer" in meanwhile
    assert "peer-1 (this peer)" in after


def test_names_cannot_steer_the_terminal(capsys):
    show_table(["Peer"], [["a\x1b[2J\nb"]])
    assert "a\ufffd[2J\ufffdb" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["status"], "No peer runs"),
        (["query", LAYER], "No peer runs"),
        (["start", NOWHERE, "--rate", "fast"], "30/min"),
        (["start", NOWHERE, "--rate", "0"], "at least"),
        (["start", NOWHERE, "--concurrency", "0"], "1 to 64"),
        (["start", NOWHERE, "--layer", "cafes=[amenity=cafe]"], "for Overpass"),
        (["start", f"{NOWHERE}/api/interpreter", "--layer", "[amenity=cafe]"], "NAME=SELECTOR"),
        (["start", NOWHERE, "--crs", "EPSG:3763"], "nothing for a URL"),
        (["start", NOWHERE, "--cors", "*"], "origin"),
        (["start", NOWHERE, "--credentials", "missing.txt"], "missing.txt"),
        (["start", "a.csv", "--rate", "1"], "nothing for a file"),
        (["backend", "a.csv", "--decimal", ";"], "--decimal"),
        (["query", LAYER, "--where", "open"], "NAME=VALUE"),
        (["query", LAYER, "--format", "xls"], "gpkg"),
        (["query", LAYER, "--format", "gpkg"], "--output"),
        (["query", LAYER, "--output", "a.shp"], "--format"),
        (["invite"], "no invite"),
        (["join", *QUIET], "no overlay to rejoin"),
        (["join", "not", "an", "invite", *QUIET], "invite"),
        (["join", "--peer", "laptop", *QUIET], "HOST:PORT"),
        (["start", "missing.geojson", *QUIET], "missing.geojson"),
        (["start", "a.geojson", "--topology", "ring", *QUIET], "delaunay"),
        (["start", "a.geojson", "--memory", "lots", *QUIET], "512MB"),
        (["start", "a.geojson", "--replacement", "fifo", *QUIET], "focused"),
        (["backend", "missing.geojson"], "missing.geojson"),
        (["demo", "--topology", "ring"], "delaunay"),
    ],
)
def test_bad_input_gets_one_sentence(command, arguments, cause):
    assert cause in command(*arguments, fails=True)


@pytest.mark.parametrize(
    "arguments", [["backend", "a.gpkg"], ["start", "a.gpkg", *QUIET], ["demo"]]
)
def test_a_port_in_use_gets_one_sentence(command, arguments):
    with occupied_port() as taken:
        assert "in use" in command(*arguments, "--port", taken.getsockname()[1], fails=True)


def test_help_names_every_choice(command):
    text = command("start", "--help")
    assert all(choice in text for choice in (*TOPOLOGY_NAMES, *REPLACEMENTS))


@pytest.mark.parametrize("reader", [start, backend, sim, bench])
def test_every_option_for_reading_files_has_a_flag(reader):
    assert inspect.signature(reader).parameters.keys() >= set(FileOptions.__struct_fields__)
