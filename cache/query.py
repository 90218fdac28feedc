"""What a client asks, and what it gets."""

from dataclasses import dataclass

from .boxes import Region
from .features import Features

MAX_LIMIT = 10_000


@dataclass(frozen=True, slots=True)
class Query:
    layer: str
    region: Region | None = None
    """`None` is the whole layer, features without a geometry included."""
    limit: int = MAX_LIMIT
    offset: int = 0
    """Features to skip. It costs as much as reading them; a cursor does not."""
    cursor: str | None = None
    """From the previous page of the same query, at any peer."""


@dataclass(frozen=True, slots=True)
class Origins:
    """How many features came from where."""

    local: int = 0
    peers: int = 0
    backend: int = 0


@dataclass(frozen=True, slots=True)
class Page:
    features: Features
    origins: Origins
    used_backend: bool
    """Also true when the back-end only confirmed that ground is empty."""
    used_peers: bool
    matched: int | None
    """The size of the whole answer, where it is known."""
    cursor: str | None
    """Continues the answer; `None` on its last page."""
