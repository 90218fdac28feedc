"""Totals of what clients were answered. Plain numbers, so that noting a query costs little."""

from bisect import bisect_left
from collections import Counter

from ..cache.features import Features
from ..cache.query import Page
from ..cache.source import Origin

BUCKET_SECONDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0, 60.0)


class Tally:
    """Of one origin. A page is timed under the furthest origin that it needed."""

    def __init__(self) -> None:
        self.buckets = [0] * (len(BUCKET_SECONDS) + 1)
        """Pages by the first bound that they kept to; the last are those that kept to none."""
        self.seconds = 0.0
        self.features = 0


class Meter:
    def __init__(self) -> None:
        self.tallies = tuple(Tally() for _ in Origin)
        """By `Origin`."""
        self.stale = 0
        self.replies = Counter[int]()
        """To every kind of request, by HTTP status."""
        self.last: tuple[str, Page, float] | None = None
        """The layer, the page and the seconds of the latest query."""
        self._no_features = Features.empty()  # that page's own would lie outside the budget

    @property
    def queries(self) -> int:
        """Pages that were answered."""
        return sum(sum(tally.buckets) for tally in self.tallies)

    @property
    def hits(self) -> int:
        """Of those, the ones that needed no back-end."""
        return self.queries - sum(self.tallies[Origin.BACKEND].buckets)

    @property
    def seconds(self) -> float:
        """That they all took."""
        return sum(tally.seconds for tally in self.tallies)

    def note(self, layer: str, page: Page, seconds: float) -> None:
        emptied = Page(self._no_features, page.origins, page.parts, None, None, stale=page.stale)
        self.last = layer, emptied, seconds
        furthest = Origin.BACKEND if page.missing else Origin.LOCAL  # a gap is no hit
        for part in page.parts:
            for step in part.steps:
                if step.origin > furthest:
                    furthest = step.origin
        tally = self.tallies[furthest]
        tally.buckets[bisect_left(BUCKET_SECONDS, seconds)] += 1
        tally.seconds += seconds
        local, peers, backend = self.tallies
        local.features += page.origins.local
        peers.features += page.origins.peers
        backend.features += page.origins.backend
        self.stale += page.stale
