"""The asker's list of the cells it needs, ticked off as replies come. No I/O."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from ...cache.cells import Cell
from ..identity import PeerId

SILENCE_SECONDS = 0.8
"""How long a cell may go unmentioned."""
OVERDUE_SECONDS = 0.3
"""By when a peer that works on a cell has usually said so. No shorter wait is worth a question."""
MAX_QUEUED_SECONDS = 3.0
"""How much longer a cell may go unmentioned by a peer that is audibly busy. It may be lost."""
MAX_UNCLAIMED_SECONDS = 0.8
"""The same where nobody has said that the question arrived."""


@dataclass(slots=True)
class _Entry:
    peer: PeerId
    mentioned_at: float
    overdue_at: float
    deadline: float
    claimed: bool
    excused_seconds: float = 0.0


class Ledger:
    def __init__(
        self, shares: Mapping[PeerId, Sequence[Cell]], first_hop: PeerId, now: float, seconds: float
    ) -> None:
        """`shares` says who is expected to mention what within `seconds`; any peer may."""
        self._first_hop = first_hop
        self._seconds = seconds
        self._open = {
            cell: _Entry(peer, now, now + OVERDUE_SECONDS, now + seconds, claimed=False)
            for peer, share in shares.items()
            for cell in share
        }
        self.unanswered: list[Cell] = []
        self.unhelpful: set[PeerId] = set()
        """Peers that had the question, and are not worth asking again."""
        self._in_vain_since = math.inf
        self._answered_at: dict[PeerId, float] = {}

    @property
    def settled(self) -> bool:
        return not self._open

    @property
    def deadline(self) -> float:
        """When there is next something for `take_overdue` or `expire` to do."""
        return min(min(entry.overdue_at, entry.deadline) for entry in self._open.values())

    def claim(self, peer: PeerId, claimed: Iterable[Cell], now: float, seconds: float) -> None:
        """A peer that is at work gets all the time that it asks for, lest two fetch the same."""
        until = now + seconds
        overdue_at = until - SILENCE_SECONDS + OVERDUE_SECONDS
        for cell in claimed:
            entry = self._open.get(cell)
            if entry is not None and (entry.peer == peer or not entry.claimed):
                self._open[cell] = _Entry(peer, now, overdue_at, until, claimed=True)

    def note_answer(self, peer: PeerId, now: float) -> None:
        self._answered_at[peer] = now

    def excuse(
        self, replied_at: Callable[[PeerId], float], acked_at: Callable[[PeerId], float]
    ) -> None:
        """Count silence from a peer's last word about any question: this one may be in its queue.

        Once it has claimed a cell, the answer to a probe will do, as that overtakes bulk. Once it
        has answered this question, what it leaves unmentioned is in no queue: its chart differs.
        """
        for entry in self._open.values():
            if entry.claimed:
                until = max(replied_at(entry.peer), acked_at(entry.peer)) + SILENCE_SECONDS
            elif entry.peer in self._answered_at:
                until = self._answered_at[entry.peer] + self._seconds
            else:  # The question has to pass both.
                until = min(replied_at(entry.peer), replied_at(self._first_hop)) + self._seconds
            most = MAX_QUEUED_SECONDS if entry.claimed else MAX_UNCLAIMED_SECONDS
            more = min(until - entry.deadline, most - entry.excused_seconds)
            if more > 0:
                entry.excused_seconds += more
                entry.deadline += more
                allowed = SILENCE_SECONDS if entry.claimed else self._seconds
                entry.overdue_at = entry.deadline - allowed + OVERDUE_SECONDS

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

    def take_overdue(self, now: float) -> list[PeerId]:
        """The peers that should have been heard from by now, once for each silence."""
        peers: dict[PeerId, None] = {}
        for entry in self._open.values():
            if entry.overdue_at <= now:
                entry.overdue_at = math.inf
                peers[entry.peer] = None
                if not entry.claimed:
                    peers[self._first_hop] = None
        return list(peers)

    def take_vain_wait(self) -> float | None:
        """When the wait began for the cells that have been given up since the last call."""
        since, self._in_vain_since = self._in_vain_since, math.inf
        return since if since < math.inf else None

    def expire(self, now: float) -> None:
        late = {cell: entry for cell, entry in self._open.items() if entry.deadline <= now}
        self.unhelpful.update(
            entry.peer for entry in late.values() if entry.claimed or entry.peer == self._first_hop
        )
        self._give_up(late)

    def _give_up(self, lost: Iterable[Cell]) -> None:
        for cell in lost:
            self._in_vain_since = min(self._in_vain_since, self._open.pop(cell).mentioned_at)
            self.unanswered.append(cell)
