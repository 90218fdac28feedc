"""`parcelmesh bench` at two peer processes, checked against the back-end's own count."""

import json

from support.system.peers import PARCELMESH, Account, PeerProcess, wait_for_roster

SIDE = 105  # a grid of more points than a page holds
STEP_DEGREES = 0.0002
DELAY_SECONDS = 0.05


def write_grid(path):
    features = [
        {
            "type": "Feature",
            "id": number,
            "geometry": {
                "type": "Point",
                "coordinates": [10 + STEP_DEGREES * steps for steps in divmod(number, SIDE)],
            },
            "properties": {"type": "ab"[number % 2]},
        }
        for number in range(SIDE**2)
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


def test_a_bench_reports_what_the_overlay_did(lan):
    host = lan.add_host("laptop")
    file = write_grid(host.home / "grid.geojson")
    server = host.start(PARCELMESH, "backend", file, "--delay", DELAY_SECONDS)
    backend = server.wait_for_output(r"(http://127\.0\.0\.1:\d+)\D")[1]
    first = PeerProcess(Account(host, "first"), "start", backend, "--no-mdns")
    contact = ["--peer", first.status()["addresses"][0], "--no-mdns"]
    second = PeerProcess(Account(host, "second"), "join", first.invite(), *contact)
    wait_for_roster([first, second])
    command = [PARCELMESH, "bench", "grid", "--port", first.url.rpartition(":")[2]]

    def bench(*flags):
        """The figures, and the requests that the back-end got meanwhile."""
        before = host.get(f"{backend}/status").json()["requests"]
        figures = json.loads(host.run(*command, "--gateway", second.url, "--json", *flags))
        assert figures["failures"] == {}
        return figures, host.get(f"{backend}/status").json()["requests"] - before

    cold, requests = bench("--seconds", 1, "--rate", 20)
    assert cold["queries"] == 20
    assert requests > 0
    assert cold["hit_rate"] < 1
    assert cold["latency_ms"]["backend"]["max"] >= 1000 * DELAY_SECONDS

    warm, requests = bench("--seconds", 1, "--rate", 20, "--clients", 2)
    assert (warm["hit_rate"], warm["features"], requests) == (1, cold["features"], 0)
    assert all(peer.status()["queries"]["reads"] for peer in (first, second))

    trace = host.home / "trace.csv"
    trace.write_text("seconds,west,south,east,north\n0,9,9,11,11\n")
    assert bench("--trace", trace)[0]["features"] == SIDE**2

    mixed = ["--workload", "streets", "--groups", 2, "--nearest", 1, "--updates", 2]
    changing, _ = bench(*mixed, "--seconds", 1)
    assert changing["features"] == 5 * 10
    assert changing["latency_ms"]["invalidations"]["count"] == 2
    assert bench("--trace", trace)[1] > 0

    assert "p99" in host.run(*command, "--seconds", 0.2, "--data", file)
