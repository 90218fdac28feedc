"""Spreading changes of the roster: push to a few, announce to the rest, compare to catch gaps."""

import math
import random
from collections.abc import Iterable, Sequence

from ..identity import PeerId
from .messages import Announce, Digest, Inventory, Outbox, Pull, Push, Rumour, Stamp
from .roster import MAX_PEERS, Roster

ANNOUNCE_TICKS = 2
"""A change is announced on this many ticks, which also makes good a lost push."""
DIGEST_INTERVAL_SECONDS = 10.0
QUIET_SECONDS = 1.0
"""Rosters differ while news spreads. After this long without any, a difference is a gap."""


class Gossip:
    def __init__(self, roster: Roster, outbox: Outbox, rng: random.Random) -> None:
        self._roster = roster
        self._outbox = outbox
        self._rng = rng
        self._announcements_left: dict[PeerId, int] = {}
        self._pulled: set[PeerId] = set()
        self._busy_at = -math.inf
        self._digest_at = -math.inf

    def spread(self, now: float) -> None:
        """Push what changed in the roster to the ring neighbours."""
        news = self._roster.news
        if not news:
            return
        everything, sources = self._push_of(news), set(news.values())
        for peer in self._roster.ring_neighbours():
            if peer in sources:
                self.push(peer, [subject for subject, source in news.items() if source != peer])
            elif everything.rumours:
                self._outbox.append((peer, everything))
        self._announcements_left.update(dict.fromkeys(news, ANNOUNCE_TICKS))
        self._busy_at = now
        news.clear()

    def tick(self, contacts: Sequence[PeerId], now: float) -> None:
        self._pulled.clear()
        left = self._announcements_left
        if stamps := [entry.stamp for peer in left if (entry := self._roster.get(peer))]:
            announce = Announce(stamps)
            self._outbox += [(peer, announce) for peer in contacts]
        self._announcements_left = {peer: count - 1 for peer, count in left.items() if count > 1}
        if contacts and now - self._digest_at >= DIGEST_INTERVAL_SECONDS:
            self._digest_at = now
            self.send_digest(self._rng.choice(contacts))

    def push(self, peer: PeerId, subjects: Iterable[PeerId]) -> None:
        if (push := self._push_of(subjects)).rumours:
            self._outbox.append((peer, push))

    def pull(self, peer: PeerId, subjects: Iterable[PeerId]) -> None:
        """Ask for each rumour once a tick, however many announce it."""
        wanted = [subject for subject in subjects if subject not in self._pulled]
        if wanted := wanted[: MAX_PEERS - len(self._pulled)]:
            self._pulled.update(wanted)
            self._outbox.append((peer, Pull(wanted)))

    def send_digest(self, peer: PeerId) -> None:
        self._outbox.append((peer, Digest(self._roster.fingerprint)))

    def on_rumours(self, sender: PeerId, rumours: Iterable[Rumour], now: float) -> None:
        roster = self._roster
        corrections: list[PeerId] = []
        for rumour in rumours:
            stamp = roster.learn(rumour, sender, now)
            held = None if stamp is None else roster.get(stamp.peer)
            if stamp is None or held is None or held.stamp <= stamp:
                continue
            # Stale rumours are mostly just overtaken ones. But gossip will not set the sender
            # right about itself, about us or about the dead, for we may not be on its rings.
            if stamp.peer in (sender, roster.id) or (held.state == "dead" and not stamp.accused):
                corrections.append(stamp.peer)
        if corrections:
            self.push(sender, corrections)

    def on_announce(self, sender: PeerId, stamps: Iterable[Stamp]) -> None:
        get = self._roster.get
        if news := [s.peer for s in stamps if (held := get(s.peer)) is None or s > held.stamp]:
            self.pull(sender, news)

    def on_digest(self, sender: PeerId, fingerprint: int) -> None:
        if fingerprint != self._roster.fingerprint:
            stamps = [entry.stamp for entry in self._roster.living.values()]
            self._outbox.append((sender, Inventory(stamps)))

    def on_heartbeat(self, sender: PeerId, fingerprint: int, now: float) -> None:
        if fingerprint != self._roster.fingerprint and now - self._busy_at >= QUIET_SECONDS:
            self._busy_at = now
            self.on_digest(sender, fingerprint)

    def on_inventory(self, sender: PeerId, stamps: Sequence[Stamp]) -> None:
        theirs = {stamp.peer: stamp for stamp in stamps}
        missing = [peer for peer in self._roster.living if peer not in theirs]
        stale = [
            peer
            for peer, stamp in theirs.items()
            if (held := self._roster.get(peer)) and held.stamp > stamp
        ]
        self.push(sender, missing + stale)
        self.on_announce(sender, stamps)

    def _push_of(self, subjects: Iterable[PeerId]) -> Push:
        entries = map(self._roster.get, dict.fromkeys(subjects))
        return Push([entry.rumour for entry in entries if entry is not None])
