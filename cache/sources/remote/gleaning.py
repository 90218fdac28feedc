"""Piecing an answer together from several walks through pages that cannot be trusted singly.

Walks with pages of different lengths have their seams in different places. Together they are
complete when

- they hold as many features as the server counted; or
- they hold as many as two of them had rows, and many more walks bring nothing new; or
- their pages overlap into one unbroken chain from the first row to the last; or
- two of them had the very same rows, which tells twins from repeats.
"""

from collections.abc import Iterable
from itertools import pairwise

from ...features import Features
from ...geojson import features_from, without_derived_ids
from ..kinds import Survey
from .identities import Identities
from .paging import Tally

MAX_SORT_COLUMNS = 8
QUIET_WALKS = 8
"""A shuffling server that also skips a row hides one feature from so many once in 3,000 times."""


class Gleaning:
    def __init__(self, identities: Identities, known: Features, total: int | None) -> None:
        self._identities = identities
        self.features = identities.merged(known)
        self._total = total
        self._ended: list[Tally] = []
        self.stale_walks = 0
        """How many of the last walks brought nothing new."""

    def add(self, walk: Tally, *, has_ended: bool) -> Features | None:
        """The complete answer, once there is one. Blocks."""
        before = len(self.features)
        self.features = self._identities.merged(self.features, walk.features)
        self.stale_walks = self.stale_walks + 1 if len(self.features) == before else 0
        if len(self.features) == self._total:
            return self.features
        if not has_ended:
            return None
        others = [other for other in self._ended if self._seams_differ(other, walk)]
        self._ended.append(walk)
        if not others:
            return None
        alike = [other for other in others if other.rows == walk.rows]
        is_quiet = alike and walk.rows == len(self.features) and self.stale_walks >= QUIET_WALKS
        if self._total is None and (is_quiet or self._is_chain()):
            return self.features
        if alike and self._total in (None, walk.rows):
            rows = without_derived_ids(walk.features.encoded)
            if any(without_derived_ids(other.features.encoded) == rows for other in alike):
                whole = self._identities.merged(features_from(rows))
                if len(self._identities.merged(whole, self.features)) == len(whole):
                    return whole
        return None

    def _seams_differ(self, other: Tally, walk: Tally) -> bool:
        """Within a run of twins, a row lost or repeated at either seam would look the same."""
        low, high = sorted([other.first_length, walk.first_length])
        if low == high or not self._identities.derives or self._total is not None:
            return low != high
        rows = without_derived_ids(walk.features.encoded)
        return len(set(rows[low:high])) > 1 or len(set(rows)) == 1

    def _is_chain(self) -> bool:
        after: dict[int, int] = {}
        for walk in self._ended:
            for page in walk.pages:
                if any(after.setdefault(a, b) != b for a, b in pairwise(page.keys.tolist())):
                    return False
        starts = {int(walk.features.keys[0]) for walk in self._ended if walk.rows}
        ends = {int(walk.features.keys[-1]) for walk in self._ended if walk.last_length}
        if len(starts) != 1:
            return False
        chain = [starts.pop()]
        while chain[-1] in after and len(chain) <= len(self.features):
            chain.append(after[chain[-1]])
        return len(chain) == len(self.features) and chain[-1] in ends


def orders_for(encoded: Iterable[bytes]) -> list[tuple[str, ...]]:
    """What to sort by: several properties, so as to leave no ties, or else the first. Blocks."""
    kinds = Survey(encoded).kinds
    names = [name for name, kind in kinds.items() if kind not in (None, "any")]
    names = [name for name in names if name.isidentifier()][:MAX_SORT_COLUMNS]
    return list(dict.fromkeys([tuple(names), tuple(names[:1])])) if names else []
