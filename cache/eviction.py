"""Which parcels to give up when the cache is full."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType

from . import cells
from .boxes import Point
from .cells import Cell


@dataclass(slots=True)
class Attention:
    """The places that this peer cares about."""

    focus: Point | None = None
    """The middle of its ground in the overlay."""
    position: Point | None = None
    """Where its user last looked."""


Replacement = Callable[[Cell, Attention], float]
"""How expendable a parcel is. The highest goes first; among equals, the least recently used."""


def _least_recently_used(cell: Cell, attention: Attention) -> float:
    return 0.0


def _furthest_from_focus(cell: Cell, attention: Attention) -> float:
    # The user's position counts as a second focus, or local copies would always go first.
    foci = (point for point in (attention.focus, attention.position) if point is not None)
    return min((_distance(cell, point) for point in foci), default=0.0)


def _distance(cell: Cell, point: Point) -> float:
    """From the nearest edge of the cell, in degrees of latitude."""
    box, (longitude, latitude) = cells.box_of(cell), point
    across = max(box.west - longitude, longitude - box.east, 0.0)
    up = max(box.south - latitude, latitude - box.north, 0.0)
    return math.hypot(across * math.cos(math.radians(latitude)), up)


REPLACEMENTS: Mapping[str, Replacement] = MappingProxyType(
    {"lru": _least_recently_used, "focused": _furthest_from_focus}
)
