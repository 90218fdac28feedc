"""What peers say to each other about queries."""

import enum

import msgspec

from ...cache.boxes import Region
from ...cache.cells import Cell
from ...cache.descriptions import Description
from ...cache.layers import Layer
from ...cache.schema import Schema
from ...cache.source import Request
from ...cache.versions import Versions
from ..identity import PeerId
from ..invalidation.log import Progress
from ..wire import Message


class Role(enum.IntEnum):
    """What the receiver of an `Ask` is to do with it."""

    ROUTE = 0
    """Pass it on towards the owner of its first cell, who spreads it."""
    SPREAD = 1
    """Serve the cells it owns, and pass it to neighbours whose ground it touches."""
    OWN = 2
    """Serve every cell as if it owned them."""
    HELP = 3
    """Send what it holds, and wait for nobody."""
    RELAY = 4
    """Serve every cell from its cache or its own back-end."""
    STAND_IN = 5
    """Serve every cell for the sender, their owner, and get from it what is lacking."""


class Ask(Message, tag="ask"):
    id: int
    asker: PeerId
    role: Role
    layer: str
    cells: tuple[Cell, ...]
    window: Region | None
    clip: bool
    most: int | None
    max_age: float
    description: Description
    reads_on: bool = True
    passing: bool = False
    cached_only: bool = False
    versions: Versions | None = None
    hops: int = 0
    large: tuple[tuple[int, bytes], ...] = ()
    """The keys and digests of large features that the asker has."""


class AskLayers(Message, tag="ask-layers"):
    id: int


class AskSchema(Message, tag="ask-schema"):
    id: int
    layer: str


class AskFeature(Message, tag="ask-feature"):
    id: int
    layer: str
    feature_id: str


PackedParcel = tuple[Cell, float, Description, int]
"""With its age in seconds, and its version."""


class PackedBundle(msgspec.Struct, array_like=True):
    """A bundle with its times as seconds before the question arrived: clocks differ."""

    rows: bytes
    encoded: list[bytes]
    shapes: list[bytes]
    parcels: list[PackedParcel]
    from_backend: bool
    peer: PeerId | None
    requests: tuple[Request, ...]
    missing: tuple[Cell, ...]
    oldest: float


class Working(Message, tag="working"):
    """The sender has taken these cells on, and will be heard from within so many seconds."""

    id: int
    cells: tuple[Cell, ...]
    seconds: float


class Answer(Message, tag="answer"):
    id: int
    cells: tuple[Cell, ...]
    bundles: list[PackedBundle]
    progress: Progress = msgspec.field(default_factory=Progress)
    """The invalidations that the sender had applied when it began."""


class TooCrowded(Message, tag="too-crowded"):
    id: int
    cells: tuple[Cell, ...]
    marks: list[int]
    load_per_mark: float
    most: int


class Failed(Message, tag="failed"):
    id: int
    cells: tuple[Cell, ...]
    status: int
    sentence: str


class Layers(Message, tag="layers"):
    id: int
    layers: list[Layer]


class SchemaReply(Message, tag="schema"):
    id: int
    schema: Schema
    age: float


class RouteLost(Message, tag="route-lost"):
    """The sender can no longer reach the back-end, or has begun to doubt that it can."""


class Holding(Message, tag="holding"):
    """The sender holds these parcels."""

    layer: str
    parcels: list[PackedParcel]
    handover: bool = False
    """They lie on ground that has just passed from the sender to the receiver."""
    withdrawn: tuple[Cell, ...] = ()
    """Of these cells, it holds no other parcels any more."""


class Forgotten(Message, tag="forgotten"):
    """The sender took the receiver for dead, and discarded what it had registered."""


class Rewind(Message, tag="rewind"):
    """The sender has heard the receiver's summaries only up to this position in their journal."""

    journal: int
    to: int


Reply = Answer | TooCrowded | Failed | Layers | SchemaReply
