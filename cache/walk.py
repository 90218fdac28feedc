"""Reading a region from any source, in order, a bounded run of features at a time."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import trio
from numpy.typing import NDArray

from . import cells
from .boxes import Region
from .cells import Cell, Positions
from .crowds import Crowded
from .features import Features, Indices
from .ranking import positions_in
from .source import PARCEL_MARGIN_DEGREES, Bundle, Origin, Source, Want

MAX_BYTES_ON_THE_LOOP = 4 << 20  # more than this is ranked in a thread


@dataclass(frozen=True, slots=True)
class Run:
    """Distinct features, with where each came from and its position."""

    features: Features
    origins: NDArray[np.int8]
    positions: Positions

    @classmethod
    def merged(cls, bundles: Sequence[Bundle]) -> "Run":
        """The newest copy of each feature, with no position yet."""
        features = Features.joined([bundle.features for bundle in bundles])
        origins = np.repeat(
            np.array([bundle.origin for bundle in bundles], dtype=np.int8),
            [len(bundle.features) for bundle in bundles],
        )
        run = cls(features, origins, np.zeros(len(features), dtype=np.int64))
        return run.take(features.newest()) if len(bundles) > 1 else run

    def __len__(self) -> int:
        return len(self.positions)

    def take(self, indices: Indices) -> "Run":
        return Run(self.features.take(indices), self.origins[indices], self.positions[indices])


class Walk:
    """Follows the Z curve through a region; `None` is the whole layer."""

    def __init__(
        self, source: Source, layer: str, region: Region | None, most: int, start: int = 0
    ) -> None:
        self._source = source
        self._region = region
        if region is None:
            ground, window = [cells.ROOT, cells.UNPLACED], None
        else:
            ground = cells.cover(region)
            window = tuple(box.padded(PARCEL_MARGIN_DEGREES) for box in region)
        self._want = Want(layer, (), window, clip=True, most=most)
        self._pending = cells.split_at(ground, start)[1] if start else ground
        self._starts: list[int] = []
        self.consulted: set[Origin] = set()

    @property
    def finished(self) -> bool:
        return not self._pending

    async def next_run(self) -> Run:
        """The features whose positions come next, in order; perhaps none."""
        batch, rest = self._pending, list[Cell]()
        while True:  # ends, because the batch shrinks, and the smallest is never declined
            most = self._want.most if _divisible(batch) else None
            try:
                bundles = await self._source.read(
                    replace(self._want, cells=tuple(batch), most=most)
                )
                break
            except Crowded as crowd:
                batch, later = cells.split_at(batch, _cut(batch, crowd, most or 0))
                rest = later + rest
                # Dividing a cell on the region's rim leaves some pieces outside it.
                batch = [cell for cell in batch if cells.meets(cell, self._want.window)]
                if not batch:
                    bundles = []
                    break
        self._pending = [cell for cell in rest if cells.meets(cell, self._want.window)]
        self._starts = [cells.span_of(cell)[0] for cell in batch]
        self.consulted.update(bundle.origin for bundle in bundles)
        if sum(int(bundle.features.sizes.sum()) for bundle in bundles) > MAX_BYTES_ON_THE_LOOP:
            return await trio.to_thread.run_sync(self._ordered, bundles, batch)
        return self._ordered(bundles, batch)

    def floor_of(self, position: int) -> int:
        """The start of the cell in which the last run had this position; else the position."""
        at = bisect_right(self._starts, position)
        return self._starts[at - 1] if at else position

    def _ordered(self, bundles: Sequence[Bundle], batch: Sequence[Cell]) -> Run:
        run = Run.merged(bundles)
        positions = positions_in(run.features, self._region)
        here = np.flatnonzero(cells.inside(positions, batch))
        order = here[np.lexsort((run.features.keys[here], positions[here]))]
        return replace(run, positions=positions).take(order)


def _span(batch: Sequence[Cell]) -> tuple[int, int]:
    return cells.span_of(batch[0])[0], cells.span_of(batch[-1])[1]


def _divisible(batch: Sequence[Cell]) -> bool:
    start, end = _span(batch)
    return end - start > 1


def _cut(batch: Sequence[Cell], crowd: Crowded, most: int) -> int:
    """A position strictly inside the batch, with 1/4 to 3/4 of `most` before it."""
    start, end = _span(batch)
    marks = crowd.marks[cells.inside(crowd.marks, batch)].tolist()
    if not marks:
        return _roundest(start, end - 1)
    last = min(max(1, int(0.75 * most / crowd.load_per_mark)), len(marks) - 1)
    low, high = marks[last // 3], marks[last]
    if low < high:
        return _roundest(low, high)
    # The load is stacked on one spot, which has to be read alone.
    return low if low > start else start + 1


def _roundest(low: int, high: int) -> int:
    """The boundary of the coarsest cell that starts after `low` and not after `high`."""
    shift = (low ^ high).bit_length() - 1
    return high >> shift << shift
