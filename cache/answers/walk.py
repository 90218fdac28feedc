"""Reading a region from any source, in order, a bounded run of features at a time."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..crowds import Crowded
from ..features import Features, Indices, Keys, Mask
from ..geometry import cells
from ..geometry.boxes import Region
from ..geometry.cells import Cell, Positions
from ..geometry.ranking import positions_in
from ..source import PARCEL_MARGIN_DEGREES, Bundle
from .reading import Reader, Run, digested

_SPARE_BITS = 63 - cells.END_POSITION.bit_length()


class Walk:
    """Follows the Z curve through a region; `None` is the whole layer."""

    def __init__(
        self,
        reader: Reader,
        region: Region | None,
        accepts: Callable[[Features], Mask],
        start: int = 0,
        *,
        tests_geometry: bool = True,
    ) -> None:
        """`tests_geometry` says whether `accepts` may relate one geometry to another."""
        self._reader = reader
        self._region = region
        self._accepts = accepts
        self._is_linear = not tests_geometry
        if region is None:
            ground, self._window = [cells.ROOT, cells.UNPLACED], None
        else:
            ground = cells.cover(region)
            self._window = tuple(box.padded(PARCEL_MARGIN_DEGREES) for box in region)
        self._pending = cells.split_at(ground, start)[1] if start else ground
        self._starts: list[int] = []

    @property
    def finished(self) -> bool:
        return not self._pending

    async def next_run(self) -> Run:
        """The features whose positions come next, in order; perhaps none."""
        batch, rest = self._pending, list[Cell]()
        bundles: list[Bundle] = []
        while batch:  # ends, because the batch shrinks, and the smallest is never declined
            try:
                bundles = await self._reader.read(batch, self._window, divisible=_divisible(batch))
                break
            except Crowded as crowd:
                batch, later = cells.split_at(batch, _cut(batch, crowd))
                batch, rest = self._in_window(batch), later + rest
        self._pending = self._in_window(rest)
        self._starts = [cells.span_of(cell)[0] for cell in batch]
        return await digested(bundles, partial(self._ordered, batch), is_linear=self._is_linear)

    def floor_of(self, position: int) -> int:
        """The start of the cell in which the last run had this position."""
        return self._starts[bisect_right(self._starts, position) - 1]

    def _in_window(self, ground: Sequence[Cell]) -> list[Cell]:
        """Dividing a cell on the region's rim leaves some pieces outside it."""
        return [cell for cell in ground if cells.meets(cell, self._window)]

    def _ordered(self, batch: Sequence[Cell], run: Run) -> Run:
        run = run.where(self._accepts(run.features))
        positions = positions_in(run.features, self._region)
        order = _by_position(positions, run.features.keys)
        order = order[cells.inside(positions[order], batch)]
        return Run(run.features, run.origins, positions).take(order)


def _by_position(positions: Positions, keys: Keys) -> Indices:
    """Ties go by key. Its first bits fit below the position, and nearly always decide."""
    ranks = positions << _SPARE_BITS | (keys >> 64 - _SPARE_BITS).view(np.int64)
    order = ranks.argsort()
    ranks = ranks[order]
    return np.lexsort((keys, positions)) if (ranks[1:] == ranks[:-1]).any() else order


def _span(batch: Sequence[Cell]) -> tuple[int, int]:
    return cells.span_of(batch[0])[0], cells.span_of(batch[-1])[1]


def _divisible(batch: Sequence[Cell]) -> bool:
    start, end = _span(batch)
    return end - start > 1


def _cut(batch: Sequence[Cell], crowd: Crowded) -> int:
    """A position strictly inside the batch, with 1/4 to 3/4 of the load allowed before it."""
    start, end = _span(batch)
    marks = crowd.marks[cells.inside(crowd.marks, batch)].tolist()
    if not marks:
        return _roundest(start, end - 1)
    last = min(max(1, int(0.75 * crowd.most / crowd.load_per_mark)), len(marks) - 1)
    low, high = marks[last // 3], marks[last]
    if low < high:
        return _roundest(low, high)
    # The load is stacked on one spot, which has to be read alone.
    return low if low > start else start + 1


def _roundest(low: int, high: int) -> int:
    """The boundary of the coarsest cell that starts after `low` and not after `high`."""
    shift = (low ^ high).bit_length() - 1
    return high >> shift << shift
