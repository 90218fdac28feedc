"""Which features of a table may match the filters in recent use, learnt as they are read."""

import numpy as np
from numpy.typing import NDArray

from ..features import Features
from ..filters.screening import Texts, mentioning
from .key_index import Slots

MAX_KEPT_SEARCHES = 4  # each takes a byte for every slot
MAX_SEARCHED_BYTES = 1 << 20  # in one read, since this is done on the trio loop

_UNKNOWN, _PRESENT, _ABSENT = range(3)


class Mentions:
    """For the slots of one `Features`, until that is replaced."""

    def __init__(self, slots: Features) -> None:
        self._features = slots
        self._findings: dict[Texts, NDArray[np.int8]] = {}

    def forget(self, slots: Slots) -> None:
        for findings in self._findings.values():
            findings[slots] = _UNKNOWN

    def possible(self, texts: Texts, slots: Slots) -> Slots:
        """Without those that are known to mention none of the texts."""
        findings = self._findings.get(texts)
        return slots if findings is None else slots[findings.take(slots) != _ABSENT]

    def search(self, texts: Texts, slots: Slots) -> None:
        findings = self._findings.pop(texts, None)
        if findings is None:
            findings = np.zeros(len(self._features), dtype=np.int8)
        if len(self._findings) == MAX_KEPT_SEARCHES:
            del self._findings[next(iter(self._findings))]
        self._findings[texts] = findings
        if len(new := slots[findings.take(slots) == _UNKNOWN]):
            new = new[self._features.rows["size"][new].cumsum() <= MAX_SEARCHED_BYTES]
            found = mentioning(texts, self._features.encoded[new])
            findings[new] = np.where(found, _PRESENT, _ABSENT)
