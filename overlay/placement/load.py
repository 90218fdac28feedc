"""How busy a peer is, and where."""

import math
import random
from collections import deque
from collections.abc import Callable, Sequence

from ...cache.geometry.boxes import Point
from ...cache.parcels.store import Store
from ..balancing import Balancing
from ..membership.messages import Vitals

MEMORY_SECONDS = 10.0
"""While the load changes, a request's weight falls to 1/e in this time."""
STEADY_MEMORY_SECONDS = 600.0
"""The same while it does not."""
CHANGE_ERRORS = 4.0
"""Standard errors between the two estimates that show a change."""
SILENCE_SECONDS = 150.0
"""With no request for this long, the rate is zero."""
MATERIAL_RATIO = 1.3
MATERIAL_ERRORS = 3.0
"""A published indicator is out of date once it is off by that ratio and so many errors."""
MAX_SAMPLE_REQUESTS = 256
MIN_SAMPLE_REQUESTS = 32
"""So many stay in the sample for up to `STEADY_MEMORY_SECONDS`."""
SAMPLE_SECONDS = 20.0
MAX_POINTS_PER_REQUEST = 4
"""So that one wide query does not crowd the others out of the sample."""
MAX_DATA_POINTS = 256
SUSTAINED_SECONDS = 8
"""A load is more than a burst once it has brought requests in so many different seconds."""
SURVEY_SECONDS = 3.0  # between two looks at the whole cache
ARRIVAL_SECONDS = 8.0  # for the content of new ground to come over
MATERIAL_STOCK_RATIO = 1.1
FULL_SHARE = 0.85  # of the budget; a cache that evicts stays above this


class Rate:
    """Events a second. It follows a change quickly, and grows more exact while there is none."""

    def __init__(self) -> None:
        self._quick = self._count = 0.0
        self._span = MEMORY_SECONDS
        self._at = self._last_event = -math.inf

    def note(self, now: float) -> None:
        if self.value(now) == 0:
            self.assume(0.0, now)  # The silence before says nothing about this load.
        self._quick += 1 / MEMORY_SECONDS
        self._count += 1
        self._last_event = now

    def assume(self, per_second: float, now: float) -> None:
        """Start from an estimate, as when ground has just changed hands."""
        self._quick, self._count = per_second, per_second * MEMORY_SECONDS
        self._span = MEMORY_SECONDS
        self._at = self._last_event = now

    def value(self, now: float) -> float:
        self._advance(now)
        return self._count / self._span

    def noise(self, now: float) -> float:
        """The standard error, if events are independent."""
        self._advance(now)
        return math.sqrt(self._count + 1) / self._span

    def has_left(self, published: float, now: float) -> bool:
        value = round(self.value(now), 3)
        low, high = sorted((value, published))
        return value == 0 < high or high > low * MATERIAL_RATIO + MATERIAL_ERRORS * self.noise(now)

    def _advance(self, now: float) -> None:
        if not -math.inf < self._at < now:
            return
        elapsed, self._at = now - self._at, now
        self._quick *= math.exp(-elapsed / MEMORY_SECONDS)
        kept = math.exp(-elapsed / STEADY_MEMORY_SECONDS)
        self._count *= kept if now - self._last_event < SILENCE_SECONDS else 0.0
        self._span = self._span * kept + STEADY_MEMORY_SECONDS * (1 - kept)
        steady = self._count / self._span
        error = math.sqrt(max(steady, self._quick) / (2 * MEMORY_SECONDS))
        if abs(steady - self._quick) > CHANGE_ERRORS * error:
            self._count, self._span = self._quick * MEMORY_SECONDS, MEMORY_SECONDS


class LoadMeter:
    def __init__(self, settings: Balancing, rng: random.Random) -> None:
        self.settings = settings
        self.requests = Rate()
        self.misses = Rate()
        self.store: Store | None = None
        self.stock = 0.0
        """The share of the cache that holds this peer's own ground, as last surveyed."""
        self._survey_at = -math.inf
        self._rng = rng
        self._sample = deque[tuple[float, Sequence[Point]]](maxlen=MAX_SAMPLE_REQUESTS)
        self._busy_seconds = deque[int](maxlen=SUSTAINED_SECONDS)

    def note(self, points: Sequence[Point], now: float) -> None:
        self.requests.note(now)
        if len(points) > MAX_POINTS_PER_REQUEST:
            points = self._rng.sample(points, MAX_POINTS_PER_REQUEST)
        self._sample.append((now, points))
        if math.floor(now) not in self._busy_seconds:
            self._busy_seconds.append(math.floor(now))

    def recent(self, now: float) -> list[Sequence[Point]]:
        """Where each of the latest requests fell, oldest first."""
        sample = self._sample
        while sample and now - sample[0][0] > (
            SAMPLE_SECONDS if len(sample) > MIN_SAMPLE_REQUESTS else STEADY_MEMORY_SECONDS
        ):
            sample.popleft()
        return [points for _, points in sample]

    def demand(self, now: float) -> list[Point]:
        return [point for points in self.recent(now) for point in points]

    def data(self) -> list[Point]:
        return self.store.spread(MAX_DATA_POINTS) if self.store else []

    def density(self) -> float:
        """Of the cached features, per square kilometre."""
        return self.store.density() if self.store else 0.0

    def survey(self, own_part: Callable[[Sequence[Point]], Sequence[Point]], now: float) -> None:
        """Copies of others' ground do not count: they would stay wherever the peer went."""
        is_wanted = self.settings.indicator == "cache" or self.settings.density.data
        if is_wanted and self.store and now >= self._survey_at:
            self._survey_at = now + SURVEY_SECONDS
            used = self.store.size_bytes / max(self.store.budget_bytes, 1)
            self.stock = used * len(own_part(self.data())) / MAX_DATA_POINTS

    def is_full(self) -> bool:
        store = self.store
        return store is not None and store.size_bytes > FULL_SHARE * store.budget_bytes

    def has_stock_left(self, published: float) -> bool:
        low, high = sorted((self.stock, published))
        return high > low * MATERIAL_STOCK_RATIO

    def is_sustained(self, now: float) -> bool:
        seconds = self._busy_seconds
        return len(seconds) == SUSTAINED_SECONDS and now - seconds[0] < SILENCE_SECONDS

    def indicator(self, now: float) -> float:
        """The split indicator, rounded so that idle peers tie."""
        if self.settings.indicator == "cache":
            return round(self.stock, 3)
        return round(self._indicated.value(now), 3) if self._indicated else 0.0

    def noise(self, now: float) -> float:
        """The indicator's standard error."""
        return self._indicated.noise(now) if self._indicated else 0.0

    def has_left(self, published: float, now: float) -> bool:
        """Whether the indicator is no longer near this value."""
        if self._indicated:
            return self._indicated.has_left(published, now)
        low, high = sorted((self.indicator(now), published))
        return high > low * MATERIAL_RATIO

    def vitals(self, now: float) -> Vitals:
        alpha, beta = self.settings.alpha, self.settings.beta
        requests = round(self.requests.value(now), 3)
        gravity = 1 + beta * (alpha * self.density() + (1 - alpha) * requests)
        return Vitals(self.indicator(now), gravity, requests)

    def keep(self, part: float, now: float) -> None:
        """Expect this part of the load from now on."""
        self.stock *= part
        for rate in (self.requests, self.misses):
            rate.assume(rate.value(now) * part, now)

    def start_afresh(self, indicator: float, now: float, stock: float = 0.0) -> None:
        """Forget the load of former ground, and expect this indicator and stock on the new."""
        self.stock, self._survey_at = stock, now + ARRIVAL_SECONDS
        self._sample.clear()
        self._busy_seconds.clear()
        for rate in (self.requests, self.misses):
            rate.assume(indicator if rate is self._indicated else 0.0, now)

    @property
    def _indicated(self) -> Rate | None:
        return {"load": self.requests, "misses": self.misses}.get(self.settings.indicator)
