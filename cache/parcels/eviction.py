"""Which parcels to give up when the cache is full."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np

from ..geometry.boxes import Point
from ..geometry.ellipsoid import Floats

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


Replacement = Callable[[Floats, Attention], Floats]
"""How expendable parcels are, by their boxes. The highest goes first, then the longest unused."""


def _least_recently_used(boxes: Floats, attention: Attention) -> Floats:
    return np.zeros(len(boxes))


def _furthest_from_focus(boxes: Floats, attention: Attention) -> Floats:
    # The user's position counts as a second focus, or local copies would always go first.
    foci = (point for point in (attention.focus, attention.position) if point is not None)
    return np.min([_distances(boxes, point) for point in foci] or [np.zeros(len(boxes))], axis=0)


def _furthest_behind(boxes: Floats, attention: Attention) -> Floats:
    """People seldom turn back, so all that lies behind them goes before anything ahead."""
    if attention.position is None:
        return np.zeros(len(boxes))
    (longitude, latitude), (east, north) = attention.position, attention.heading
    squeeze = math.cos(math.radians(latitude)) ** 2
    ahead = ((boxes[:, ::2] - longitude) * east * squeeze).max(axis=1)
    ahead += ((boxes[:, 1::2] - latitude) * north).max(axis=1)
    return _distances(boxes, attention.position) + np.where(ahead < 0, BEYOND_ANY_DISTANCE, 0.0)


def _distances(boxes: Floats, point: Point) -> Floats:
    """From the nearest edge of each box, in degrees of latitude."""
    across, up = np.maximum(boxes[:, :2] - point, point - boxes[:, 2:]).clip(min=0.0).T
    return np.hypot(across * math.cos(math.radians(point[1])), up)


REPLACEMENTS: Mapping[str, Replacement] = MappingProxyType(
    {"lru": _least_recently_used, "focused": _furthest_from_focus, "movement": _furthest_behind}
)
