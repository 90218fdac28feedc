"""Sharing out the requests for a cell that is too hot for its owner. No I/O.

No border can divide one cell, so the owner passes some of its requests to neighbours. Each goes
to the least busy of them all, the owner included.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence

from ...cache.geometry.cells import Cell
from ..identity import PeerId
from ..placement.load import MEMORY_SECONDS

WINDOW_SECONDS = 1.0  # one heartbeat: indicators are no fresher
HOT_REQUESTS_PER_SECOND = 20.0
HOT_SHARE = 0.25
"""Of the owner's requests. Load that is spread more thinly is for the topology to divide."""
MAX_STAND_INS = 6
MAX_COUNTED_CELLS = 4_096


class HotCells:
    def __init__(self, me: PeerId, indicators: Callable[[], Mapping[PeerId, float]]) -> None:
        """`indicators` gives those of this peer and of its living neighbours."""
        self._me = me
        self._indicators = indicators
        self._began_at = -math.inf
        self._requests = 0
        self._counts = Counter[tuple[str, Cell]]()
        self._hot = set[tuple[str, Cell]]()
        self._loads: dict[PeerId, float] = {}

    def server_for(self, layer: str, ground: Sequence[Cell], asker: PeerId, now: float) -> PeerId:
        """Count a request for this peer's ground, and say who is to serve it."""
        if now - self._began_at >= WINDOW_SECONDS:
            self._begin_window(now)
        places = [(layer, cell) for cell in ground]
        self._requests += 1
        if len(self._counts) + len(places) <= MAX_COUNTED_CELLS:
            self._counts.update(places)
        if 2 * len(self._hot.intersection(places)) < len(places):
            return self._me
        others = (peer for peer in self._loads if peer != asker or peer == self._me)
        server = min(others, key=self._loads.__getitem__)
        self._loads[server] += 1 / MEMORY_SECONDS  # as its next heartbeat will say
        return server

    def _begin_window(self, now: float) -> None:
        least = max(HOT_REQUESTS_PER_SECOND * (now - self._began_at), HOT_SHARE * self._requests)
        self._hot = {place for place, count in self._counts.items() if count >= least}
        self._began_at, self._requests = now, 0
        self._counts.clear()
        if self._hot:
            loads = dict(self._indicators())
            own = loads.pop(self._me, 0.0)
            idlest = sorted(loads, key=loads.__getitem__)[:MAX_STAND_INS]
            self._loads = {self._me: own} | {peer: loads[peer] for peer in idlest}
