"""How often a peer may change its placement. Each change costs every peer a new chart."""

import math
import random

TURN_INTERVAL_SECONDS = 1.0
TURNS_PER_SECOND = 100.0
"""How often a peer considers a move, and at most how often all of them together do."""
MOVE_INTERVAL_SECONDS = 2.0
MOVES_PER_SECOND = 4.0
"""The same for moves made, in the long run."""
MAX_MOVES_IN_A_ROW = 3
REFRESH_INTERVAL_SECONDS = 5.0
REFRESHES_PER_SECOND = 4.0
"""The same for publishing the indicator."""


class Tempo:
    def __init__(self, rng: random.Random) -> None:
        self.peers = 1
        """How many share the overlay's allowance."""
        self._rng = rng
        self._turn_at = self._rested_at = self._refreshed_at = -math.inf

    def take_turn(self, now: float) -> bool:
        if now < self._turn_at:
            return False
        interval = max(TURN_INTERVAL_SECONDS, self.peers / TURNS_PER_SECOND)
        # Uneven, lest neighbours always act on the same news at the same moment.
        self._turn_at = now + interval * self._rng.uniform(0.5, 1.5)
        return True

    def may_move(self, now: float) -> bool:
        return self._rested_at - now <= (MAX_MOVES_IN_A_ROW - 1) * self._move_interval

    def note_move(self, now: float) -> None:
        self._rested_at = max(self._rested_at, now) + self._move_interval

    def may_refresh(self, now: float) -> bool:
        return now - self._refreshed_at >= self._refresh_interval

    def is_refresh_overdue(self, now: float) -> bool:
        return now - self._refreshed_at > 2 * self._refresh_interval

    def note_refresh(self, now: float) -> None:
        self._refreshed_at = now

    @property
    def _move_interval(self) -> float:
        return max(MOVE_INTERVAL_SECONDS, self.peers / MOVES_PER_SECOND)

    @property
    def _refresh_interval(self) -> float:
        return max(REFRESH_INTERVAL_SECONDS, self.peers / REFRESHES_PER_SECOND)
