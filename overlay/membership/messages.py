"""What peers tell each other about who is there."""

from typing import NamedTuple

import msgspec

from ..identity import PeerId
from ..topologies.interface import Placement
from ..wire import Message
from .records import Measure, SignedRecord

Outbox = list[tuple[PeerId, Message]]
"""What the state machines want sent, and to whom. Their driver empties it."""


class Rumour(msgspec.Struct, frozen=True, array_like=True):
    record: SignedRecord
    accused: bool = False
    """Someone could not reach the peer while this was its record."""


class Stamp(NamedTuple):
    """Names a rumour. Of two about one peer, the greater holds."""

    peer: PeerId
    version: int
    mark: int
    """From the signature: tells apart two records that a restart gave the same version."""
    accused: bool


class Vitals(msgspec.Struct, frozen=True, array_like=True):
    indicator: Measure = 0.0
    gravity: Measure = 1.0
    requests: Measure = 0.0
    """A second, whatever the indicator measures."""


class Hello(Message, tag="hello"):
    rumour: Rumour


class Welcome(Message, tag="welcome"):
    rumours: list[Rumour]


class Full(Message, tag="full"):
    pass


class Push(Message, tag="push"):
    rumours: list[Rumour]


class Announce(Message, tag="announce"):
    stamps: list[Stamp]


class Pull(Message, tag="pull"):
    peers: list[PeerId]


class Digest(Message, tag="digest"):
    fingerprint: int


class Inventory(Message, tag="inventory"):
    stamps: list[Stamp]


class Heartbeat(Message, tag="heartbeat"):
    vitals: Vitals
    placement: Placement
    fingerprint: int
    riders: dict[str, bytes] = msgspec.field(default_factory=dict[str, bytes])
    """What other parts of the peer have to say at this pace, by topic."""


class Probe(Message, tag="probe"):
    """Sent to the target, or to a third peer who passes it on. The `Ack` retraces its path."""

    origin: PeerId
    target: PeerId


class Ack(Message, tag="ack"):
    origin: PeerId
    target: PeerId
