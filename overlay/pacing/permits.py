"""One request rate and concurrency for the whole overlay.

Among the living peers that reach the back-end, the one with the lowest id coordinates. The others
claim a permit for each request, which costs one round trip. A claim states all that its peer runs
and awaits, and is repeated until that is nothing. So a lost message is made good by the next, the
permits of a crashed peer lapse, and a new coordinator needs no more than a claim from everyone.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Annotated

import msgspec

from ...cache.sources.remote.pacing import MAX_CONCURRENCY, MAX_HOLD_SECONDS, Pace
from ..identity import PeerId
from ..wire import Message

RENEW_SECONDS = 0.5
LEASE_SECONDS = 3.0
ROLL_CALL_SECONDS = 1.0
"""How long a coordinator waits to hear what a peer that is new to it already runs."""
SILENCE_SECONDS = 5.0
"""Then a peer helps itself to its share. Membership replaces a crashed coordinator sooner."""
BRIEF_SILENCE_SECONDS = 0.5
"""In place of both where the pace is loose."""
BRIEF_LEASE_SECONDS = RENEW_SECONDS + BRIEF_SILENCE_SECONDS
"""There too, as the word that a permit is free again may be stuck on a bad link."""
FEW_PEERS_PER_TURN = 2
SILENCE_REMEMBERED_SECONDS = 2.0
"""So that the requests of one query do not each sit it out."""
MAX_PEERS_CALLED = 64
"""A larger overlay waits out the roll call, in which the busy peers report unasked."""
HOLD_SLACK_SECONDS = 0.1
"""A hold that comes back to its sender is longer by the trip, and must not grow by that."""

Tickets = Annotated[tuple[int, ...], msgspec.Meta(max_length=MAX_CONCURRENCY)]
Seconds = Annotated[float, msgspec.Meta(ge=0, le=MAX_HOLD_SECONDS)]
Outgoing = list[tuple[PeerId, Message]]


class Claim(Message, tag="pace-claim"):
    waiting: Tickets = ()
    running: Tickets = ()
    hold: Seconds = 0.0


class Grant(Message, tag="pace-grant"):
    tickets: Tickets = ()
    hold: Seconds = 0.0


class RollCall(Message, tag="pace-roll-call"):
    pass


def _is_loose(pace: Pace, peers: int) -> bool:
    """Whether an excess does little harm: no rate limit, several turns, and few peers for each."""
    turns = pace.concurrency
    return turns > 1 and not pace.interval and peers <= FEW_PEERS_PER_TURN * turns


class Hold:
    """The pause that the server asked for, whichever peer it told."""

    def __init__(self) -> None:
        self.until = -math.inf

    def left(self, now: float) -> float:
        return min(max(self.until - now, 0.0), MAX_HOLD_SECONDS)

    def extend(self, seconds: float, now: float) -> None:
        if seconds > self.left(now) + HOLD_SLACK_SECONDS:
            self.until = now + seconds


class Coordinator:
    """Every peer has one, which grants nothing unless that peer leads."""

    def __init__(self, own_id: PeerId, pace: Pace, hold: Hold) -> None:
        self._id = own_id
        self._pace = pace
        self._hold = hold
        self._led: set[PeerId] = set()
        self._unheard: dict[PeerId, float] = {}
        self._leases: dict[PeerId, float] = {}
        self._granted: dict[PeerId, set[int]] = {}
        self._queue: dict[tuple[PeerId, int], None] = {}
        self._unanswered: dict[PeerId, None] = {}
        self._next_start = self._announced_hold = -math.inf

    def see(self, holders: Sequence[PeerId], now: float) -> Outgoing:
        """`holders` are sorted, and include this peer."""
        led = holders if holders[0] == self._id else ()
        newcomers = [peer for peer in led if peer not in self._led]
        self._led = set(led)
        if newcomers:  # Under their former coordinator, one may have started a request just now.
            self._next_start = max(self._next_start, now + self._pace.interval)
        seconds = BRIEF_SILENCE_SECONDS if _is_loose(self._pace, len(led)) else ROLL_CALL_SECONDS
        self._unheard |= dict.fromkeys(newcomers, now + seconds)
        self._unheard = {
            peer: until
            for peer, until in self._unheard.items()
            if until > now and peer in self._led
        }
        return [(peer, RollCall()) for peer in newcomers if len(newcomers) <= MAX_PEERS_CALLED]

    def receive(self, peer: PeerId, claim: Claim, now: float) -> None:
        self._hold.extend(claim.hold, now)
        self._unheard.pop(peer, None)
        is_loose = _is_loose(self._pace, len(self._led))
        self._leases[peer] = now + (BRIEF_LEASE_SECONDS if is_loose else LEASE_SECONDS)
        self._record(peer, claim)
        if claim.waiting:
            self._unanswered[peer] = None

    def step(self, now: float) -> Outgoing:
        for peer in [peer for peer, until in self._leases.items() if until <= now]:
            self._record(peer, Claim())
            del self._leases[peer], self._granted[peer]
        while self.due() <= now:
            peer, ticket = next(iter(self._queue))
            del self._queue[peer, ticket]
            self._granted[peer].add(ticket)
            self._unanswered[peer] = None
            self._next_start = now + self._pace.interval
        if self._hold.until > self._announced_hold and len(self._led) <= MAX_PEERS_CALLED:
            # Idle peers too, or one that takes its share unasked would not know to pause.
            self._announced_hold = self._hold.until
            self._unanswered |= dict.fromkeys(sorted(self._led))
        answered, self._unanswered = self._unanswered if self._led else (), {}
        hold = self._hold.left(now)
        return [(p, Grant(tuple(sorted(self._granted.get(p, ()))), hold)) for p in answered]

    def due(self) -> float:
        """When the next permit can be granted, if nothing else happens."""
        running = sum(map(len, self._granted.values()))
        if not (self._led and self._queue) or running >= self._pace.concurrency:
            return math.inf
        return max(self._next_start, self._hold.until, *self._unheard.values())

    def _record(self, peer: PeerId, claim: Claim) -> None:
        granted = self._granted.get(peer, set()).intersection(claim.waiting).union(claim.running)
        wanted = dict.fromkeys((peer, ticket) for ticket in claim.waiting if ticket not in granted)
        kept = dict.fromkeys(key for key in self._queue if key[0] != peer or key in wanted)
        self._granted[peer], self._queue = granted, kept | wanted


class Claimant:
    """This peer's own requests, each known by a ticket."""

    def __init__(self, own_id: PeerId, pace: Pace, hold: Hold) -> None:
        self.running: list[int] = []
        self._pace = pace
        self._hold = hold
        self._tickets = itertools.count()
        self._waiting: list[int] = []
        self._coordinator = own_id
        self._peers = 1
        self._claimed: tuple[Tickets, Tickets, float] | None = None
        self._renew_at = math.inf
        self._silent_since = math.inf
        self._unheeded_at = self._last_start = -math.inf

    def see(self, holders: Sequence[PeerId]) -> None:
        self._peers = len(holders)
        if holders[0] != self._coordinator:
            self._coordinator, self._silent_since = holders[0], math.inf
            self._unheeded_at = -math.inf
            if len(holders) <= MAX_PEERS_CALLED or self._renew_at < math.inf:
                self._claimed = None

    def want(self) -> int:
        self._waiting.append(next(self._tickets))
        return self._waiting[-1]

    def finish(self, ticket: int) -> None:
        (self.running if ticket in self.running else self._waiting).remove(ticket)

    def receive(self, peer: PeerId, message: Grant | RollCall, now: float) -> None:
        if peer != self._coordinator:
            return
        self._silent_since, self._unheeded_at = math.inf, -math.inf
        if isinstance(message, RollCall):
            self._claimed = None
            return
        self._hold.extend(message.hold, now)
        for ticket in self._claimable(now):
            if ticket in message.tickets:
                self._start(ticket, now)

    def silence(self, now: float) -> float:
        """For how long a claim has gone unanswered; negative if none has."""
        return now - self._silent_since

    def due(self, now: float) -> float:
        """When the claim is next renewed, or the silence becomes too long."""
        too_long = self._silent_since + self._tolerated_silence()
        return min(self._renew_at, too_long if too_long > now else math.inf)

    def step(self, now: float) -> Outgoing:
        if now >= self._silent_since + self._tolerated_silence():
            self._unheeded_at = now
        if now < self._unheeded_at + SILENCE_REMEMBERED_SECONDS:
            self._take_share(now)
        waiting, running, hold = self._claimable(now), tuple(self.running), self._hold.left(now)
        state = (waiting, running, self._hold.until)
        if state == self._claimed and now < self._renew_at:
            return []
        self._claimed = state
        self._renew_at = now + RENEW_SECONDS if waiting or running or hold else math.inf
        if waiting:
            self._silent_since = min(self._silent_since, now)
        elif not running:
            self._silent_since = math.inf
        return [(self._coordinator, Claim(waiting, running, hold))]

    def _tolerated_silence(self) -> float:
        return BRIEF_SILENCE_SECONDS if _is_loose(self._pace, self._peers) else SILENCE_SECONDS

    def _claimable(self, now: float) -> Tickets:
        room = 0 if self._hold.left(now) else self._pace.concurrency - len(self.running)
        return tuple(self._waiting[:room])

    def _take_share(self, now: float) -> None:
        share = max(1, self._pace.concurrency // self._peers)
        for ticket in self._claimable(now):
            rested = now >= self._last_start + self._pace.interval * self._peers
            if rested and len(self.running) < share:
                self._start(ticket, now)

    def _start(self, ticket: int, now: float) -> None:
        self._waiting.remove(ticket)
        self.running.append(ticket)
        self._last_start = now
