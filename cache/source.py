"""The one interface of a file, an HTTP back-end, a peer's cache and the whole overlay."""

import enum
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from .boxes import Box, Point, Region
from .cells import Cell
from .descriptions import EVERYTHING, Description
from .features import Features
from .layers import Layer
from .schema import Schema

PARCEL_MARGIN_DEGREES = 1e-9
"""A parcel also holds what passes this close, so a computed point of a feature finds it."""

LEAD_FEATURES = 32


class Origin(enum.IntEnum):
    LOCAL = 0
    PEERS = 1
    BACKEND = 2


@dataclass(frozen=True, slots=True)
class Want:
    """The features of some description in some cells of one layer."""

    layer: str
    cells: tuple[Cell, ...]
    """They do not overlap."""
    window: Region | None = None
    """The ground that matters. Parts of the cells outside it may be left out."""
    clip: bool = False
    """The reply will not be cached, so single features outside the window may be left out too."""
    most: int | None = None
    """The load past which the source should raise `Crowded` instead of answering."""
    fresh_since: float = -math.inf
    """Nothing fetched before this time will do."""
    description: Description = EVERYTHING
    looking_at: Point | None = None
    """Where this peer's own user is, if the want is theirs."""
    reads_on: bool = True
    """The caller is likely to read all this ground in the end, so a fetch may run ahead of it."""
    passing: bool = False
    """It is part of a large download, which should not push out what is in real use."""


class Parcel(NamedTuple):
    """The statement that some features include all that a cell held, of a kind, at some time."""

    cell: Cell
    fetched_at: float
    description: Description = EVERYTHING


class Request(NamedTuple):
    """What the back-end was asked, and how many features it gave."""

    box: Box | None
    description: Description
    features: int


@dataclass(frozen=True, slots=True)
class Bundle:
    """Features from one origin, each once, and perhaps more than were wanted."""

    features: Features
    parcels: tuple[Parcel, ...]
    """What the features are complete for, all of one description; nothing if they were clipped."""
    origin: Origin
    peer: str | None = None
    """The other peer that held or fetched them."""
    requests: tuple[Request, ...] = ()


class Source(Protocol):
    async def layers(self) -> Mapping[str, Layer]:
        """Every layer by name."""
        ...

    async def schema(self, layer: str) -> Schema:
        """Of a layer that exists."""
        ...

    async def read(self, want: Want) -> list[Bundle]:
        """Every described feature that touches the cells within the window, or an exception."""
        ...

    async def find(self, layer: str, feature_id: str) -> Bundle:
        """The feature with this id; no features if there is none."""
        ...
