"""Seeding Porto on real peers, and then losing the back-end and some of them."""

import json
import re
import signal
import subprocess
from types import SimpleNamespace

import pytest
import shapely

from support.system import client_scripts
from support.system.outages import command, request
from support.system.peers import PARCELMESH, PeerProcess, wait_for_roster
from support.system.porto import PORTO_PATH, bbox_text
from support.system.prerequisites import require
from support.system.processes import wait_until

AREA = (-8.616, 41.143, -8.610, 41.147)
CORNER = (*AREA[:2], AREA[0] + 0.001, AREA[1] + 0.001)
SEED = ("seed", "porto", "--bbox", bbox_text(AREA))
SYSTEM_PYTHON = "/usr/bin/python3"
QUIET = ("--no-mdns", "--listen", "0.0.0.0:7001")


@pytest.fixture(scope="module")
def centre(porto, tmp_path_factory):
    """A file of just the area, which a back-end reads sooner."""
    area = shapely.box(*AREA)
    features = [f for f in porto.features if area.intersects(shapely.geometry.shape(f["geometry"]))]
    path = tmp_path_factory.mktemp("centre") / "porto.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


def open_team(lan, size, memory, path=PORTO_PATH, delay="0"):
    origin = lan.add_host("origin")
    flags = ("--host", origin.address, "--port", "7700", "--delay", delay)
    backend = origin.start(PARCELMESH, "backend", path, *flags)
    backend.wait_for_output(r":7700\D")
    url, own = f"http://{origin.address}:7700", (*QUIET, "--memory", memory, "--no-local-copies")
    peers = [PeerProcess(lan.add_host("peer0"), "start", url, *own)]
    joining = ("join", peers[0].invite(), *own, "--peer", f"{peers[0].host.address}:7001")
    peers += [PeerProcess(lan.add_host(f"peer{n}"), *joining) for n in range(1, size)]
    wait_for_roster(peers)

    def requests():
        return origin.get(f"{url}/status").json()["requests"]

    return SimpleNamespace(peers=peers, backend=backend, requests=requests, flags=own)


def kill(*processes):
    for process in processes:
        process.send(signal.SIGKILL)
    for process in processes:
        process.wait()


def assert_exact(porto, peers, windows=(AREA, CORNER)):
    for peer in peers:
        for window in windows:
            porto.check(window, peer.ask("porto", window).json()["features"])


@pytest.mark.parametrize("lost", range(3))
def test_two_copies_outlive_the_backend_any_one_peer_and_a_restart(lan, porto, centre, lost):
    team = open_team(lan, 3, "4.8MB", centre)
    assert "Pinned, in 2 copies" in command(team.peers[1], *SEED, "--pin", "--copies", "2")
    kill(team.backend, *(peer.process for peer in team.peers))
    first, second = (peer.host for peer in team.peers if peer is not team.peers[lost])
    rest = [PeerProcess(first, "join", *team.flags)]
    rest.append(PeerProcess(second, "join", *team.flags, "--peer", f"{first.address}:7001"))
    wait_for_roster(rest)
    assert_exact(porto, rest)
    assert bbox_text(AREA)[:12] in command(rest[1], "seed", "--list")


def test_a_pin_outlasts_pressure_and_two_losses_and_opens_in_qgis(lan, porto, tmp_path):
    require(
        not subprocess.call([SYSTEM_PYTHON, "-c", "import qgis"]), "python3-qgis and qgis-providers"
    )
    team = open_team(lan, 3, "6MB")
    command(team.peers[0], *SEED, "--copies", "2")
    for column in range(12):
        west = -8.63 + column * 0.003
        for south, north in ((41.135, 41.143), (41.147, 41.155)):
            team.peers[column % 3].ask("porto", (west, south, west + 0.003, north))
    assert any(peer.status()["cache"]["evicted_parcels"] for peer in team.peers)
    kill(team.backend, team.peers[0].process)

    last = team.peers[2]
    wait_for_roster(team.peers[1:])

    def is_restored():
        [pin] = last.status()["pins"]
        return pin["complete_copies"] == len(pin["holders"]) == 2

    wait_until(is_restored, "the copies to be restored")
    kill(team.peers[1].process)
    assert_exact(porto, [last])

    output, job = tmp_path / "qgis.json", json.dumps({"layer": "porto", "bbox": CORNER})
    script = (SYSTEM_PYTHON, "-P", client_scripts.__file__, "qgis", last.url, job, output)
    qgis = last.host.start(*script, QT_QPA_PLATFORM="offscreen")
    assert qgis.wait() == 0, qgis.output
    assert len(json.loads(output.read_text())) == len(last.ask("porto", CORNER).json()["features"])


def test_refusal_interruption_and_resuming(lan, porto):
    team = open_team(lan, 1, "6MB", delay="0.1")
    [peer] = team.peers
    assert "2 copies need 2 peers" in command(peer, *SEED, "--copies", "2", status=1)
    refusal = command(peer, "seed", "porto", "--bbox", "-9,41,-8,42", "--pin", status=1)
    assert re.search(r"does not fit: 1 x [\d.]+ MB .* 4\.50 MB free", refusal)
    assert peer.status()["pins"] == []

    triangle = shapely.Polygon([(-8.618, 41.143), (-8.608, 41.143), (-8.618, 41.148)])
    path = peer.host.home / "route.csv"
    path.write_text(f'name,wkt\nwalk,"{triangle.wkt}"\n')
    seeding = ("seed", "porto", "--area", path, "--pin")
    running = peer.host.start(PARCELMESH, *seeding, "--port", peer.url.rpartition(":")[2])
    running.wait_for_output("Requests")
    wait_until(lambda: any(pin["features"] for pin in peer.status()["pins"]), "the first batch")
    running.send(signal.SIGINT)
    assert running.wait() == 130, running.output
    assert "Traceback" not in running.output
    [unfinished] = peer.status()["pins"]
    assert not unfinished["loaded"]

    fetched = re.search(r"with ([\d,]+) more", command(peer, *seeding))[1].replace(",", "")
    [pin] = peer.status()["pins"]
    assert int(fetched) <= pin["features"] - unfinished["features"]
    requests = team.requests()
    command(peer, *seeding)
    assert team.requests() == requests

    kill(team.backend)
    assert_exact(porto, [peer], [(-8.618, 41.143, -8.613, 41.1455)])
    beyond = {"bbox": "-8.6085,41.1475,-8.608,41.148"}
    assert request(peer, "GET", "/collections/porto/items", params=beyond).status_code == 503
    command(peer, "seed", "--unpin", pin["id"])
    assert "Nothing is pinned" in command(peer, "seed", "--list")
