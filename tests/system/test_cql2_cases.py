"""The expected results of the CQL2 standard, through three peers and `parcelmesh backend`."""

import itertools
import json

import pytest

from support.system.peers import PARCELMESH, PeerProcess, wait_for_roster
from support.system.prerequisites import CHECKOUT, require

DATA = CHECKOUT.parent / "shared" / "data" / "cql2"
PEERS = 3

both_formats = pytest.mark.parametrize("files", ["*.gpkg", "*.geojson"])


@pytest.fixture(scope="module")
def cases():
    require(DATA.exists(), DATA)
    lines = (DATA / "cases.jsonl").read_text(encoding="utf-8").splitlines()
    return [json.loads(line) for line in lines]


class Overlay:
    """A back-end and its peers, all on the loopback of one host."""

    def __init__(self, host, files, *flags):
        self._host = host
        backend = host.start(PARCELMESH, "backend", *sorted(DATA.glob(files)))
        self._backend_url = backend.wait_for_output(r"(http://127\.0\.0\.1:\d+)\D")[1]
        local = ["--no-mdns", "--listen"]
        founder = PeerProcess(
            _Account(host, 0), "start", self._backend_url, *local, "127.0.0.1:7000", *flags
        )
        join = ["join", founder.invite(), "--peer", "127.0.0.1:7000", *local]
        self.peers = [founder]
        for number in range(1, PEERS):
            address = f"127.0.0.1:{7000 + number}"
            self.peers.append(PeerProcess(_Account(host, number), *join, address))
        wait_for_roster(self.peers)

    def backend_requests(self):
        return self._host.get(f"{self._backend_url}/status").json()["requests"]

    def check(self, cases, first_peer=0):
        """Ask the peers in turn. Gives the steps of each row's plan."""
        peers = itertools.islice(itertools.cycle(self.peers), first_peer, None)
        steps, wrong = [], []
        for case, peer in zip(cases, peers, strict=False):
            url = f"{peer.url}/collections/{case['layer']}/items"
            page = self._host.get(url, filter=case["filter"], explain="true").json()
            ids = [feature["id"] for feature in page["features"]]
            if not len(ids) == len(set(ids)) == page["numberMatched"] == case["count"]:
                wrong.append(f"{case['filter']}: {len(ids)}, not {case['count']}")
            steps.append([step for part in page["plan"] for step in part["steps"]])
        assert not wrong, "\n".join(wrong)
        return steps


class _Account:
    """A host with another home, so that each of its peers has a state folder."""

    def __init__(self, host, number):
        self.home = host.home / str(number)
        self.start, self.run, self.get = host.start, host.run, host.get


def origins_of(steps):
    return {step["origin"] for row in steps for step in row}


def count_pushed_down(steps):
    return sum(any(step["request"] and step["request"]["filter"] for step in row) for row in steps)


@both_formats
def test_every_row_with_nothing_cached(lan, cases, report, files):
    overlay = Overlay(lan.add_host("laptop"), files, "--max-age", "0s")
    steps = overlay.check(cases)
    report(f"{len(cases)} rows, {count_pushed_down(steps)} with a filter sent to the back-end")
    assert origins_of(steps) == {"backend"}
    assert count_pushed_down(steps) > 0


@both_formats
def test_every_row_as_the_cache_fills_and_then_without_the_backend(lan, cases, report, files):
    overlay = Overlay(lan.add_host("laptop"), files)
    # One row that needs a whole layer answers all later ones, so those that select least go first.
    cases = sorted(cases, key=lambda case: (case["class"] != "basic-cql2", case["count"]))
    filling = overlay.check(cases)
    requests = overlay.backend_requests()
    report(f"{requests} back-end requests, filtered for {count_pushed_down(filling)} rows")
    assert origins_of(filling) == {"local", "peers", "backend"}
    assert any(count_pushed_down([row]) and len(origins_of([row])) > 1 for row in filling), (
        "No row was answered in part from a cache and in part by an amending filter."
    )

    warm = overlay.check(cases, first_peer=1)
    assert "backend" not in origins_of(warm)
    assert overlay.backend_requests() == requests
