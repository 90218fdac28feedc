"""The one interface of a file, an HTTP back-end, a peer's cache and the whole overlay."""

import enum
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol

from .features import Features
from .geometry.boxes import Box, Point, Region
from .geometry.cells import Cell
from .layers import Layer
from .reuse.descriptions import EVERYTHING, Description
from .schema import Schema
from .strict.versions import Versions
from .timing.patience import Patience

if TYPE_CHECKING:
    from .strict.audit import Audit

PARCEL_MARGIN_DEGREES = 1e-9
"""A parcel also holds what passes this close, so a computed point of a feature finds it."""

LEAD_FEATURES = 32


class Origin(enum.IntEnum):
    LOCAL = 0
    PEERS = 1
    BACKEND = 2


@dataclass(frozen=True, slots=True)
class Freshness:
    """A client's terms."""

    max_age: float | None = None
    """Seconds, if less than the layer's. Giving one also forbids a stale answer."""
    only_cached: bool = False
    partial: bool = False
    """Ground that cannot be had is to be listed, and is no error."""


USUAL_TERMS = Freshness()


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
    freshness: Freshness = USUAL_TERMS
    """The first cache turns it into `fresh_since` and `cached_only`."""
    cached_only: bool = False
    """The back-end is not to be asked. What nobody holds is reported as `missing`."""
    versions: Versions | None = None
    """In strict mode, the writes that the features must reflect."""
    audit: "Audit | None" = None
    """Of the page that this is read for. The first cache takes `versions` from it."""
    patience: Patience | None = None
    """Of that page too."""
    mentioning: frozenset[str] | None = None
    """With `clip`, features that have none of these texts as a value may be left out."""

    @property
    def version(self) -> int:
        """Of a parcel that is fetched for this want."""
        return 0 if self.versions is None else self.versions.current


class Parcel(NamedTuple):
    """The statement that some features include all that a cell held, of a kind, at some time."""

    cell: Cell
    fetched_at: float
    description: Description = EVERYTHING
    version: int = 0
    """The back-end's last write known before the fetch, in strict mode."""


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
    missing: tuple[Cell, ...] = ()
    oldest: float = math.inf
    """When the oldest of the parcels that they came from was fetched."""
    age: float = 0.0
    """The same in seconds, and whether that is too old. The first cache fills these in."""
    stale: bool = False
    owner: str | None = None
    """The other peer that sent them as the owner of their ground."""

    @classmethod
    def lacking(cls, ground: Iterable[Cell]) -> "Bundle":
        return cls(Features.empty(), (), Origin.LOCAL, missing=tuple(ground))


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

    async def find(self, layer: str, feature_id: str, terms: Freshness = USUAL_TERMS) -> Bundle:
        """The feature with this id; no features if there is none."""
        ...
