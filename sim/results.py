"""What a simulation measured."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from statistics import fmean

from .scenario import Scenario

OVERLAY = "overlay"


@dataclass(slots=True)
class Sample:
    """Counts for a stretch of time. A query counts when it is asked, traffic when it is sent."""

    start: float
    seconds: float
    queries: int = 0
    failed: int = 0
    """Queries that ended in an error. They count as misses."""
    checked: int = 0
    from_local: float = 0.0
    """The sum over queries of the share of their features that the asked peer held."""
    from_peers: float = 0.0
    backend_queries: int = 0
    """Queries that had to wait for the back-end at all."""
    backend_requests: int = 0
    backend_features: int = 0
    routed: int = 0
    """Reads that were sent to another peer and reached their first owner."""
    routed_hops: int = 0
    messages: int = 0
    bytes: int = 0
    served: list[int] = field(default_factory=list[int])
    """For each peer that has joined, the requests that it served as an owner or in one's stead."""

    @property
    def hit_rate(self) -> float:
        """The mean over queries of the share of features that came from any cache.

        An empty answer is a hit unless the back-end was asked.
        """
        return self.local_rate + self.peer_rate

    @property
    def local_rate(self) -> float:
        return self.from_local / max(self.queries, 1)

    @property
    def peer_rate(self) -> float:
        return self.from_peers / max(self.queries, 1)

    @property
    def backend_rate(self) -> float:
        return 1 - self.hit_rate if self.queries else 0.0

    @property
    def peers(self) -> int:
        return len(self.served)

    @property
    def busiest_load(self) -> float:
        """Requests a second."""
        return max(self.served, default=0) / self.seconds

    @property
    def mean_load(self) -> float:
        return fmean(self.served or [0]) / self.seconds

    @property
    def deviation(self) -> float:
        """1 / (1 + the loads' mean distance from their mean): 1 is perfectly even."""
        mean = self.mean_load
        return 1 / (1 + fmean(abs(count / self.seconds - mean) for count in self.served or [0]))

    @property
    def hops(self) -> float:
        """The mean, to the first owner, of reads that left the asked peer."""
        return self.routed_hops / max(self.routed, 1)


@dataclass(frozen=True, slots=True)
class Result:
    scenario: Scenario
    series: dict[str, list[Sample]]
    """Under `"overlay"` and the name of each baseline, a sample for every `sample_seconds`."""

    def total(self, system: str = OVERLAY, *, since: float = 0.0) -> Sample:
        """The samples that start at or after `since` seconds as one: leave out the warming up."""
        samples = self.series[system]
        return _merged([each for each in samples if each.start >= since] or samples[-1:])


def _merged(samples: Sequence[Sample]) -> Sample:
    counters = [each.name for each in fields(Sample) if each.name not in ("start", "served")]
    sums = {name: sum(getattr(sample, name) for sample in samples) for name in counters}
    served = [0] * max(sample.peers for sample in samples)
    for sample in samples:
        for peer, count in enumerate(sample.served):
            served[peer] += count
    return Sample(start=samples[0].start, served=served, **sums)
