"""One layer's cached features, each stored once however many parcels refer to it."""

import numpy as np
from numpy.typing import NDArray

from .boxes import Box
from .features import ROW, Features, Indices, Keys, Mask, Objects, envelopes_meet
from .ranking import OUTSIDE, positions_in

Slots = NDArray[np.int32]

GROWTH = 1.25
SHRINK_BELOW = 0.6  # share of the slots in use
_SLOT_BYTES = ROW.itemsize + 2 * 8 + 4  # the row, two pointers and a reference count
_INDEX_BYTES = 8 + 4
_BYTES_OBJECT_OVERHEAD = 40
FEATURE_OVERHEAD_BYTES = round(_SLOT_BYTES * GROWTH) + _INDEX_BYTES + 2 * _BYTES_OBJECT_OVERHEAD


class FeatureTable:
    """Features in numbered slots, freed when the last parcel lets go of them."""

    def __init__(self) -> None:
        self._slots = Features.empty()
        self._references = np.zeros(0, dtype=np.int32)
        # Sorted arrays, because a dict of integers would cost a third of a typical feature.
        self._sorted_keys: Keys = np.zeros(0, dtype=np.uint64)
        self._sorted_slots: Slots = np.zeros(0, dtype=np.int32)
        self._freed = 0
        """Entries of the sorted arrays that are yet to be taken out, which copies them whole."""
        self._content_bytes = 0

    def __len__(self) -> int:
        return len(self._sorted_keys) - self._freed

    @property
    def size_bytes(self) -> int:
        return self._content_bytes + len(self) * FEATURE_OVERHEAD_BYTES

    def take(self, slots: Slots) -> Features:
        return self._slots.take(slots.astype(np.intp))

    def envelopes(self, slots: Slots) -> NDArray[np.float64]:
        return self._slots.envelopes[slots]

    def touching(self, box: Box) -> Mask:
        """By slot, whether the feature touches the box."""
        touches = envelopes_meet(self._slots.envelopes, [box]) & (self._references > 0)
        touches[touches] = positions_in(self._slots.where(touches), (box,)) != OUTSIDE
        return touches

    def find(self, keys: Keys) -> tuple[Indices, Slots]:
        """Which of the keys are here, and in which slots."""
        places, known = self._locate(keys)
        return np.flatnonzero(known), self._sorted_slots[places[known]]

    def put(self, features: Features, references: NDArray[np.int32]) -> Slots:
        """Give each of some distinct features a slot; of two versions, the later fetched stays."""
        places, known = self._locate(features.keys)
        slots = np.empty(len(features), dtype=np.int32)
        slots[known] = self._sorted_slots[places[known]]
        new = np.flatnonzero(~known)
        new = new[np.argsort(features.keys[new])]
        slots[new] = self._free_slots(len(new))
        self._sorted_keys = np.insert(self._sorted_keys, places[new], features.keys[new])
        self._sorted_slots = np.insert(self._sorted_slots, places[new], slots[new])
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
        self._freed += len(freed)
        self._write(freed, _blank(len(freed)))

    def shrink(self) -> Slots | None:
        """Give unused slots back if they are many. Returns each old slot's new number."""
        if len(self) >= SHRINK_BELOW * len(self._references):
            return None
        self._forget_freed()
        used = self._references > 0
        renumbered = (np.cumsum(used) - 1).astype(np.int32)
        self._slots = self._slots.where(used)
        self._references = self._references[used]
        self._sorted_slots = renumbered[self._sorted_slots]
        return renumbered

    def _forget_freed(self) -> None:
        if self._freed:
            used = self._references[self._sorted_slots] > 0
            self._sorted_keys = self._sorted_keys[used]
            self._sorted_slots = self._sorted_slots[used]
            self._freed = 0

    def _locate(self, keys: Keys) -> tuple[Indices, Mask]:
        self._forget_freed()
        places = np.searchsorted(self._sorted_keys, keys)
        known = places < len(self)
        known[known] = self._sorted_keys[places[known]] == keys[known]
        return places, known

    def _free_slots(self, count: int) -> Indices:
        capacity = len(self._references)
        if len(self) + count > capacity:
            more = max(len(self) + count, int(capacity * GROWTH)) - capacity
            self._slots = Features.joined([self._slots, _blank(more)])
            self._references = np.append(self._references, np.zeros(more, dtype=np.int32))
        return np.flatnonzero(self._references == 0)[:count]

    def _write(self, slots: Slots, features: Features) -> None:
        self._content_bytes += int(features.sizes.sum() - self._slots.rows["size"][slots].sum())
        self._slots.rows[slots] = features.rows
        self._slots.encoded[slots] = features.encoded
        self._slots.shapes[slots] = features.shapes


def distinct(slots: Slots) -> Slots:
    """Several times faster than `np.unique` at this size."""
    slots = np.sort(slots)
    return np.concatenate([slots[:1], slots[1:][slots[1:] != slots[:-1]]])


def _blank(count: int) -> Features:
    nothing: Objects = np.full(count, None, dtype=object)
    return Features(np.zeros(count, dtype=ROW), nothing, nothing.copy())
