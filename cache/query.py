"""What a client asks, and what it gets."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from .features import Features
from .geometry.boxes import Box, Point, Region
from .reuse.descriptions import Description
from .source import Freshness, Origin, Request

MAX_LIMIT = 10_000
MAX_NEAREST = 10_000


@dataclass(frozen=True, slots=True)
class Query:
    """Every condition must hold. The texts are as the client gave them."""

    layer: str
    region: Region | None = None
    """`None` is the whole layer, features without a geometry included."""
    limit: int = MAX_LIMIT
    offset: int = 0
    """Features to skip. It costs as much as reading them; a cursor does not."""
    cursor: str | None = None
    """From the previous page of the same query, at any peer."""
    filter: str | None = None
    filter_language: str = "cql2-text"
    datetime: str | None = None
    equals: tuple[tuple[str, str], ...] = ()
    """Properties, and the values that they must have."""
    types: tuple[str, ...] = ()
    """Any of these, or of their subtypes."""
    properties: tuple[str, ...] | None = None
    """The columns to give; `None` is all."""
    near: Point | None = None
    """Orders the answer by distance. It needs `k`, `radius` or both."""
    k: int | None = None
    radius: float | None = None
    """Metres."""
    freshness: Freshness = field(default_factory=Freshness)


@dataclass(frozen=True, slots=True)
class Origins:
    """How many features came from where."""

    local: int = 0
    peers: int = 0
    backend: int = 0


@dataclass(frozen=True, slots=True)
class Step:
    """Features from one cache or one request, counted before the exact tests."""

    origin: Origin
    peer: str | None
    request: Request | None
    features: int
    owner: str | None = None


@dataclass(frozen=True, slots=True)
class Part:
    """A term of the plan, and what was read for it."""

    region: Region | None
    description: Description
    steps: list[Step]


@dataclass(frozen=True, slots=True)
class Page:
    features: Features
    origins: Origins
    parts: list[Part]
    matched: int | None
    """The size of the whole answer, where it is known."""
    cursor: str | None
    """Continues the answer; `None` on its last page."""
    distances: list[float] | None = None
    """In metres, for each feature, if the query has `near`."""
    age: float = 0.0
    """Seconds since the oldest of the parcels that were read was fetched."""
    stale: bool = False
    """That is longer ago than it should be, because the back-end failed."""
    missing: tuple[Box, ...] = ()
    """Ground passed over for this page, if the query allows a partial answer."""
    feature_origins: Sequence[NDArray[np.int8]] = ()
    """Each feature's `Origin`, in runs that only those who want them need join."""

    @property
    def used_backend(self) -> bool:
        """Also true when the back-end only confirmed that ground is empty."""
        return self._used(Origin.BACKEND)

    @property
    def used_peers(self) -> bool:
        return self._used(Origin.PEERS)

    def _used(self, origin: Origin) -> bool:
        return any(step.origin == origin for part in self.parts for step in part.steps)
