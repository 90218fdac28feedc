"""One layer's cached features, each stored once however many parcels refer to it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..features import ROW, Features, Indices, Keys, Mask, Objects, envelopes_meet
from ..geometry import cells
from ..geometry.boxes import Box
from ..geometry.ranking import OUTSIDE, positions_in
from .key_index import ABSENT, KeyIndex, Slots
from .mentions import MAX_KEPT_SEARCHES, Mentions

GROWTH = 1.125
SLOTS_PER_FEATURE = 1.2  # with those that growth and eviction leave free
SHRINK_BELOW = 0.6  # share of the slots in use
# The row, two pointers, a reference count, and what searches have found.
_SLOT_BYTES = ROW.itemsize + 2 * 8 + 4 + MAX_KEPT_SEARCHES
_INDEX_BYTES = 8 + 4
_BYTES_OBJECT_OVERHEAD = 40
FEATURE_OVERHEAD_BYTES = (
    round(_SLOT_BYTES * SLOTS_PER_FEATURE) + _INDEX_BYTES + 2 * _BYTES_OBJECT_OVERHEAD
)


class FeatureTable:
    """Features in numbered slots, freed when the last parcel lets go of them."""

    def __init__(self) -> None:
        self._slots = Features.empty()
        self.mentions = Mentions(self._slots)
        self._references = np.zeros(0, dtype=np.int32)
        self._index = KeyIndex()
        self._free: Slots = np.zeros(0, dtype=np.int32)
        self._content_bytes = 0

    def __len__(self) -> int:
        return len(self._references) - len(self._free)

    @property
    def size_bytes(self) -> int:
        return self._content_bytes + len(self) * FEATURE_OVERHEAD_BYTES

    def take(self, slots: Slots) -> Features:
        return self._slots.take(slots.astype(np.intp))

    def rows(self, slots: Slots) -> NDArray[Any]:
        return self._slots.rows.take(slots)  # whole rows are gathered much faster than a field

    def touching(self, box: Box) -> Mask:
        """By slot, whether the feature touches the box."""
        touches = envelopes_meet(self._slots.envelopes, [box]) & (self._references > 0)
        touches[touches] = positions_in(self._slots.where(touches), (box,)) != OUTSIDE
        return touches

    def find(self, keys: Keys) -> tuple[Indices, Slots]:
        """Which of the keys are here, and in which slots."""
        slots = self._index.slots_of(keys)
        known = np.flatnonzero(slots != ABSENT)
        return known, slots[known]

    def put(self, features: Features, references: NDArray[np.int32]) -> Slots:
        """Give each of some distinct features a slot; of two versions, the later fetched stays."""
        slots = self._index.slots_of(features.keys)
        known = slots != ABSENT
        new = np.flatnonzero(~known)
        # Neighbours on the map become neighbours in memory, which halves the cost of a probe.
        places = cells.positions_of(features.anchors[new].clip(-180.0, 180.0))
        slots[new[places.argsort()]] = self._claim(len(new))
        new = new[np.argsort(features.keys[new])]
        self._index.add(features.keys[new], slots[new])
        self._references[slots] += references

        # Times from other peers are estimates, so versions count first where there are any.
        times, versions = self._slots.fetched_at[slots], self._slots.versions[slots]
        tied = features.versions == versions
        later = ~known | np.where(tied, features.fetched_at >= times, features.versions > versions)
        self._write(slots[later], features.where(later))
        # No feature may seem older than a parcel that holds it.
        self._slots.fetched_at[slots[known]] = np.maximum(times, features.fetched_at)[known]
        return slots

    def refer(self, slots: Slots) -> None:
        """Add one reference to each slot."""
        self._references[slots] += 1

    def release(self, slots: Slots) -> None:
        """Drop one reference for each mention of a slot."""
        np.subtract.at(self._references, slots, np.int32(1))
        freed = distinct(slots[self._references[slots] == 0])
        if not len(freed):
            return
        self._index.remove(self._slots.keys[freed])
        self._free = np.concatenate([freed, self._free])
        self._write(freed, _blank(len(freed)))

    def shrink(self) -> Slots | None:
        """Give unused slots back if they are many. Returns each old slot's new number."""
        if len(self) >= SHRINK_BELOW * len(self._references):
            return None
        used = self._references > 0
        renumbered = (np.cumsum(used) - 1).astype(np.int32)
        self._slots = self._slots.where(used)
        self.mentions = Mentions(self._slots)
        self._references = self._references[used]
        self._index.renumber(renumbered)
        self._free = np.zeros(0, dtype=np.int32)
        return renumbered

    def _claim(self, count: int) -> Slots:
        if count > len(self._free):
            self._grow(max(len(self) + count, int(len(self._references) * GROWTH)))
        claimed, self._free = self._free[:count], self._free[count:]
        return claimed

    def _grow(self, capacity: int) -> None:
        added = np.arange(len(self._slots), capacity, dtype=np.int32)
        try:  # in place, since a copy would take as much room again
            self._slots.rows.resize(capacity)
            self._slots.encoded.resize(capacity)
            self._slots.shapes.resize(capacity)
        except ValueError:  # something still looks into one of them
            columns = self._slots.rows, self._slots.encoded, self._slots.shapes
            self._slots = Features(*(_lengthened(each, capacity) for each in columns))
        self._slots.encoded[added] = self._slots.shapes[added] = None
        self.mentions = Mentions(self._slots)
        self._references = np.append(self._references, np.zeros_like(added))
        self._free = np.append(self._free, added)

    def _write(self, slots: Slots, features: Features) -> None:
        self._content_bytes += int(features.sizes.sum() - self._slots.rows["size"][slots].sum())
        self._slots.rows[slots] = features.rows
        self._slots.encoded[slots] = features.encoded
        self._slots.shapes[slots] = features.shapes
        self.mentions.forget(slots)


def distinct(slots: Slots) -> Slots:
    """Several times faster than `np.unique` at this size."""
    slots = np.sort(slots)
    return np.concatenate([slots[:1], slots[1:][slots[1:] != slots[:-1]]])


def _lengthened(column: NDArray[Any], length: int) -> NDArray[Any]:
    return np.concatenate([column, np.zeros(length - len(column), dtype=column.dtype)])


def _blank(count: int) -> Features:
    nothing: Objects = np.full(count, None, dtype=object)
    return Features(np.zeros(count, dtype=ROW), nothing, nothing.copy())
