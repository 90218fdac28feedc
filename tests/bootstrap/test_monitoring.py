"""Metrics, health and events of real peers, against what their clients and their back-end saw."""

import logging
from collections import Counter

import httpx2
import pytest
import trio
from prometheus_client.parser import text_string_to_metric_families

from parcelmesh.bootstrap.founding import charters
from parcelmesh.bootstrap.monitoring import events
from parcelmesh.bootstrap.monitoring.events import Scene, events_between
from parcelmesh.bootstrap.peer import join_overlay, start_overlay
from parcelmesh.overlay.membership.roster import Member
from support.guarded_server import guarded_server
from support.local_peers import eventually, on_loopback
from support.world import LAYER

ITEMS = f"/collections/{LAYER}/items"


@pytest.fixture
async def client():
    async with httpx2.AsyncClient(trust_env=False, verify=False, timeout=60) as client:
        yield client


async def scrape(client, peer):
    reply = await client.get(f"{peer.url}/metrics")
    assert reply.headers["Content-Type"].startswith("text/plain; version=0.0.4")
    return {
        (sample.name.removeprefix("parcelmesh_"), *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(reply.text)
        for sample in family.samples
    }


async def test_metrics_health_and_log_follow_an_overlay(tmp_path, client, caplog, monkeypatch):
    caplog.set_level(logging.INFO, "parcelmesh")
    monkeypatch.setattr(events, "LOOK_EVERY_SECONDS", 0.02)
    monkeypatch.setattr(charters, "SAMPLING_SECONDS", 60)  # or a request may end before it is sent

    def logged(event):
        return eventually(lambda: event in [vars(each).get("event") for each in caplog.records])

    with guarded_server() as server:
        async with start_overlay(server.url, on_loopback(tmp_path / "a", widening=False)) as peer:
            features = Counter()
            for _ in range(3):
                reply = await client.get(f"{peer.url}{ITEMS}?bbox=9.9,39.9,11.1,40.1")
                features.update(reply.json()["cache"])
            await client.get(f"{peer.url}/collections/missing/items")
            seen = await scrape(client, peer)
            assert features == Counter(local=4, backend=2)
            for origin, count in {"local": 2, "peers": 0, "backend": 1}.items():
                assert seen["features_total", origin] == features[origin]
                assert seen["queries_total", origin] == count
                assert seen["query_duration_seconds_count", origin] == count
                assert (seen["query_duration_seconds_sum", origin] > 0) == (count > 0)
            assert [seen["http_responses_total", code] for code in ("200", "404")] == [3, 1]
            with trio.fail_after(30):  # one may be under way
                while seen["backend_requests_total",] != len(server.requests):
                    seen = await scrape(client, peer)
            assert seen["cache_features",] >= 2
            health = await client.get(f"{peer.url}/health")
            assert health.json() == {"status": "ok", "reasons": {}}

            invite = str(peer.overlay.invite)
            async with join_overlay(invite, on_loopback(tmp_path / "b", peer)) as other:
                await logged("peer-joined")
                assert (await scrape(client, other))["queries_total", "local"] == 0
            await logged("peer-dead")

            server.shutdown()
            server.server_close()
            assert (await client.get(f"{peer.url}{ITEMS}?bbox=-60,-30,-59,-29")).status_code == 503
            await logged("backend-down")
            health, seen = await client.get(f"{peer.url}/health"), await scrape(client, peer)
    assert (health.status_code, health.json()["status"]) == (200, "degraded")
    assert health.json()["reasons"].keys() == {"offline", "backend"}
    assert (seen["degraded",], seen["backend_up",], seen["peers", "dead"]) == (1, 0, 1)
    assert seen["backend_failures_total", "unreachable"] >= 1
    assert seen["http_responses_total", "503"] == 1
    assert invite not in caplog.text


def scene(state=None, **backend):
    return Scene({"p": Member("p", "Ana", state, (), 0, 0, False)} if state else {}, **backend)


@pytest.mark.parametrize(
    ("before", "now", "names"),
    [
        (scene("alive"), scene("alive"), []),
        (scene("alive"), scene("suspect"), ["peer-suspect"]),
        (scene("suspect"), scene("alive"), ["peer-alive"]),
        (scene("dead"), scene("alive"), ["peer-joined"]),
        (scene(), scene("dead"), []),
        (scene("dead"), scene(), []),
        (scene(failure="One."), scene(failure="Another."), []),
        (scene(failure="One.", is_offline=True), scene(), ["backend-up", "online"]),
        (scene(), scene(is_offline=True), ["offline"]),
    ],
)
def test_each_change_is_one_event(before, now, names):
    assert [event.name for event in events_between(before, now)] == names
