"""How long one query may wait, in all, for peers that turn out not to answer."""

import math

QUERY_PATIENCE_SECONDS = 1.2


class Patience:
    """Travels with the wants of one page, whose reads all draw on it."""

    def __init__(self, seconds: float = QUERY_PATIENCE_SECONDS) -> None:
        self.seconds_left = seconds
        self._spent_until = -math.inf

    def spend(self, since: float, now: float) -> None:
        """Waits that overlap count once."""
        self.seconds_left -= now - max(since, self._spent_until)
        self._spent_until = now
