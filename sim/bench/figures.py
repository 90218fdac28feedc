"""What a bench measured. `Figures` is what `--json` prints."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import msgspec

MAX_CAUSES = 10  # a cause may name its query, and then no two are alike
OTHER_CAUSES = "Other causes"

Origin = Literal["local", "peers", "backend"]
ORIGINS: tuple[Origin, ...] = ("local", "peers", "backend")
"""From the nearest to the furthest."""


class Answer(NamedTuple):
    needed: Origin
    """The furthest origin that any page needed, even if no feature came from it."""
    features: Counter[str]

    def share_from(self, origin: Origin) -> float:
        total = self.features.total()
        return self.features[origin] / total if total else float(origin == self.needed)


class Latency(msgspec.Struct):
    """In milliseconds. Each percentile is a time that was measured: the nearest rank."""

    count: int
    p50: float
    p90: float
    p99: float
    max: float

    @classmethod
    def of(cls, seconds: Sequence[float]) -> "Latency":
        ranked = sorted(seconds)
        ranks = (math.ceil(percent * len(ranked) / 100) for percent in (50, 90, 99, 100))
        return cls(len(ranked), *(round(1000 * ranked[rank - 1], 2) for rank in ranks))


class Figures(msgspec.Struct):
    seconds: float
    queries: int
    failed: int
    answers_per_second: float
    features: int
    hit_rate: float
    local_rate: float
    peer_rate: float
    backend_rate: float
    latency_ms: dict[str, Latency]
    most_late_ms: float
    failures: dict[str, int]
    interrupted: bool


@dataclass(slots=True)
class Tally:
    failed: int = 0
    """Queries, but not invalidations."""
    most_late_seconds: float = 0.0
    """The longest that a query was due and not yet sent."""
    _features: int = 0
    _shares: dict[Origin, float] = field(default_factory=lambda: dict.fromkeys(ORIGINS, 0.0))
    _times: dict[str, list[float]] = field(
        default_factory=lambda: {kind: [] for kind in ("all", *ORIGINS, "invalidations")}
    )
    _causes: Counter[str] = field(default_factory=Counter[str])

    @property
    def queries(self) -> int:
        return len(self._times["all"]) + self.failed

    def add_answer(self, answer: Answer, seconds: float) -> None:
        self._times["all"].append(seconds)
        self._times[answer.needed].append(seconds)
        self._features += answer.features.total()
        for origin in ORIGINS:
            self._shares[origin] += answer.share_from(origin)

    def add_invalidation(self, seconds: float) -> None:
        self._times["invalidations"].append(seconds)

    def add_cause(self, cause: str) -> None:
        has_room = cause in self._causes or len(self._causes) < MAX_CAUSES
        self._causes[cause if has_room else OTHER_CAUSES] += 1

    def figures(self, seconds: float, *, interrupted: bool) -> Figures:
        """As in the simulator, a failed query is a miss."""
        local, peers, backend = (self._shares[origin] / max(self.queries, 1) for origin in ORIGINS)
        return Figures(
            seconds=round(seconds, 3),
            queries=self.queries,
            failed=self.failed,
            answers_per_second=round(len(self._times["all"]) / seconds, 2) if seconds else 0.0,
            features=self._features,
            hit_rate=round(local + peers, 4),
            local_rate=round(local, 4),
            peer_rate=round(peers, 4),
            backend_rate=round(backend, 4),
            latency_ms={kind: Latency.of(times) for kind, times in self._times.items() if times},
            most_late_ms=round(1000 * self.most_late_seconds, 2),
            failures=dict(self._causes.most_common()),
            interrupted=interrupted,
        )
