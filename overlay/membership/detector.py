"""Failure detection in SWIM's manner: silence, then probes, then suspicion, then death.

A crash is noticed everywhere within SILENCE + PROBE + SUSPICION seconds and three ticks.
Shorter times notice sooner, and take more stalls for deaths.
"""

import random
from collections.abc import Sequence

from ..identity import PeerId
from .messages import Ack, Outbox, Probe, Push
from .roster import Entry, Roster

SILENCE_SECONDS = 1.5
PROBE_SECONDS = 1.0
SUSPICION_SECONDS = 2.5
LAST_CALL_SECONDS = 1.0
"""So long before a verdict, ask the suspect itself, in case we missed its refutation."""
PAUSE_SECONDS = 1.0
"""A gap between ticks that means this peer was stopped, and so is no judge of silence."""
RELAYS = 3
MAX_SWEPT_PEERS = 64
MAX_LAST_CALLS_PER_TICK = 16


class Detector:
    def __init__(self, roster: Roster, outbox: Outbox, rng: random.Random) -> None:
        self._roster = roster
        self._outbox = outbox
        self._rng = rng
        self._heard_at: dict[PeerId, float] = {}
        """For the watched peers."""
        self._probed_since: dict[PeerId, float] = {}
        self._to_warn: dict[PeerId, None] = {}
        self._ticked_at: float | None = None
        self._is_cut_off = False

    def heard(self, peer: PeerId, now: float) -> None:
        if peer in self._heard_at:
            self._heard_at[peer] = now
        self._probed_since.pop(peer, None)
        if peer in self._roster.suspects or peer in self._roster.lost:
            self._to_warn[peer] = None

    def unreachable(self, peer: PeerId, now: float) -> None:
        if self._roster.is_alive(peer):
            self._probed_since.setdefault(peer, now)

    def on_probe(self, sender: PeerId, probe: Probe) -> None:
        if probe.target == self._roster.id:
            self._outbox.append((sender, Ack(probe.origin, probe.target)))
        elif probe.origin == sender:
            self._outbox.append((probe.target, probe))

    def on_ack(self, sender: PeerId, ack: Ack, now: float) -> None:
        if ack.origin == self._roster.id:
            self.heard(ack.target, now)
        elif ack.target == sender:
            self._outbox.append((ack.origin, ack))

    def tick(self, contacts: Sequence[PeerId], now: float) -> None:
        if self._ticked_at is not None and now - self._ticked_at > PAUSE_SECONDS:
            self._start_afresh(now)
        self._ticked_at = now
        self._watch(contacts, now)
        self._probe(now)
        self._judge(now)

    def _start_afresh(self, now: float) -> None:
        self._heard_at.clear()
        self._probed_since.clear()
        for entry in self._roster.suspects.values():
            entry.since = now

    def _watch(self, contacts: Sequence[PeerId], now: float) -> None:
        roster = self._roster
        self._heard_at = {
            peer: self._heard_at.get(peer, now) for peer in contacts if roster.is_alive(peer)
        }
        silent = [peer for peer, at in self._heard_at.items() if now - at >= SILENCE_SECONDS]
        for peer in silent:
            self._probed_since.setdefault(peer, now)
        # When many go at once, some of them were watched only by each other.
        failing = sum(peer in self._probed_since or peer in roster.suspects for peer in contacts)
        was_cut_off, self._is_cut_off = self._is_cut_off, 2 * failing >= len(contacts) > 0
        if self._is_cut_off and not was_cut_off:
            others = [peer for peer in roster.living if peer != roster.id and peer not in contacts]
            for peer in self._some(others, MAX_SWEPT_PEERS):
                self._probed_since.setdefault(peer, now)

    def _probe(self, now: float) -> None:
        roster = self._roster
        for peer, since in list(self._probed_since.items()):
            if not roster.is_alive(peer):
                del self._probed_since[peer]
            elif now - since >= PROBE_SECONDS:
                del self._probed_since[peer]
                roster.suspect(peer, now)
                self._to_warn[peer] = None
            else:
                relays = [other for other in self._heard_at if other not in self._probed_since]
                for via in [peer, *self._some(relays, RELAYS if now > since else 0)]:
                    self._outbox.append((via, Probe(roster.id, peer)))

    def _judge(self, now: float) -> None:
        if not (self._roster.suspects or self._to_warn):
            return
        overdue: list[PeerId] = []
        for peer, entry in list(self._roster.suspects.items()):
            if now - entry.since >= SUSPICION_SECONDS:
                self._roster.bury(peer, now)
            elif now - entry.since >= SUSPICION_SECONDS - LAST_CALL_SECONDS:
                overdue.append(peer)
        self._to_warn.update(dict.fromkeys(self._some(overdue, MAX_LAST_CALLS_PER_TICK)))
        for peer in self._to_warn:
            self._warn(self._roster.get(peer))
        self._to_warn.clear()

    def _warn(self, entry: Entry | None) -> None:
        """Show a peer what is said of it, so that it can refute."""
        if entry is not None and entry.state != "alive":
            self._outbox.append((entry.id, Push([entry.rumour])))

    def _some(self, peers: Sequence[PeerId], most: int) -> list[PeerId]:
        return self._rng.sample(peers, min(most, len(peers)))
