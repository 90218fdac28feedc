"""Declining a read that would be too large, in a way that tells the caller how to divide it.

*Load* counts features, and a large feature counts as several. Only features anchored in the
ground count, because dividing the ground does not get rid of those that sprawl over it.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .features import Features, points_inside
from .geometry import cells
from .geometry.boxes import Box
from .geometry.cells import Cell, Positions
from .source import PARCEL_MARGIN_DEGREES

BYTES_PER_LOAD = 2048
EDGE_DEGREES = 2 * PARCEL_MARGIN_DEGREES
MAX_MARKS = 1024
LIKELY_MARKS = 64


class Crowded(Exception):
    """The ground holds more than the caller will take at once. Never reaches a user."""

    def __init__(self, marks: Positions, load_per_mark: float, most: int) -> None:
        super().__init__()
        self.marks = marks
        """Ascending positions that sample where the load lies."""
        self.load_per_mark = load_per_mark
        self.most = most
        """The load that would not have been declined."""

    def again(self) -> "Crowded":
        """A copy without the traceback, which holds on to the features that were sampled."""
        return Crowded(self.marks, self.load_per_mark, self.most)

    def load_in(self, wanted: Sequence[Cell]) -> float:
        return int(cells.inside(self.marks, wanted).sum()) * self.load_per_mark


def loads_of(sizes: NDArray[np.int64]) -> NDArray[np.float64]:
    return np.maximum(1.0, sizes / BYTES_PER_LOAD)


def crowd_at(positions: Positions, loads: NDArray[np.float64], most: int) -> Crowded:
    order = np.argsort(positions)
    running = np.cumsum(loads[order])
    count = min(MAX_MARKS, len(order))
    share = float(running[-1]) / count
    chosen = np.searchsorted(running, (np.arange(count) + 0.5) * share)
    return Crowded(positions[order[chosen]], share, most)


def refuse_at_density(ground: Sequence[Cell], load_per_position: float, most: int) -> None:
    """Raise `Crowded` if the ground would be, were it all so dense.

    The guess is good only nearby, so the marks end at twice `most`.
    """
    starts, ends = np.array(sorted(map(cells.span_of, ground)), dtype=np.int64).T
    covered = np.cumsum(ends - starts)
    if covered[-1] * load_per_position > most:
        reach = min(covered[-1], 2 * most / load_per_position)
        steps = np.linspace(0, float(reach), 2 * LIKELY_MARKS + 1)[1::2].astype(np.int64)
        at = np.searchsorted(covered, steps, side="right")
        share = float(reach * load_per_position / LIKELY_MARKS)
        raise Crowded(ends[at] - (covered[at] - steps), share, most)


def refuse_crowd(sample: Features, box: Box, most: int | None, total: int | None = None) -> None:
    """Raise `Crowded` if the box holds more than `most`, judged from a sample of `total`."""
    if most is None or not len(sample):
        return
    # What lies on the very edge may belong to the next cell, and dividing this one would not help.
    anchored = points_inside(sample.anchors, [box.padded(-EDGE_DEGREES)])
    loads = loads_of(sample.sizes[anchored]) * max(1.0, (total or 0) / len(sample))
    if loads.sum() > most:
        raise crowd_at(cells.positions_of(sample.anchors[anchored]), loads, most)
