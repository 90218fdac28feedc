"""What a peer remembers of ground that has changed hands. No I/O."""

from collections import deque
from collections.abc import Callable, Sequence

from ....cache.geometry.cells import Cell
from ...identity import PeerId
from ...topologies.interface import Chart
from ..routing import by_owner

MAX_FORMER_CHARTS = 4
FORMER_CHART_SECONDS = 15.0  # by then every holder has long since registered with the new owner
MAX_REMEMBERED_CELLS = 16_384

Place = tuple[str, Cell]


def has_changed(peer: PeerId, before: Chart, after: Chart) -> bool:
    """Whether the peer's ground differs. Charts often share a shape, which is slow to compare."""
    was, now = before.ground(peer), after.ground(peer)
    return was is not now and was != now


class Succession:
    def __init__(self, me: PeerId) -> None:
        self._me = me
        self._charts = deque[tuple[float, Chart]](maxlen=MAX_FORMER_CHARTS)
        self.ceded: dict[Place, None] = {}
        """Held here since it was this peer's, and now another's."""
        self.inherited: dict[Place, PeerId] = {}
        """Offered to this peer as the new owner, and by whom."""

    def follow(self, before: Chart, after: Chart, now: float) -> None:
        if has_changed(self._me, before, after):
            self._charts.append((now, before))

    def other_owners(
        self, chart: Chart, ground: Sequence[Cell], may_ask: Callable[[PeerId], bool], now: float
    ) -> dict[PeerId, list[Cell]]:
        """Who else owns these cells or lately did, and so may hold them without having said so."""
        while self._charts and now - self._charts[0][0] > FORMER_CHART_SECONDS:
            self._charts.popleft()
        shares: dict[PeerId, dict[Cell, None]] = {}
        for each in [chart, *(former for _, former in self._charts)]:
            for peer, share in by_owner(each, ground).items():
                if peer != self._me and may_ask(peer):
                    shares.setdefault(peer, {}).update(dict.fromkeys(share))
        return {peer: list(share) for peer, share in shares.items()}

    def cede(self, place: Place) -> None:
        self.inherited.pop(place, None)
        self.ceded[place] = None
        if len(self.ceded) > MAX_REMEMBERED_CELLS:
            del self.ceded[next(iter(self.ceded))]

    def inherit(self, place: Place, giver: PeerId) -> None:
        self.ceded.pop(place, None)
        self.inherited[place] = giver
        if len(self.inherited) > MAX_REMEMBERED_CELLS:
            del self.inherited[next(iter(self.inherited))]

    def forget(self, place: Place) -> None:
        self.ceded.pop(place, None)
        self.inherited.pop(place, None)
