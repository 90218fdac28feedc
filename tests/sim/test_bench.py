"""The bench's timing and counting, against scripted gateways on a virtual clock."""

import httpx2
import pytest
import trio

from parcelmesh.bootstrap.client.local_peer import Gateway
from parcelmesh.cache.geometry.boxes import Box
from parcelmesh.cache.query import Query
from parcelmesh.sim.bench import driving
from parcelmesh.sim.bench.figures import Latency
from parcelmesh.sim.bench.plan import Plan
from parcelmesh.sim.events import Asking

QUERY = Query("places", (Box(0, 0, 1, 1),))


def page(status, following=None, **origins):
    links = [{"rel": "next", "href": following}] if following else []
    body = {"features": [], "cache": origins, "links": links}
    return httpx2.Response(200, json=body, headers={"Cache-Status": f"parcelmesh; {status}"})


async def measure(answer, count, hosts="a", clients=None):
    """One query a second, each from the next user."""
    plan = Plan("places", [Asking(n, n, QUERY) for n in range(count)], [])
    driver = driving.Driver(plan, [Gateway(f"http://{host}") for host in hosts], clients)
    start = trio.current_time()
    async with httpx2.AsyncClient(transport=httpx2.MockTransport(answer)) as client:
        await driver.run(client)
    return driver.tally.figures(trio.current_time() - start, interrupted=False)


@pytest.mark.parametrize(
    ("most", "clients", "expected", "late_ms"),
    [
        (64, None, Latency(10, 5000, 9000, 10_000, 10_000), 0),
        (2, None, Latency(10, 5000, 9000, 10_000, 10_000), 8000),
        (64, 1, Latency(10, 0, 0, 10_000, 10_000), 0),
    ],
)
async def test_a_stall_counts_against_every_query_that_was_due(
    autojump_clock, monkeypatch, most, clients, expected, late_ms
):
    async def stalled(request):
        await trio.sleep_until(10)
        return page("hit; detail=local")

    monkeypatch.setattr(driving, "MAX_CLIENTS", most)
    figures = await measure(stalled, 10, clients=clients)
    assert figures.latency_ms == {"all": expected, "local": expected}
    assert (figures.most_late_ms, figures.answers_per_second) == (late_ms, 1)


async def test_pages_add_up_and_failures_are_misses_with_a_cause(autojump_clock):
    async def answer(request):
        await trio.sleep(1)
        match request.url.host, request.url.params.get("cursor"):
            case "a", None:
                return page("fwd=partial", "http://elsewhere/?cursor=2", local=1, backend=1)
            case "a", "2":
                return page("hit; detail=local", local=2)
            case "b", _:
                return page("hit; detail=stale-peers")
            case "c", _:
                return httpx2.Response(503, json={"description": "No route."})
            case "d", _:
                raise httpx2.ConnectError("refused")
        await trio.sleep_forever()

    figures = await measure(answer, 5, hosts="abcde")
    assert (figures.queries, figures.failed, figures.features) == (5, 3, 4)
    assert (figures.local_rate, figures.peer_rate, figures.backend_rate) == (0.15, 0.2, 0.05)
    slowest = {kind: latency.max for kind, latency in figures.latency_ms.items()}
    assert slowest == {"all": 2000, "peers": 1000, "backend": 2000}
    assert figures.failures == {
        "503: No route.": 1,
        "http://d did not answer (ConnectError).": 1,
        "No whole answer came within 60 s.": 1,
    }
