"""How busy a peer is, and where."""

import math
import random
from collections import deque
from collections.abc import Sequence

from ..cache.boxes import Point

MEMORY_SECONDS = 20.0
"""A request's weight falls to 1/e in this time. Shorter follows a hot spot sooner, but jitters."""
MAX_SAMPLE_POINTS = 512
MAX_POINTS_PER_REQUEST = 8
"""So that one wide query does not crowd the others out of the sample."""

DENSITY_WEIGHT = 0.5
GRAVITY_SCALE = 4.0


def gravity(requests_per_second: float, features_per_square_km: float) -> float:
    """How hard a peer pulls on its neighbours' foci: 1 + beta (alpha rho + (1 - alpha) omega)."""
    load = DENSITY_WEIGHT * features_per_square_km + (1 - DENSITY_WEIGHT) * requests_per_second
    return 1 + GRAVITY_SCALE * load


class LoadMeter:
    def __init__(self, rng: random.Random) -> None:
        self.sample = deque[Point](maxlen=MAX_SAMPLE_POINTS)
        """Where the latest requests fell."""
        self._rng = rng
        self._rate = 0.0
        self._rate_at = -math.inf

    def note(self, points: Sequence[Point], now: float) -> None:
        self.assume(self._rate_by(now) + 1 / MEMORY_SECONDS, now)
        if len(points) > MAX_POINTS_PER_REQUEST:
            points = self._rng.sample(points, MAX_POINTS_PER_REQUEST)
        self.sample.extend(points)

    def assume(self, requests_per_second: float, now: float) -> None:
        """Start from an estimate, as when ground has just changed hands."""
        self._rate, self._rate_at = requests_per_second, now

    def indicator(self, now: float) -> float:
        """The split indicator: recent requests a second, rounded so that idle peers tie."""
        return round(self._rate_by(now), 2)

    def _rate_by(self, now: float) -> float:
        return self._rate * math.exp((self._rate_at - now) / MEMORY_SECONDS)
