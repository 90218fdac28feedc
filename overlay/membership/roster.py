"""Who is in the overlay, and the rules by which rumours change that.

    held \\ rumour   newer record    newer and accused    says it left
    unknown         alive           suspect              dead
    alive, suspect  alive           suspect              dead
    dead            alive           dead                 dead

Nobody's word makes a peer dead but its own: each peer times a suspicion out for itself. So when
a partition heals, the verdicts of the other side only prompt refutations.
"""

import hashlib
import math
from collections.abc import Iterable, Sequence, Set
from dataclasses import dataclass
from typing import Any, Literal

import msgspec

from ..identity import Identity, PeerId, peer_id_of
from ..topologies.interface import Placement
from ..transport.interface import Address
from .messages import Rumour, Stamp, Vitals
from .records import Record, SignedRecord, sign, verify

MAX_PEERS = 1000
MAX_LOST_PEERS = 1000
MAX_SEEN_RECORDS = 2 * MAX_PEERS
DEAD_LISTED_SECONDS = 60.0
VITALS_FRESH_SECONDS = 3.0
RINGS = 2
MAX_RING_STEPS = 4

State = Literal["alive", "suspect", "dead"]


@dataclass(frozen=True, slots=True)
class Member:
    id: PeerId
    name: str
    state: State
    addresses: tuple[Address, ...]
    indicator: float
    gravity: float
    wants_help: bool


@dataclass(slots=True)
class Entry:
    id: PeerId
    record: Record
    signed: SignedRecord
    state: State
    since: float
    stamp: Stamp
    heartbeat: Vitals | None = None
    heartbeat_at: float = -math.inf

    @property
    def rumour(self) -> Rumour:
        return Rumour(self.signed, self.state != "alive")

    def vitals(self, now: float) -> Vitals:
        if self.heartbeat is not None and now - self.heartbeat_at <= VITALS_FRESH_SECONDS:
            return self.heartbeat
        return Vitals(self.record.placement.indicator, self.record.gravity)


class SeenCache:
    """Most records arrive several times; this spares the signature checks, and the hashing."""

    def __init__(self) -> None:
        self._seen: dict[SignedRecord, tuple[Stamp, Record]] = {}
        self._ringed = set[PeerId]()
        self._rings: list[list[PeerId]] = []

    def open(self, signed: SignedRecord) -> tuple[Stamp, Record] | None:
        """The record, and its stamp if nobody accuses the peer."""
        if (opened := self._seen.get(signed)) is None:
            record = verify(signed)
            if record is None:
                return None
            if len(self._seen) >= MAX_SEEN_RECORDS:
                del self._seen[next(iter(self._seen))]
            stamp = Stamp(peer_id_of(record.key), record.version, _mark(signed), record.left)
            opened = self._seen[signed] = stamp, record
        return opened

    def rings(self, peers: Set[PeerId]) -> Sequence[Sequence[PeerId]]:
        """The peers in a few pseudo-random orders."""
        if peers != self._ringed:
            self._ringed = set(peers)
            self._rings = [_shuffled(peers, number) for number in range(RINGS)]
        return self._rings


class Roster:
    def __init__(self, identity: Identity, record: Record, seen: SeenCache | None = None) -> None:
        self.id = identity.id
        self.living: dict[PeerId, Entry] = {}
        """Alive and suspect, this peer included."""
        self.suspects: dict[PeerId, Entry] = {}
        self.lost: dict[PeerId, Entry] = {}
        """The dead, oldest first: kept to retry them, and so that replays do not revive them."""
        self.fingerprint = 0
        """Equal where the living have equal records."""
        self.revision = 0
        self.news: dict[PeerId, PeerId] = {}
        """Whose rumour changed, and on whose word. Gossip empties it."""
        self.deaths: list[PeerId] = []
        """The driver empties it."""
        self._identity = identity
        self._seen = seen or SeenCache()
        self._rings: list[list[PeerId]] | None = None
        self._placements: dict[PeerId, Placement] | None = None
        signed = sign(record, identity)
        stamp = Stamp(self.id, record.version, _mark(signed), False)
        self.own = Entry(self.id, record, signed, "alive", 0.0, stamp)
        self._put(self.own)

    def get(self, peer: PeerId) -> Entry | None:
        return self.living.get(peer) or self.lost.get(peer)

    def is_alive(self, peer: PeerId) -> bool:
        return peer in self.living and peer not in self.suspects

    def has_room_for(self, peer: PeerId) -> bool:
        return peer in self.living or len(self.living) < MAX_PEERS

    def placements(self) -> dict[PeerId, Placement]:
        """Of the living, in order of id."""
        if self._placements is None:
            living = self.living
            self._placements = {peer: living[peer].record.placement for peer in sorted(living)}
        return self._placements.copy()

    def members(self, now: float) -> list[Member]:
        dead = [entry for entry in self.lost.values() if now - entry.since < DEAD_LISTED_SECONDS]
        members: list[Member] = []
        for entry in sorted([*self.living.values(), *dead], key=lambda entry: entry.id):
            record, vitals = entry.record, entry.vitals(now)
            wants_help = record.wants_help and entry.state == "alive"
            load = vitals.indicator, vitals.gravity, wants_help
            members.append(Member(entry.id, record.name, entry.state, record.addresses, *load))
        return members

    def publish(self, *, above: int = 0, **changes: Any) -> None:
        """Sign the next version of this peer's record, with some fields changed."""
        own = self.own
        own.record = msgspec.structs.replace(
            own.record,
            version=max(above, own.record.version) + 1,
            gravity=own.heartbeat.gravity if own.heartbeat else own.record.gravity,
            **changes,
        )
        self.fingerprint ^= own.stamp.mark
        own.signed = sign(own.record, self._identity)
        own.stamp = Stamp(self.id, own.record.version, _mark(own.signed), False)
        self.fingerprint ^= own.stamp.mark
        if self._placements is not None:
            self._placements[self.id] = own.record.placement
        self.revision += 1
        self.news[self.id] = self.id

    def learn(self, rumour: Rumour, sender: PeerId, now: float) -> Stamp | None:
        """Take in a rumour if it is news. Returns its stamp, or `None` if it is not genuine."""
        opened = self._seen.open(rumour.record)
        if opened is None:
            return None
        stamp, record = opened
        if record.overlay not in ("", self.own.record.overlay):
            return None
        peer = stamp.peer
        if rumour.accused:
            stamp = stamp._replace(accused=True)
        held = self.get(peer)
        if held is not None and stamp <= held.stamp:
            return stamp
        if peer == self.id:
            # An accusation, or a record from before a restart: outrun it.
            self.publish(above=record.version)
            return stamp
        state: State = "suspect" if rumour.accused else "alive"
        if record.left or (rumour.accused and peer in self.lost):
            state = "dead"
        if state == "dead" or self.has_room_for(peer):
            entry = Entry(peer, record, rumour.record, state, now, stamp)
            if held is not None and held.record.placement == record.placement:
                entry.heartbeat, entry.heartbeat_at = held.heartbeat, held.heartbeat_at
            self._put(entry)
            self.news[peer] = sender
        return stamp

    def suspect(self, peer: PeerId, now: float) -> None:
        self._restate(peer, "suspect", now)
        self.news[peer] = self.id

    def bury(self, peer: PeerId, now: float) -> None:
        self._restate(peer, "dead", now)

    def ring_neighbours(self) -> list[PeerId]:
        """The peers on either side of this one in a few pseudo-random orders of the roster.

        These links are mutual, hardly change when others come and go, and put any two peers a
        logarithmic number of hops apart. A suspect is included, and so is the peer beyond it.
        """
        if self._rings is None:
            self._rings = [self._others(ring) for ring in self._seen.rings(self.living.keys())]
        found: dict[PeerId, None] = {}
        for ring in self._rings:
            for side in (ring[:MAX_RING_STEPS], ring[: -MAX_RING_STEPS - 1 : -1]):
                for peer in side:
                    found[peer] = None
                    if peer not in self.suspects:
                        break
        return list(found)

    def _others(self, ring: Sequence[PeerId]) -> list[PeerId]:
        """The others, in order from this peer's successor round to its predecessor."""
        here = ring.index(self.id)
        return [*ring[here + 1 :], *ring[:here]]

    def _restate(self, peer: PeerId, state: State, now: float) -> None:
        held = self.living[peer]
        stamp = held.stamp._replace(accused=state != "alive")
        self._put(Entry(peer, held.record, held.signed, state, now, stamp))

    def _put(self, entry: Entry) -> None:
        peer = entry.id
        before = self.living.pop(peer, None)
        self.suspects.pop(peer, None)
        self.lost.pop(peer, None)
        if before is not None:
            self.fingerprint ^= before.stamp.mark
        if entry.state == "dead":
            self.lost[peer] = entry
            if len(self.lost) > MAX_LOST_PEERS:
                del self.lost[next(iter(self.lost))]
            if before is not None:
                self.deaths.append(peer)
        else:
            self.living[peer] = entry
            self.fingerprint ^= entry.stamp.mark
            if entry.state == "suspect":
                self.suspects[peer] = entry
        if (before is None) != (peer not in self.living):
            self._rings = self._placements = None
        elif before is not None and self._placements is not None:
            self._placements[peer] = entry.record.placement
        self.revision += 1


def _shuffled(peers: Iterable[PeerId], number: int) -> list[PeerId]:
    return sorted(peers, key=lambda peer: hashlib.blake2s(f"{number}{peer}".encode()).digest())


def _mark(signed: SignedRecord) -> int:
    return int.from_bytes(signed.signature[:8])
