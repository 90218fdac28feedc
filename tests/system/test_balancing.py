"""Six peer processes follow a hot spot across Porto, and every answer stays exact."""

import gzip
import math
import random
import time
from concurrent.futures import ThreadPoolExecutor

from parcelmesh.sim.workloads import windows_around
from support.system.peers import PARCELMESH, Account, PeerProcess, wait_for_roster
from support.system.porto import PORTO_PATH

PEERS = 6
TOPOLOGIES = ["can", "delaunay", "springs"]
STOPS = [(-8.628, 41.152), (-8.598, 41.146)]  # 2.6 km apart
DEVIATION_METRES = 250
NEAR_METRES = 3 * DEVIATION_METRES
GATHERED = 4
"""Of the six."""
PAUSE_SECONDS = 0.08
PATIENCE_SECONDS = 180  # turns a hang into a failure; nothing is timed by it


def start_overlay(host, url, topology):
    flags = ["--no-mdns", "--no-local-copies", "--no-persist", "--port", "0", "--listen"]
    start = ["start", url, "--topology", topology]
    peers = [PeerProcess(Account(host, "0"), *start, *flags, "127.0.0.1:7000")]
    join = ["join", peers[0].invite(), "--peer", "127.0.0.1:7000", *flags]
    peers += (PeerProcess(Account(host, str(n)), *join, "127.0.0.1:0") for n in range(1, PEERS))
    wait_for_roster(peers)
    return peers


def distances(peer, spot):
    """In metres, of the foci that the peer knows of, nearest first."""
    foci = [each["focus"] for each in peer.status()["peers"] if each["focus"]]
    squeeze = math.cos(math.radians(spot[1]))
    return sorted(
        round(111_200 * math.hypot((x - spot[0]) * squeeze, y - spot[1])) for x, y in foci
    )


def gathered(peer, spot):
    return sum(metres < NEAR_METRES for metres in distances(peer, spot))


def follow(peers, topology, porto):
    """Ask around each stop until the peers have gathered there. Returns a line for each."""
    rng, lines = random.Random(topology), []
    for spot in STOPS:
        before, asked = distances(peers[0], spot), 0
        assert gathered(peers[0], spot) < GATHERED, f"{topology} was there already: {before}"
        windows = windows_around(spot, deviation_metres=DEVIATION_METRES, side_metres=60, rng=rng)
        deadline = time.monotonic() + PATIENCE_SECONDS
        while gathered(peers[0], spot) < GATHERED:
            assert time.monotonic() < deadline, f"{topology}: {distances(peers[0], spot)} m"
            for peer, window in zip(peers, windows, strict=False):
                porto.check(window, peer.ask("porto", window).json()["features"])
                asked += 1
                time.sleep(PAUSE_SECONDS)
        lines.append(f"{topology}: {before} m, {distances(peers[0], spot)} m after {asked} queries")
    return lines


def test_zones_and_foci_follow_a_hot_spot_across_porto(lan, porto, tmp_path, report):
    path = tmp_path / "porto.geojson"
    path.write_bytes(gzip.decompress(PORTO_PATH.read_bytes()))
    server = lan.add_host("server")
    backend = server.start(PARCELMESH, "backend", path, "--host", server.address)
    url = backend.wait_for_output(r"(http://[\d.]+:\d+)\D")[1]
    hosts = {topology: lan.add_host(topology) for topology in TOPOLOGIES}

    def run(topology):
        return follow(start_overlay(hosts[topology], url, topology), topology, porto)

    with ThreadPoolExecutor(len(TOPOLOGIES)) as pool:
        runs = [pool.submit(run, topology) for topology in TOPOLOGIES]
    report(*(line for each in runs if not each.exception() for line in each.result()))
    assert not [each.exception() for each in runs if each.exception()]
