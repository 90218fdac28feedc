"""A peer's totals in Prometheus's terms. They are read at each scrape, and kept by their owners.

No label holds a layer, a peer or anything else that a user or the network can choose.
"""

from collections.abc import Iterator, Mapping
from itertools import accumulate
from typing import TYPE_CHECKING, get_args

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    InfoMetricFamily,
    Metric,
    SummaryMetricFamily,
)
from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4
from prometheus_client.registry import Collector
from starlette.responses import Response

from ...cache.source import Origin
from ...gateway.meter import BUCKET_SECONDS
from ...overlay.membership.roster import State

if TYPE_CHECKING:
    from .monitor import Monitor

PREFIX = "parcelmesh_"
USUAL_CODES = (200, 500, 502, 503, 504)  # shown from the start, or a rate would miss the first


class Metrics(Collector):
    def __init__(self, monitor: "Monitor") -> None:
        self._monitor = monitor
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def reply(self) -> Response:
        return Response(generate_latest(self._registry), media_type=CONTENT_TYPE_PLAIN_0_0_4)

    def collect(self) -> Iterator[Metric]:
        monitor = self._monitor
        about = {"version": monitor.version, "topology": monitor.node.charter.topology}
        yield InfoMetricFamily(PREFIX + "peer", "What this peer runs.", about)
        is_degraded = bool(monitor.health()["reasons"])
        yield _gauge("degraded", "Whether /health says so.", is_degraded)
        yield from self._of_clients()
        yield from self._of_backend()
        yield from self._of_cache()
        yield from self._of_overlay()

    def _of_clients(self) -> Iterator[Metric]:
        meter = self._monitor.meter
        tallies = {origin.name.lower(): meter.tallies[origin] for origin in Origin}
        queries = {origin: sum(tally.buckets) for origin, tally in tallies.items()}
        features = {origin: tally.features for origin, tally in tallies.items()}
        codes = {str(code): meter.replies[code] for code in sorted({*USUAL_CODES, *meter.replies})}
        yield _counters("queries", "Pages answered, by their furthest origin.", "origin", queries)
        yield _counters("features", "Features in those pages.", "origin", features)
        yield _counter("stale_queries", "Pages answered past their maximum age.", meter.stale)
        yield _counters("http_responses", "Replies of the gateway, to any path.", "code", codes)
        durations = HistogramMetricFamily(
            PREFIX + "query_duration_seconds",
            "From a request's arrival until its page is ready to send.",
            labels=["origin"],
        )
        bounds = [*map(str, BUCKET_SECONDS), "+Inf"]
        for origin, tally in tallies.items():
            buckets = list(zip(bounds, accumulate(tally.buckets), strict=True))
            durations.add_metric([origin], buckets, tally.seconds)
        yield durations

    def _of_backend(self) -> Iterator[Metric]:
        node, meter = self._monitor.node, self._monitor.backend
        holders, waited = node.backend_holders(), meter.waited_seconds
        yield _counter("backend_requests", "HTTP requests from this peer.", meter.requests)
        yield SummaryMetricFamily(
            PREFIX + "backend_request_duration_seconds",
            "The time that they took.",
            meter.requests,
            meter.seconds,
        )
        yield _counter("backend_wait_seconds", "Their wait for a turn.", waited)
        yield _counters("backend_failures", "Fetches that failed.", "cause", meter.failures)
        yield _gauge("backend_up", "Whether this peer has a working route.", node.id in holders)
        yield _gauge("backend_routes", "Peers that have one, this one included.", len(holders))

    def _of_cache(self) -> Iterator[Metric]:
        stats = self._monitor.store.stats()
        yield _gauge("cache_size_bytes", "With the bookkeeping.", stats.size_bytes)
        yield _gauge("cache_budget_bytes", "The limit of that size.", stats.budget_bytes)
        yield _gauge("cache_parcels", "Parcels held.", stats.parcels)
        yield _gauge("cache_features", "Features held.", stats.features)
        yield _counter("cache_evicted_parcels", "Given up for room.", stats.evicted_parcels)

    def _of_overlay(self) -> Iterator[Metric]:
        node, stats = self._monitor.node, self._monitor.cache.stats()
        states = [member.state for member in node.members()]
        peers = GaugeMetricFamily(PREFIX + "peers", "Known, this one included.", labels=["state"])
        for state in get_args(State):
            peers.add_metric([state], states.count(state))
        yield peers
        yield _counter("peer_deaths", "Peers that left or were given up.", node.deaths)
        yield _counter("peer_requests", "Served for other peers.", stats.served_for_peers)
        yield _counter("read_recoveries", "Reads that had to ask peers again.", stats.recoveries)


def _gauge(name: str, meaning: str, value: float) -> Metric:
    return GaugeMetricFamily(PREFIX + name, meaning, value)


def _counter(name: str, meaning: str, value: float) -> Metric:
    return CounterMetricFamily(PREFIX + name, meaning, value)


def _counters(name: str, meaning: str, label: str, values: Mapping[str, float]) -> Metric:
    family = CounterMetricFamily(PREFIX + name, meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family
