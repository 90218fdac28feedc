"""What every way of ordering an answer shares: reading cells, and merging what comes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import trio
from numpy.typing import NDArray

from ..crowds import Crowded
from ..features import Features, Indices, Mask
from ..geometry import cells
from ..geometry.boxes import WORLD, Box, Region
from ..geometry.cells import Cell, Positions
from ..geometry.rectangles import exact_rectangles
from ..query import Step
from ..source import Bundle, Source, Want

MAX_BYTES_ON_THE_LOOP = 2 << 20  # more than this is tested and ordered in a thread
MAX_FEATURE_BYTES_ON_THE_LOOP = 32 << 10  # testing a tangled geometry takes quadratic time


@dataclass(frozen=True, slots=True)
class Run:
    """Distinct features, with where each came from and its position in the answer's order."""

    features: Features
    origins: NDArray[np.int8]
    positions: Positions

    @classmethod
    def merged(cls, bundles: Sequence[Bundle]) -> "Run":
        """The newest copy of each feature, with no position yet."""
        features = Features.joined([bundle.features for bundle in bundles])
        origins = np.array([int(bundle.origin) for bundle in bundles], dtype=np.int8)
        origins = origins.repeat([len(bundle.features) for bundle in bundles])
        run = cls(features, origins, np.zeros(len(features), dtype=np.int64))
        return run.take(features.newest()) if len(bundles) > 1 else run

    def __len__(self) -> int:
        return len(self.positions)

    def take(self, indices: Indices) -> "Run":
        return Run(self.features.take(indices), self.origins[indices], self.positions[indices])

    def where(self, mask: Mask) -> "Run":
        return self if np.count_nonzero(mask) == len(mask) else self.take(mask.nonzero()[0])


class Order(Protocol):
    """Gives an answer in runs, by ascending position and then key, each feature once."""

    @property
    def finished(self) -> bool: ...

    async def next_run(self) -> Run: ...

    def floor_of(self, position: int) -> int:
        """Where to start again so as to get all that follows this position of the last run."""
        ...


class Reader:
    """Reads cells for one part of a query, and notes where their features came from."""

    def __init__(self, source: Source, template: Want, most: int) -> None:
        self._source = source
        self._template = template
        self.most = most
        self.steps: list[Step] = []
        self.age = 0.0
        self.stale = False
        self.missing: list[Box] = []

    async def read(
        self, ground: Sequence[Cell], window: Region | None, *, divisible: bool = True
    ) -> list[Bundle]:
        """May raise `Crowded` for more than `most`, unless the ground is not `divisible`."""
        most = self.most if divisible else None
        want = replace(self._template, cells=tuple(ground), window=window, clip=True, most=most)
        try:
            bundles = await self._source.read(want)
        except Crowded:
            self._template = replace(self._template, passing=self._template.reads_on)
            raise
        for bundle in bundles:
            self.age, self.stale = max(self.age, bundle.age), self.stale or bundle.stale
            self.missing += _ground_of(bundle.missing, window)
            origin, peer, owner = bundle.origin, bundle.peer, bundle.owner
            fetches = [Step(origin, peer, each, each.features, owner) for each in bundle.requests]
            self.steps += fetches or [Step(origin, peer, None, len(bundle.features), owner)]
        return bundles


def _ground_of(missing: Sequence[Cell], window: Region | None) -> list[Box]:
    # Whatever the lead lacks is found, or missed, in its own place.
    ground = [cell for cell in missing if cells.has_ground(cell)]
    boxes = exact_rectangles(ground) if ground else []
    if cells.UNPLACED in missing and not boxes:
        return [WORLD]
    return [box.within(part) for box in boxes for part in window or (WORLD,) if box.meets(part)]


async def digested(
    bundles: Sequence[Bundle], work: Callable[[Run], Run], *, is_linear: bool = False
) -> Run:
    """Merge the bundles and work on them, off the trio loop if that would hold up heartbeats.

    Work that `is_linear` in a geometry's size, as the test against a box is, minds only the total.
    """
    sizes = [bundle.features.sizes for bundle in bundles]
    if sum(int(each.sum()) for each in sizes) > MAX_BYTES_ON_THE_LOOP or not (
        is_linear or all(each.max(initial=0) <= MAX_FEATURE_BYTES_ON_THE_LOOP for each in sizes)
    ):
        return await trio.to_thread.run_sync(lambda: work(Run.merged(bundles)))
    return work(Run.merged(bundles))
