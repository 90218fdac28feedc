"""Which slot each feature's key has.

Sorted arrays, because a dict of integers would cost a third of a typical feature. Inserting copies
an array whole, so new keys gather in a short one, which now and then joins the long one.
"""

import numpy as np
from numpy.typing import NDArray

from ..features import Indices, Keys

Slots = NDArray[np.int32]

ABSENT = -1
MAX_RECENT_SHARE = 1 / 32  # of the settled keys


class KeyIndex:
    def __init__(self) -> None:
        self._settled = _Run()
        self._recent = _Run()

    def slots_of(self, keys: Keys) -> Slots:
        """`ABSENT` for a key that has none."""
        slots = np.full(len(keys), ABSENT, dtype=np.int32)
        order = np.argsort(keys)  # Searching in order misses the processor's cache less.
        for run in (self._settled, self._recent):
            found, places = run.locate(keys[order])
            slots[order[found]] = run.slots[places]
        return slots

    def add(self, keys: Keys, slots: Slots) -> None:
        """The keys are distinct, ascending and absent."""
        self._recent.insert(keys, slots)
        if len(self._recent.keys) > MAX_RECENT_SHARE * len(self._settled.keys):
            self._settle()

    def remove(self, keys: Keys) -> None:
        for run in (self._settled, self._recent):
            run.slots[run.locate(keys)[1]] = ABSENT

    def renumber(self, new_slots: Slots) -> None:
        """`new_slots` has one for each old slot."""
        self._settle()
        self._settled.slots = new_slots[self._settled.slots]

    def _settle(self) -> None:
        self._settled.insert(*self._recent.present())
        self._recent = _Run()


class _Run:
    """A removed key stays, with `ABSENT` for its slot, until the next insertion."""

    def __init__(self) -> None:
        self.keys: Keys = np.zeros(0, dtype=np.uint64)
        self.slots: Slots = np.zeros(0, dtype=np.int32)

    def locate(self, keys: Keys) -> tuple[Indices, Indices]:
        """Which of the keys are here, and where."""
        places = np.searchsorted(self.keys, keys)
        found = np.flatnonzero(places < len(self.keys))
        found = found[self.keys[places[found]] == keys[found]]
        return found, places[found]

    def present(self) -> tuple[Keys, Slots]:
        present = self.slots != ABSENT
        return self.keys[present], self.slots[present]

    def insert(self, keys: Keys, slots: Slots) -> None:
        old_keys, old_slots = self.present()
        places = np.searchsorted(old_keys, keys)
        self.keys = np.insert(old_keys, places, keys)
        self.slots = np.insert(old_slots, places, slots)
