"""How long one query may wait, in all, for peers that answer late or not at all."""

QUERY_PATIENCE_SECONDS = 1.2


class Patience:
    """Travels with the wants of one page, whose reads all draw on it."""

    def __init__(self, seconds: float = QUERY_PATIENCE_SECONDS) -> None:
        self.seconds_left = self._granted = seconds
        self.at_stake: dict[int, float] = {}
        """For each open question, since when the wait for it may yet be spent."""
        self._spent: list[tuple[float, float]] = []

    def spend(self, since: float, now: float) -> None:
        """Waits that overlap count once."""
        while self._spent and self._spent[-1][1] >= since:
            start, end = self._spent.pop()
            self.seconds_left += end - start
            since = min(since, start)
        self._spent.append((since, now))
        self.seconds_left -= now - since

    def seconds_lost(self, now: float) -> float:
        """Spent or at stake."""
        return self._granted - self.seconds_left + now - min([now, *self.at_stake.values()])
