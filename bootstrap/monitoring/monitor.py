"""`/health` and `/metrics`, and what `/status` repeats of them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from importlib import metadata

import trio
from starlette.responses import Response

from ...cache.parcels.store import Store
from ...gateway.meter import Meter
from ...gateway.replies import json_reply
from ...overlay.node import Node
from ...overlay.queries.shared import SharedCache
from ..storage.database import Outage
from .backend_meter import BackendMeter


@dataclass(frozen=True)
class Monitor:
    node: Node
    store: Store
    cache: SharedCache
    backend: BackendMeter
    disk: Outage
    meter: Meter = field(default_factory=Meter)
    started_at: float = field(default_factory=trio.current_time)
    version: str = field(default_factory=lambda: metadata.version("parcelmesh"))
    """Read now, because an upgrade changes the files under a peer that runs on."""

    def routes(self) -> dict[str, Callable[[], Response]]:
        return {"/health": lambda: json_reply(self.health()), "/metrics": lambda: self._scrape()}

    def health(self) -> dict[str, object]:
        """A restart would mend none of these, so they never make the reply a failure."""
        reasons: dict[str, str] = {}
        if not self.node.backend_holders():
            reasons["offline"] = "No peer reaches the back-end; only what is cached can be served."
        if failure := self.cache.uplink.failure:
            reasons["backend"] = failure
        if self.disk.is_on:
            reasons["disk"] = "The state folder takes no writes; make room on its disk."
        return {"status": "degraded" if reasons else "ok", "reasons": reasons}

    def summary(self) -> dict[str, object]:
        meter = self.meter
        return {
            "version": self.version,
            "uptime_seconds": round(trio.current_time() - self.started_at, 3),
            "health": self.health(),
            "answers": {"queries": meter.queries, "hits": meter.hits, "seconds": meter.seconds},
        }

    @cached_property
    def _scrape(self) -> Callable[[], Response]:
        from .metrics import Metrics  # most peers are never scraped, and need not load the library

        return Metrics(self).reply
