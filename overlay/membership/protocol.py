"""One peer's part in membership. Time and messages go in; what to send collects in `outbox`."""

import math
import random
from collections.abc import Sequence
from typing import Literal

from ..identity import Identity, PeerId
from ..transport.interface import Address
from ..wire import Message
from .detector import Detector
from .gossip import Gossip
from .messages import (
    Ack,
    Announce,
    Digest,
    Full,
    Heartbeat,
    Hello,
    Inventory,
    Outbox,
    Probe,
    Pull,
    Push,
    Vitals,
    Welcome,
)
from .records import MAX_ADDRESSES, MAX_NAME_CHARACTERS, Record
from .roster import Roster, SeenCache

TICK_SECONDS = 0.25
TICKS_PER_HEARTBEAT = 4
MAX_WATCHED_NEIGHBOURS = 12
GREETING_INTERVAL_SECONDS = 0.5
INTRODUCTION_SECONDS = 5.0
MAX_INTRODUCTIONS = 64
RETRY_INTERVAL_SECONDS = 2.0
RETRIES_PER_LOST_PEER = 4
"""In each interval, by the whole overlay together."""
RECENTLY_LOST_PEERS = 8

MESSAGES = (Hello, Welcome, Full, Push, Announce, Pull, Digest, Inventory, Heartbeat, Probe, Ack)

Phase = Literal["outside", "greeting", "refused", "member"]


class Membership:
    def __init__(
        self,
        identity: Identity,
        addresses: Sequence[Address],
        *,
        name: str,
        has_backend: bool,
        rng: random.Random,
        seen: SeenCache | None = None,
        overlay: str = "",
    ) -> None:
        record = Record(
            key=identity.public_key,
            version=1,
            name=name[:MAX_NAME_CHARACTERS],
            addresses=tuple(addresses[:MAX_ADDRESSES]),
            has_backend=has_backend,
            overlay=overlay,
        )
        self.roster = Roster(identity, record, seen)
        self.phase: Phase = "outside"
        self.neighbours: Sequence[PeerId] = ()
        """In the chart; placement keeps this current."""
        self.outbox: Outbox = []
        self._rng = rng
        self._gossip = Gossip(self.roster, self.outbox, rng)
        self._detector = Detector(self.roster, self.outbox, rng)
        self._introductions: dict[PeerId, tuple[Address, float]] = {}
        self._contacts: list[PeerId] = []
        self._contacts_by: tuple[int, Sequence[PeerId]] | None = None
        self._greeted_at = -math.inf
        self._retried_at = -math.inf
        self._retry_turn = self.roster.own.stamp.mark  # so that peers start at different places

    def found(self) -> None:
        self.phase = "member"

    def join(self, contact: PeerId, address: Address, now: float) -> None:
        self.phase = "greeting"
        self.meet(contact, address, now)

    def meet(self, peer: PeerId, address: Address, now: float) -> None:
        if peer != self.roster.id:
            self._introductions[peer] = address, now
            if len(self._introductions) > MAX_INTRODUCTIONS:
                del self._introductions[next(iter(self._introductions))]
            self._greet(peer)

    def leave(self) -> None:
        self.roster.publish(left=True)
        for peer in self.contacts():
            self._gossip.push(peer, [self.roster.id])
        self.phase = "outside"

    def addresses_of(self, peer: PeerId) -> tuple[Address, ...]:
        entry = self.roster.get(peer)
        known = entry.record.addresses if entry else ()
        introduction = self._introductions.get(peer)
        return tuple(dict.fromkeys([introduction[0], *known])) if introduction else known

    def contacts(self) -> Sequence[PeerId]:
        """Those with whom this peer exchanges heartbeats."""
        roster = self.roster
        if self._contacts_by != (roster.revision, self.neighbours):
            self._contacts_by = roster.revision, self.neighbours
            near = [peer for peer in self.neighbours if peer in roster.living]
            both = [*roster.ring_neighbours(), *near[:MAX_WATCHED_NEIGHBOURS]]
            self._contacts = list(dict.fromkeys(both))
        return self._contacts

    def heard(self, peer: PeerId, now: float) -> None:
        """Any message, of any layer, is a sign of life."""
        self._detector.heard(peer, now)

    def unreachable(self, peer: PeerId, now: float) -> None:
        self._detector.unreachable(peer, now)

    def receive(self, sender: PeerId, message: Message, now: float) -> None:
        if self.phase == "member":
            self._receive_as_member(sender, message, now)
        elif self.phase == "greeting" and isinstance(message, Welcome):
            self.phase = "member"
            self._gossip.on_rumours(sender, message.rumours, now)
            # The overlay knows all that already.
            self.roster.news = {self.roster.id: self.roster.id}
        elif self.phase == "greeting" and isinstance(message, Full):
            self.phase = "refused"

    def tick(self, now: float) -> None:
        """Call every `TICK_SECONDS`."""
        self._greet_again(now)
        if self.phase == "member":
            contacts = self.contacts()
            self._detector.tick(contacts, now)
            self._gossip.tick(contacts, now)
            self._retry_lost(now)

    def beat(self, vitals: Vitals, addresses: Sequence[Address], now: float) -> None:
        """Call every `TICKS_PER_HEARTBEAT` ticks."""
        own = self.roster.own
        own.heartbeat, own.heartbeat_at = vitals, now
        if (current := tuple(addresses[:MAX_ADDRESSES])) != own.record.addresses:
            self.roster.publish(addresses=current)
        if self.phase == "member":
            heartbeat = Heartbeat(vitals, own.record.placement, self.roster.fingerprint)
            self.outbox.extend((peer, heartbeat) for peer in self.contacts())

    def drain(self, now: float) -> Outbox:
        """What to send now, news included."""
        if self.phase == "member":
            self._gossip.spread(now)
        sending = self.outbox.copy()
        self.outbox.clear()
        return sending

    def _receive_as_member(self, sender: PeerId, message: Message, now: float) -> None:
        match message:
            case Heartbeat():
                self._on_heartbeat(sender, message, now)
            case Announce():
                self._gossip.on_announce(sender, message.stamps)
            case Push() | Welcome():
                self._gossip.on_rumours(sender, message.rumours, now)
            case Pull(peers):
                self._gossip.push(sender, peers)
            case Digest(fingerprint):
                self._gossip.on_digest(sender, fingerprint)
            case Inventory(stamps):
                self._gossip.on_inventory(sender, stamps)
            case Probe():
                self._detector.on_probe(sender, message)
            case Ack():
                self._detector.on_ack(sender, message, now)
            case Hello():
                self._on_hello(sender, message, now)
            case _:
                pass

    def _on_hello(self, sender: PeerId, hello: Hello, now: float) -> None:
        roster = self.roster
        if not roster.has_room_for(sender):
            self.outbox.append((sender, Full()))
            return
        roster.learn(hello.rumour, sender, now)
        rumours = [entry.rumour for entry in roster.living.values()]
        if sender in roster.lost:
            rumours.append(roster.lost[sender].rumour)
        self.outbox.append((sender, Welcome(rumours)))

    def _on_heartbeat(self, sender: PeerId, heartbeat: Heartbeat, now: float) -> None:
        entry = self.roster.living.get(sender)
        if entry is not None:
            entry.heartbeat, entry.heartbeat_at = heartbeat.vitals, now
        # Charts are drawn from signed records alone, so that all peers draw the same one.
        if entry is None or entry.record.placement != heartbeat.placement:
            self._gossip.pull(sender, [sender])
        self._gossip.on_heartbeat(sender, heartbeat.fingerprint, now)

    def _greet(self, peer: PeerId) -> None:
        if self.phase == "greeting":
            self.outbox.append((peer, Hello(self.roster.own.rumour)))
        elif self.phase == "member":
            self._gossip.send_digest(peer)

    def _greet_again(self, now: float) -> None:
        if now - self._greeted_at < GREETING_INTERVAL_SECONDS:
            return
        self._greeted_at = now
        for peer, (_, since) in list(self._introductions.items()):
            if now - since > INTRODUCTION_SECONDS:
                del self._introductions[peer]
            elif self.phase == "greeting" or not self.roster.is_alive(peer):
                self._greet(peer)

    def _retry_lost(self, now: float) -> None:
        """The dead may only be cut off. One answer from the other side heals a partition."""
        if now - self._retried_at < RETRY_INTERVAL_SECONDS:
            return
        self._retried_at = now
        lost = [peer for peer, entry in self.roster.lost.items() if not entry.record.left]
        if self._rng.random() * len(self.roster.living) < RETRIES_PER_LOST_PEER * len(lost):
            # The latest losses are the likeliest to answer, but the oldest get their turn too.
            # Drawing lots instead could pass one over for any length of time.
            turn = self._retry_turn = self._retry_turn + 1
            recent = lost[-RECENTLY_LOST_PEERS:]
            chosen = recent[turn % len(recent)], lost[(turn + len(lost) // 2) % len(lost)]
            for peer in dict.fromkeys(chosen):
                self._gossip.send_digest(peer)
