"""Ground whose older data is known to be out of date."""

import math
from collections import deque

from ..features import Features, Indices, envelopes_meet
from ..geometry import cells
from ..geometry.boxes import Box, bounding
from ..source import Parcel
from .cutting import reach_of

MAX_VOIDS = 256  # past this, the two oldest become one that covers both


def is_touched(parcel: Parcel, box: Box) -> bool:
    """So is any parcel that holds a feature which reaches into the box."""
    return not cells.has_ground(parcel.cell) or reach_of(parcel.cell).meets(box)


class Voids:
    """Keeps a fetch under way, or another peer's old copy, from undoing an invalidation."""

    def __init__(self) -> None:
        self._voids = deque[tuple[Box, float]]()
        self.latest = -math.inf

    def add(self, box: Box, before: float) -> None:
        self._voids.append((box, before))
        self.latest = max(self.latest, before)
        if len(self._voids) > MAX_VOIDS:
            (one, first), (other, second) = self._voids.popleft(), self._voids.popleft()
            self._voids.appendleft((bounding([one, other]), max(first, second)))

    def reject(self, parcel: Parcel, features: Features, members: Indices) -> bool:
        if parcel.fetched_at > self.latest:
            return False
        boxes = [box for box, before in self._voids if parcel.fetched_at <= before]
        return any(is_touched(parcel, box) for box in boxes) or bool(
            envelopes_meet(features.envelopes[members], boxes).any()
        )
