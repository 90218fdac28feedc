"""Turning a remainder of many cells into few requests."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from . import cells
from .boxes import Box, bounding
from .cells import Cell

FEW_RECTANGLES = 4
MAX_RECTANGLES = 12
MAX_RECTANGLES_TO_MERGE = 128  # merging compares every pair


class _Grid:
    """The cells' bounding box, cut along every one of their edges."""

    def __init__(self, remainder: Sequence[Cell]) -> None:
        boxes = np.array([cells.box_of(cell) for cell in remainder])
        self._xs, columns = np.unique(boxes[:, ::2], return_inverse=True)
        self._ys, rows = np.unique(boxes[:, 1::2], return_inverse=True)
        self._needed = np.zeros((len(self._xs) - 1, len(self._ys) - 1), dtype=bool)
        for (left, right), (low, high) in zip(columns.tolist(), rows.tolist(), strict=True):
            self._needed[left:right, low:high] = True
        unneeded = np.outer(np.diff(self._xs), np.diff(self._ys)) * ~self._needed
        self._waste_before = np.pad(unneeded.cumsum(0).cumsum(1), (1, 0))

    def exact(self) -> NDArray[np.intp]:
        """Rows of `left, low, right, high` that tile the needed ground."""
        by_columns, by_rows = _strips(self._needed), _strips(self._needed.T)[:, [1, 0, 3, 2]]
        return min(by_columns, by_rows, key=len)

    def waste(self, spans: NDArray[np.intp]) -> NDArray[np.float64]:
        left, low, right, high = np.moveaxis(spans, -1, 0)
        before = self._waste_before
        return before[right, high] - before[left, high] - before[right, low] + before[left, low]

    def boxes(self, spans: NDArray[np.intp]) -> list[Box]:
        xs, ys = self._xs.tolist(), self._ys.tolist()
        return [Box(xs[left], ys[low], xs[right], ys[high]) for left, low, right, high in spans]


def exact_rectangles(remainder: Sequence[Cell]) -> list[Box]:
    """Rectangles that hold the cells and nothing else."""
    grid = _Grid(remainder)
    return grid.boxes(grid.exact())


def by_rectangle(remainder: Sequence[Cell]) -> list[tuple[Cell, ...]]:
    """The cells in groups that each fill a rectangle, the widest first."""
    groups: list[tuple[Box, tuple[Cell, ...]]] = [(cells.box_of(c), (c,)) for c in remainder]
    while pair := next((p for p in combinations(groups, 2) if _abut(p[0][0], p[1][0])), None):
        (box, some), (other, more) = pair
        groups = [group for group in groups if group not in pair]
        groups.append((bounding([box, other]), some + more))
    return [ground for _, ground in sorted(groups, key=lambda group: -group[0].area)]


def _abut(box: Box, other: Box) -> bool:
    """Whether the two share a whole side."""
    return (box[::2] == other[::2] or box[1::2] == other[1::2]) and box.meets(other)


def few_rectangles(remainder: Sequence[Cell], few: int = FEW_RECTANGLES) -> list[Box]:
    """Rectangles that hold the cells and little else: `few`, or up to `MAX_RECTANGLES`.

    Where the cells differ in level, the gaps between them are held ground that is small because it
    is dense. Area then says little about cost, and it is worth more requests to go round them.
    """
    grid = _Grid(remainder)
    spans = grid.exact()
    if len(spans) > MAX_RECTANGLES_TO_MERGE:
        return [bounding(map(cells.box_of, remainder))]
    spread = cells.level_of(max(remainder)) - cells.level_of(min(remainder))
    while len(spans) > min(few + max(0, spread - 1), MAX_RECTANGLES):
        lows = np.minimum(spans[:, None, :2], spans[None, :, :2])
        pairs = np.concatenate([lows, np.maximum(spans[:, None, 2:], spans[None, :, 2:])], axis=2)
        wastes = grid.waste(spans)
        growth = grid.waste(pairs) - wastes[:, None] - wastes[None, :]
        np.fill_diagonal(growth, np.inf)
        merged = pairs[np.unravel_index(np.argmin(growth), growth.shape)]
        swallowed = (spans[:, :2] >= merged[:2]).all(1) & (spans[:, 2:] <= merged[2:]).all(1)
        spans = np.vstack([spans[~swallowed], merged])
    return grid.boxes(spans)


def _strips(needed: NDArray[np.bool_]) -> NDArray[np.intp]:
    """Each run within a column, continued over the next columns for as long as they have it too."""
    spans: list[tuple[int, int, int, int]] = []
    started: dict[tuple[int, int], int] = {}
    for column, line in enumerate(np.pad(needed, ((0, 1), (1, 1)))):
        edges: list[int] = np.flatnonzero(line[1:] != line[:-1]).tolist()
        runs = {run: started.pop(run, column) for run in zip(edges[::2], edges[1::2], strict=True)}
        spans += ((left, low, column, high) for (low, high), left in started.items())
        started = runs
    return np.array(spans)
