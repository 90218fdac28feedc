"""One layer's parcels."""

from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from . import cells
from .cell_index import CellIndex, Hit
from .cells import Cell, Positions
from .crowds import BYTES_PER_LOAD, Crowded, crowd_at, loads_of
from .features import Features, Indices, envelopes_meet, points_inside
from .parcels import bounds_of
from .source import Bundle, Origin, Parcel, Want
from .table import FeatureTable, Slots

PARCEL_OVERHEAD_BYTES = 480  # the record, its array, and its share of the index
MAX_REMEMBERED_CROWDS = 8
MIN_MARKS_FOR_A_CROWD = 4  # fewer are too coarse a sample to decline a read on


@dataclass(slots=True)
class Held:
    parcel: Parcel
    slots: Slots
    load: float
    last_use: int


class Shelf:
    def __init__(self) -> None:
        self.table = FeatureTable()
        self.index = CellIndex[Held]()
        self._parcel_bytes = 0
        self._crowds = deque[Crowded](maxlen=MAX_REMEMBERED_CROWDS)

    @property
    def size_bytes(self) -> int:
        return self.table.size_bytes + self._parcel_bytes

    def probe(self, want: Want, use: int) -> tuple[list[Bundle], list[Cell]]:
        hits, remainder = self.index.resolve(
            want.cells, want.window, lambda held: held.parcel.fetched_at >= want.fresh_since
        )
        if want.most is not None:
            self._refuse_known_crowd(remainder, want.most)
            self._refuse_held_crowd(hits, want, want.most)
        if not hits:
            return [], remainder
        used = {held.parcel: held for _, held in hits}.values()
        for held in used:
            held.last_use = use
        slots = np.concatenate([held.slots for held in used])
        bounds = bounds_of([cell for cell, _ in hits], want)
        if bounds is not None:
            slots = slots[envelopes_meet(self.table.envelopes(slots), bounds)]
        parcels = () if want.clip else tuple(held.parcel._replace(cell=cell) for cell, held in hits)
        return [Bundle(self.table.take(_distinct(slots)), parcels, Origin.LOCAL)], remainder

    def has(self, parcel: Parcel) -> bool:
        """Whether the parcel would add nothing."""
        return any(
            held.parcel.fetched_at >= parcel.fetched_at for held in self.index.above(parcel.cell)
        )

    def add(self, features: Features, pieces: Sequence[tuple[Parcel, Indices]], use: int) -> None:
        """Keep parcels that do not overlap each other, in place of the older ones within them."""
        references = np.zeros(len(features), dtype=np.int32)
        for _, chosen in pieces:
            references[chosen] += 1
        kept = references > 0
        slots = np.zeros(len(features), dtype=np.int32)
        slots[kept] = self.table.put(features.where(kept), references[kept])
        for parcel, chosen in pieces:
            for held in list(self.index.within(parcel.cell)):
                if held.parcel.fetched_at <= parcel.fetched_at:
                    self.drop(held)
            load = len(chosen) + float(features.sizes[chosen].sum()) / BYTES_PER_LOAD
            held = Held(parcel, slots[chosen], load, use)
            self.index.put(parcel.cell, held)
            self._parcel_bytes += PARCEL_OVERHEAD_BYTES + held.slots.nbytes

    def drop(self, held: Held) -> None:
        self.index.remove(held.parcel.cell)
        self.table.release(held.slots)
        self._parcel_bytes -= PARCEL_OVERHEAD_BYTES + held.slots.nbytes

    def shrink(self) -> None:
        renumbered = self.table.shrink()
        if renumbered is not None:
            for held in self.index.values():
                held.slots = renumbered[held.slots]

    def remember(self, crowd: Crowded) -> None:
        # A copy, because the original's traceback holds on to the features that it sampled.
        self._crowds.append(Crowded(crowd.marks, crowd.load_per_mark))

    def _refuse_known_crowd(self, remainder: Sequence[Cell], most: int) -> None:
        """Spare the back-end a request that it has declined before."""
        for crowd in self._crowds if remainder else ():
            if crowd.load_in(remainder) > max(most, MIN_MARKS_FOR_A_CROWD * crowd.load_per_mark):
                raise Crowded(crowd.marks, crowd.load_per_mark)

    def _refuse_held_crowd(self, hits: Iterable[Hit[Held]], want: Want, most: int) -> None:
        """Stop counting at `most`, so that each page of a huge answer costs the same."""
        if sum(held.load for _, held in hits) <= most:
            return
        positions: list[Positions] = []
        sizes: list[Positions] = []
        load = 0.0
        for cell, held in hits:
            if not cells.has_ground(cell):
                continue
            features = self.table.take(held.slots)
            bounds = bounds_of([cell], want) or []
            features = features.where(points_inside(features.anchors, bounds))
            positions.append(cells.positions_of(features.anchors))
            sizes.append(features.sizes)
            load += loads_of(features.sizes).sum()
            if load > most:
                raise crowd_at(np.concatenate(positions), loads_of(np.concatenate(sizes)))


def _distinct(slots: Slots) -> Slots:
    """Several times faster than `np.unique` at this size."""
    slots = np.sort(slots)
    return np.concatenate([slots[:1], slots[1:][slots[1:] != slots[:-1]]])
