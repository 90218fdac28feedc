"""Real peers with no back-end, or with no way to each other."""

import json
import time
from contextlib import contextmanager

import pytest
import shapely.geometry

from parcelmesh.cache.sources.remote.web import CONNECT_SECONDS
from support.system import client_scripts
from support.system.outages import (
    BOTH,
    EAST,
    WEST,
    command,
    dropping,
    items,
    open_origin,
    request,
    states,
    team,
)
from support.system.peers import wait_for_roster
from support.system.porto import bbox_text
from support.system.processes import wait_until

QUERIES_AFTER_THE_FIRST = 10


@pytest.fixture
def origin(lan):
    with open_origin(lan) as origin:
        yield origin


@contextmanager
def refusing(origin, peers):
    origin.stop()
    yield
    origin.start()


def black_holed(origin, peers):
    return dropping(origin.host, *(peer.host for peer in peers))


@pytest.mark.parametrize("outage", [refusing, black_holed])
def test_without_the_back_end_and_with_it_again(lan, origin, outage, report):
    first, second = peers = team(lan, origin.url, 2, "--max-age", "1s")
    fresh = items(first, WEST)
    time.sleep(1)
    with outage(origin, peers):
        began = time.monotonic()
        stale = items(second, WEST)
        noticed = time.monotonic()
        for number in range(QUERIES_AFTER_THE_FIRST):
            assert states(items(peers[number % 2], WEST)) == {"west": "old"}
        each = (time.monotonic() - noticed) / QUERIES_AFTER_THE_FIRST
        report(f"first query {noticed - began:.2f} s, then {each:.3f} s each")
        assert each < CONNECT_SECONDS / QUERIES_AFTER_THE_FIRST  # not one of them timed out
        assert stale.json()["stale"]["age"] == int(stale.headers["Age"]) >= 1
        assert "stale" in stale.headers["Cache-Status"]
        assert stale.headers["ETag"] != fresh.headers["ETag"]
        assert request(second, "GET", "/collections/wells/items/west").json()["stale"]["age"] >= 1
        assert items(second, WEST, "no-cache").status_code == 503
        check_unheld_ground(second)
        assert "offline" in command(first, "status")
    wait_until(lambda: all(each.status()["backend_reachable"] for each in peers), "the uplink")
    whole = items(second, BOTH, partial="true")
    assert states(whole).keys() == {"west", "east"}
    assert not whole.json().keys() & {"stale", "partial"}


def check_unheld_ground(peer):
    refusal = items(peer, BOTH)
    assert (refusal.status_code, refusal.headers["Retry-After"]) == (503, "5")
    assert "No peer holds all of this ground" in refusal.json()["description"]
    output = peer.host.home / "partial.geojson"
    said = command(peer, "query", "wells", "--bbox", bbox_text(BOTH), "--partial", "-o", output)
    assert [line.partition(":")[0] for line in said.splitlines()] == ["Stale", "Partial"]
    answer = json.loads(output.read_text())
    assert [each["id"] for each in answer["features"]] == ["west"]
    missing = shapely.geometry.shape(answer["partial"]["missing"])
    assert missing.covers(shapely.box(*EAST))
    assert not missing.intersects(shapely.box(*WEST).centroid)


def test_qgis_and_gdal_hit_the_cache_and_work_offline(lan, origin, tmp_path):
    (peer,) = team(lan, origin.url, 1)

    def read(client):
        job, output = json.dumps({"layer": "wells", "bbox": WEST}), tmp_path / "features.json"
        script = ("/usr/bin/python3", "-P", client_scripts.__file__, client, peer.url, job, output)
        process = peer.host.start(*script, QT_QPA_PLATFORM="offscreen")
        assert process.wait() == 0, process.output
        return [each["properties"]["id"] for each in json.loads(output.read_text())]

    assert read("qgis") == read("ogr2ogr") == ["west"]
    origin.stop()
    assert read("qgis") == read("ogr2ogr") == ["west"]
    assert peer.status()["backend_failure"] is None  # so it was never asked


def test_ways_round_a_lost_uplink_and_a_broken_link(lan, origin):
    holder, third, asker = peers = team(lan, origin.url, 3)
    with dropping(holder.host, asker.host):
        origin_refuses = dropping(origin.host, third.host, asker.host, verdict="reject")
        with origin_refuses:
            for peer in (third, asker):
                assert "stale" not in request(peer, "GET", "/collections/wells/items/west").json()
            assert "through another peer" in command(asker, "status")
            wait_for_roster(peers)
            reply = items(asker, BOTH, explain="true")
            assert states(reply).keys() == {"west", "east"}
            steps = [step for part in reply.json()["plan"] for step in part["steps"]]
            assert {step["peer"] for step in steps if step["request"]} == {holder.status()["id"]}
            assert "3 of 3 peers confirmed" in command(asker, "invalidate", "wells")
