"""What peers say to each other about queries."""

import enum
import math
from collections.abc import Sequence
from typing import Annotated

import msgspec
import numpy as np
import shapely

from ...cache.features import ROW, objects
from ...cache.geometry.boxes import Region
from ...cache.geometry.cells import Cell, is_cell
from ...cache.layers import Layer
from ...cache.reuse.descriptions import Description
from ...cache.schema import Schema
from ...cache.source import Request
from ...cache.strict.versions import Versions
from ..identity import PeerId
from ..invalidation.log import Progress
from ..wire import Message

MAX_CELLS_IN_MESSAGE = 20_000
MAX_PROMISED_SECONDS = 600.0

Count = Annotated[int, msgspec.Meta(ge=0, le=2**62)]
Int64 = Annotated[int, msgspec.Meta(ge=-(2**63), le=2**63 - 1)]


def are_cells(numbers: Sequence[int]) -> bool:
    return len(numbers) <= MAX_CELLS_IN_MESSAGE and all(map(is_cell, numbers))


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
    most: Count | None
    max_age: float
    description: Description
    reads_on: bool = True
    passing: bool = False
    cached_only: bool = False
    versions: Versions | None = None
    hops: Count = 0
    spread_by: tuple[PeerId, ...] = ()
    """So that it ends even where an ignore list has overflowed."""
    large: tuple[tuple[Annotated[int, msgspec.Meta(ge=0)], bytes], ...] = ()
    """The keys and digests of large features that the asker has."""

    def is_sound(self) -> bool:
        numbers = [self.max_age, *(side for box in self.window or () for side in box)]
        return bool(self.cells) and are_cells(self.cells) and not any(map(math.isnan, numbers))


class AskLayers(Message, tag="ask-layers"):
    id: int


class AskSchema(Message, tag="ask-schema"):
    id: int
    layer: str


class AskFeature(Message, tag="ask-feature"):
    id: int
    layer: str
    feature_id: str


PackedParcel = tuple[Cell, float, Description, Int64]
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

    def is_sound(self) -> bool:
        count = len(self.encoded)
        return (
            len(self.shapes) == count
            and len(self.rows) == count * ROW.itemsize
            and are_cells(self.missing)
            and are_cells([parcel[0] for parcel in self.parcels])
            and not math.isnan(self.oldest)
            and (not self.parcels or (self._has_distinct_keys() and self._has_readable_shapes()))
        )

    def _has_distinct_keys(self) -> bool:
        """A repeated one would spoil the store's reference counts, which no invalidation mends."""
        keys = np.sort(np.frombuffer(self.rows, dtype=ROW)["key"])
        return bool((keys[1:] != keys[:-1]).all())

    def _has_readable_shapes(self) -> bool:
        """Parcels are cached, where one that cannot be read would fail every query to meet it."""
        shapes = objects([shape for shape in self.shapes if shape])
        with np.errstate(invalid="ignore"):
            geometries = shapely.from_wkb(shapes, on_invalid="ignore")
        return bool(np.all(shapely.is_geometry(geometries)))


class Working(Message, tag="working"):
    """The sender has taken these cells on, and will be heard from within so many seconds."""

    id: int
    cells: tuple[Cell, ...]
    seconds: Annotated[float, msgspec.Meta(ge=0, le=MAX_PROMISED_SECONDS)]
    worked: Annotated[float, msgspec.Meta(ge=0)] | None = None
    """Seconds since the question arrived, less those lost on other peers."""


class Answer(Message, tag="answer"):
    id: int
    cells: tuple[Cell, ...]
    bundles: list[PackedBundle]
    progress: Progress = msgspec.field(default_factory=Progress)
    """The invalidations that the sender had applied when it began."""
    waited: Annotated[float, msgspec.Meta(ge=0, le=MAX_PROMISED_SECONDS)] = 0.0
    """Seconds that it lost on other peers, which count against the asker's patience."""

    def is_sound(self) -> bool:
        return all(bundle.is_sound() for bundle in self.bundles)


class TooCrowded(Message, tag="too-crowded"):
    id: int
    cells: tuple[Cell, ...]
    marks: list[Int64]
    load_per_mark: Annotated[float, msgspec.Meta(ge=0, le=1e30)]
    most: Count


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

    def is_sound(self) -> bool:
        return are_cells([parcel[0] for parcel in self.parcels]) and all(
            map(is_cell, self.withdrawn)
        )


class Forgotten(Message, tag="forgotten"):
    """The sender took the receiver for dead, and discarded what it had registered."""


class Rewind(Message, tag="rewind"):
    """The sender has heard the receiver's summaries only up to this position in their journal."""

    journal: int
    to: int


Reply = Answer | TooCrowded | Failed | Layers | SchemaReply
