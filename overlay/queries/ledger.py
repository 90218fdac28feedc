"""The asker's list of the cells it needs, ticked off as replies come. No I/O."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from ...cache.geometry.cells import Cell
from ..identity import PeerId

SILENCE_SECONDS = 0.8
"""How long a cell may go unmentioned."""
OVERDUE_SECONDS = 0.3
"""By when a peer that works on a cell has usually said so. No shorter wait is worth a question."""
WORKING_INTERVAL_SECONDS = 0.2
LATE_AFTER_WORK_SECONDS = 1.1
"""A little more than an owner that has sat out a silent helper is late between two words."""
LONG_TRANSFER_SECONDS = 0.5
"""An answer that may take longer than this on a slow link is not late meanwhile."""
UNHEARD_TRANSFER_SHARE = 0.25
"""Of that time. For the rest, probes have to show that the link is slow and not stuck."""
MAX_QUEUED_SECONDS = 3.0
"""How much longer a cell may go unmentioned by a peer that is audibly busy. It may be lost."""
MAX_UNCLAIMED_SECONDS = 0.8
"""The same where nobody has said that the question arrived."""


@dataclass(slots=True)
class _Entry:
    peer: PeerId
    late_from: float
    """When the question was put, plus the time for which the peer has accounted."""
    overdue_at: float
    deadline: float
    claimed: bool
    excusable_seconds: float = MAX_UNCLAIMED_SECONDS
    transfer_seconds: float = 0.0
    """The part of `late_from` that is earned only if the answer comes."""


class Ledger:
    def __init__(
        self,
        shares: Mapping[PeerId, Sequence[Cell]],
        first_hop: PeerId,
        now: float,
        patience_seconds: float = math.inf,
    ) -> None:
        """`shares` says who is expected to mention what; any peer may.

        Whatever is heard, no cell is awaited for longer than its peer's work and the patience.
        """
        self._first_hop = first_hop
        self._asked_at = now
        self._patience_seconds = patience_seconds
        self._seconds = seconds = min(SILENCE_SECONDS, patience_seconds)
        self._open = {
            cell: _Entry(peer, now, now + OVERDUE_SECONDS, now + seconds, claimed=False)
            for peer, share in shares.items()
            for cell in share
        }
        self.unanswered: list[Cell] = []
        self.unhelpful: set[PeerId] = set()
        """Peers that had the question, and are not worth asking again."""
        self._lost_since = math.inf
        self._answered_at: dict[PeerId, float] = {}

    @property
    def settled(self) -> bool:
        return not self._open

    @property
    def deadline(self) -> float:
        """When there is next something for `take_overdue` or `expire` to do."""
        return min(min(entry.overdue_at, entry.deadline) for entry in self._open.values())

    @property
    def late_from(self) -> float:
        return min((entry.late_from for entry in self._open.values()), default=math.inf)

    def claim(
        self,
        peer: PeerId,
        claimed: Iterable[Cell],
        now: float,
        seconds: float,
        worked: float | None,
    ) -> None:
        """A peer that is at work gets the time that it takes, lest two fetch the same.

        What it has `worked` tells that from the time that its words spent on the way.
        """
        transfer = seconds - SILENCE_SECONDS
        transfer = transfer if transfer > LONG_TRANSFER_SECONDS else 0.0
        late_from = (now if worked is None else min(now, self._asked_at + worked)) + transfer
        has_choice = self._patience_seconds < math.inf
        on_proof = transfer * (1 - UNHEARD_TRANSFER_SHARE) if has_choice else 0.0
        until = now + seconds - on_proof
        overdue_at = until - SILENCE_SECONDS + OVERDUE_SECONDS
        excusable = MAX_QUEUED_SECONDS + on_proof
        for cell in claimed:
            entry = self._open.get(cell)
            if entry is not None and (entry.peer == peer or not entry.claimed):
                since = max(late_from, entry.late_from)
                entry = _Entry(peer, since, overdue_at, until, True, excusable, transfer)
                entry.deadline = min(until, self._limit(entry))
                self._open[cell] = entry

    def _limit(self, entry: _Entry) -> float:
        """A peer's last word may be an interval old while all is well."""
        seconds = self._patience_seconds + WORKING_INTERVAL_SECONDS * entry.claimed
        # Work may have been a wait for the coordinator, so some of it comes out of the patience.
        accounted = entry.late_from - self._asked_at
        return entry.late_from + max(seconds - accounted, min(seconds, LATE_AFTER_WORK_SECONDS))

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
            more = min(min(until, self._limit(entry)) - entry.deadline, entry.excusable_seconds)
            if more > 0:
                entry.excusable_seconds -= more
                entry.deadline += more
                allowed = SILENCE_SECONDS if entry.claimed else self._seconds
                entry.overdue_at = entry.deadline - allowed + OVERDUE_SECONDS

    def tick(self, answered: Iterable[Cell], now: float) -> bool:
        """Whether the answer brought anything that was still awaited."""
        entries = [entry for cell in answered if (entry := self._open.pop(cell, None))]
        since = min((entry.late_from for entry in entries), default=now)
        if now - since > OVERDUE_SECONDS:
            self._lost_since = min(self._lost_since, since)
        return bool(entries)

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

    def take_lost_time(self) -> float | None:
        """Since when the cells were late that have been given up or come overdue meanwhile."""
        since, self._lost_since = self._lost_since, math.inf
        return since if since < math.inf else None

    def expire(self, now: float) -> None:
        late = {cell: entry for cell, entry in self._open.items() if entry.deadline <= now}
        self.unhelpful.update(
            entry.peer for entry in late.values() if entry.claimed or entry.peer == self._first_hop
        )
        self._give_up(late)

    def _give_up(self, lost: Iterable[Cell]) -> None:
        for cell in lost:
            entry = self._open.pop(cell)
            self._lost_since = min(self._lost_since, entry.late_from - entry.transfer_seconds)
            self.unanswered.append(cell)
