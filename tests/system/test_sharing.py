"""One peer's coarse parcel serving another's fine queries, between real processes."""

import json
import signal

import shapely

from parcelmesh.cache.geometry.boxes import Box
from support.system.peers import PARCELMESH, Account, PeerProcess, wait_for_roster
from support.system.processes import wait_until
from support.world import TOWN, MemoryService, feature, scatter

COUNTRY = (0.1, 45.1, 22.4, 56.1)  # four cells, one of which holds the whole town


def test_helpers_serve_fine_queries_and_send_a_large_feature_once(lan, tmp_path):
    forest = feature("forest", shapely.Point(TOWN.centre).buffer(0.05, quad_segs=256))
    oracle = MemoryService([*scatter(0, 300), forest])
    path = tmp_path / "things.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "features": oracle.features}))
    host = lan.add_host("laptop")
    backend = host.start(PARCELMESH, "backend", path)
    url = backend.wait_for_output(r"(http://127\.0\.0\.1:\d+)\D")[1]
    flags = ["--no-mdns", "--no-local-copies", "--listen"]
    founder = PeerProcess(Account(host, "a"), "start", url, *flags, "127.0.0.1:7000")
    join = ["join", founder.invite(), "--peer", "127.0.0.1:7000", "--summaries", "periodic"]
    peers = [founder, PeerProcess(Account(host, "b"), *join, *flags, "127.0.0.1:7001")]
    wait_for_roster(peers)

    for peer in peers:
        peer.ask("things", COUNTRY)
    [asker] = [peer for peer in peers if peer.status()["cache"]["features"] == 0]
    wait_until(lambda: asker.status()["queries"]["known_holdings"], "word of the coarse parcel")
    backend.send(signal.SIGKILL)
    backend.wait()

    for east in range(4):
        for north in range(3):
            west, south = TOWN.west + east / 100, TOWN.south + north / 100
            window = Box(west, south, west + 0.002, south + 0.002)
            reply = asker.ask("things", window).json()
            found = {each["id"]: each for each in reply["features"]}
            assert sorted(found) == oracle.touching((window,))
            assert found["forest"]["geometry"] == forest["geometry"]
            assert reply["cache"]["backend"] == 0

    counters = asker.status()["queries"]
    assert counters["helpers_asked"] > 1
    assert counters["large_features_reused"] > 1
    assert counters["large_bytes_saved"] > counters["large_features_reused"] * 30_000
    wait_until(
        lambda: all(peer.status()["queries"]["summary_bytes_sent"] for peer in peers), "summaries"
    )
