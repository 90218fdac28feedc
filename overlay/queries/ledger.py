"""The asker's list of the cells it needs, ticked off as replies come. No I/O."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from ...cache.cells import Cell
from ..identity import PeerId

SILENCE_SECONDS = 0.8
"""How long a cell may go unmentioned. Two rounds of this still end within two seconds."""


@dataclass(slots=True)
class _Entry:
    peer: PeerId
    deadline: float
    claimed: bool


class Ledger:
    def __init__(self, shares: Mapping[PeerId, Sequence[Cell]], first_hop: PeerId, now: float):
        """`shares` says who is expected to answer what; any peer may."""
        self._first_hop = first_hop
        self._open = {
            cell: _Entry(peer, now + SILENCE_SECONDS, claimed=False)
            for peer, share in shares.items()
            for cell in share
        }
        self.unanswered: list[Cell] = []
        self.unhelpful: set[PeerId] = set()
        """Peers that had the question, and are not worth asking again."""

    @property
    def settled(self) -> bool:
        return not self._open

    @property
    def deadline(self) -> float:
        return min(entry.deadline for entry in self._open.values())

    def claim(self, peer: PeerId, claimed: Iterable[Cell], until: float) -> None:
        for cell in claimed:
            entry = self._open.get(cell)
            if entry is not None and (entry.peer == peer or not entry.claimed):
                self._open[cell] = _Entry(peer, until, claimed=True)

    def tick(self, answered: Iterable[Cell]) -> bool:
        """Whether the answer brought anything that was still awaited."""
        return sum(self._open.pop(cell, None) is not None for cell in answered) > 0

    def refuse(self, peer: PeerId, refused: Iterable[Cell]) -> None:
        self.unhelpful.add(peer)
        self._give_up([cell for cell in dict.fromkeys(refused) if cell in self._open])

    def lose(self, peer: PeerId) -> None:
        """The peer is gone, and with the first hop goes whatever it had yet to spread."""
        spread_lost = peer == self._first_hop
        lost = [
            cell
            for cell, entry in self._open.items()
            if entry.peer == peer or (spread_lost and not entry.claimed)
        ]
        self.refuse(peer, lost)

    def expire(self, now: float) -> None:
        late = {cell: entry for cell, entry in self._open.items() if entry.deadline <= now}
        self.unhelpful.update(
            entry.peer for entry in late.values() if entry.claimed or entry.peer == self._first_hop
        )
        self._give_up(late)

    def _give_up(self, lost: Iterable[Cell]) -> None:
        for cell in lost:
            del self._open[cell]
            self.unanswered.append(cell)
