"""Which parcels to give up when the cache is full."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType

from . import cells
from .boxes import Point
from .cells import Cell

BEYOND_ANY_DISTANCE = 1000.0  # degrees


@dataclass(slots=True)
class Attention:
    """The places that this peer cares about."""

    focus: Point | None = None
    """The middle of its ground in the overlay."""
    position: Point | None = None
    """Where its user last looked."""
    heading: Point = (0.0, 0.0)
    """The user's recent steps, in degrees; the later ones count for more."""

    def look_at(self, point: Point) -> None:
        if self.position is not None and point != self.position:
            east, north = point[0] - self.position[0], point[1] - self.position[1]
            self.heading = east + self.heading[0] / 2, north + self.heading[1] / 2
        self.position = point


Replacement = Callable[[Cell, Attention], float]
"""How expendable a parcel is. The highest goes first; among equals, the least recently used."""


def _least_recently_used(cell: Cell, attention: Attention) -> float:
    return 0.0


def _furthest_from_focus(cell: Cell, attention: Attention) -> float:
    # The user's position counts as a second focus, or local copies would always go first.
    foci = (point for point in (attention.focus, attention.position) if point is not None)
    return min((_distance(cell, point) for point in foci), default=0.0)


def _furthest_behind(cell: Cell, attention: Attention) -> float:
    """People seldom turn back, so all that lies behind them goes before anything ahead."""
    if attention.position is None:
        return 0.0
    box, (longitude, latitude) = cells.box_of(cell), attention.position
    east, north = attention.heading
    squeeze = math.cos(math.radians(latitude)) ** 2
    ahead = max((edge - longitude) * east * squeeze for edge in (box.west, box.east)) + max(
        (edge - latitude) * north for edge in (box.south, box.north)
    )
    return _distance(cell, attention.position) + (BEYOND_ANY_DISTANCE if ahead < 0 else 0.0)


def _distance(cell: Cell, point: Point) -> float:
    """From the nearest edge of the cell, in degrees of latitude."""
    box, (longitude, latitude) = cells.box_of(cell), point
    across = max(box.west - longitude, longitude - box.east, 0.0)
    up = max(box.south - latitude, latitude - box.north, 0.0)
    return math.hypot(across * math.cos(math.radians(latitude)), up)


REPLACEMENTS: Mapping[str, Replacement] = MappingProxyType(
    {"lru": _least_recently_used, "focused": _furthest_from_focus, "movement": _furthest_behind}
)
