"""The cells that a search round a point has yet to read, nearest first."""

import heapq
from collections import deque
from collections.abc import Iterable, Sequence

import numpy as np

from ..crowds import Crowded
from ..geometry import cells
from ..geometry.boxes import Point, Region
from ..geometry.cells import Cell
from ..geometry.ellipsoid import distance_bounds

MAX_BATCH_CELLS = 128
MAX_REMEMBERED_CROWDS = 8
FIRST_BATCH_SHARE = 1 / 16  # of a read's limit: in a crowd, the nearest few cells often suffice
MAX_BATCH_SHARE = 3 / 4


class Frontier:
    """Hands out ground in batches, which are cut to size wherever a read was declined."""

    def __init__(self, point: Point, ground: Iterable[Cell], inner: float, most: int) -> None:
        """Cells that lie wholly within `inner` metres are left out."""
        self._point = point
        self._inner = inner
        self._most = most
        self._heap: list[tuple[float, Cell]] = []
        self._crowds = deque[Crowded](maxlen=MAX_REMEMBERED_CROWDS)
        self._batch_cells = MAX_BATCH_CELLS
        self._batch_load = FIRST_BATCH_SHARE * most
        if inner > 0:
            self._add(ground)
        else:  # It all goes in one batch, and needs no order unless that is declined.
            self._heap = sorted((0.0, cell) for cell in ground)

    def __len__(self) -> int:
        return len(self._heap)

    def take(self, outer: float, window: Region) -> list[Cell]:
        """The nearest cells within `outer` metres and the window, in Z order; none at the end."""
        batch: list[Cell] = []
        load, allowed = 0.0, self._batch_load
        while self._heap and self._heap[0][0] <= outer and len(batch) < self._batch_cells:
            nearness, cell = heapq.heappop(self._heap)
            if not cells.meets(cell, window):
                continue
            expected = self._load_of(cell)
            if expected > allowed and is_divisible([cell]):
                self._add(cells.children(cell))
            elif batch and load + expected > allowed:
                heapq.heappush(self._heap, (nearness, cell))
                break
            else:
                batch.append(cell)
                load += expected
        return cells.in_order(batch)

    def note_read(self, batch: Sequence[Cell]) -> None:
        """The further a search has to go into a crowd, the more it takes at once."""
        self._batch_cells = MAX_BATCH_CELLS
        self._batch_load = min(
            self._batch_load + sum(map(self._load_of, batch)), MAX_BATCH_SHARE * self._most
        )

    def put_back(self, batch: Sequence[Cell], crowd: Crowded) -> None:
        """The next batch will be smaller than this declined one, even if the crowd tells little."""
        self._crowds.append(crowd.again())
        if len(batch) > 1:
            self._batch_cells = len(batch) // 2
        self._add(batch if len(batch) > 1 else cells.children(batch[0]))

    def _add(self, ground: Iterable[Cell]) -> None:
        ground = list(ground)
        lower, upper = distance_bounds(self._point, np.array([cells.box_of(c) for c in ground]))
        for cell, nearest, furthest in zip(ground, lower.tolist(), upper.tolist(), strict=True):
            if furthest >= self._inner:
                heapq.heappush(self._heap, (nearest, cell))

    def _load_of(self, cell: Cell) -> float:
        """One mark of each crowd is discounted: it is too coarse a sample to divide a cell on."""
        load = 0.0
        for crowd in self._crowds:
            first, end = np.searchsorted(crowd.marks, cells.span_of(cell)).tolist()
            load = max(load, (end - first - 1) * crowd.load_per_mark)
        return load


def is_divisible(batch: Sequence[Cell]) -> bool:
    return len(batch) > 1 or cells.level_of(batch[0]) < cells.FINEST_LEVEL
