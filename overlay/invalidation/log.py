"""Every invalidation that this peer has heard of. No I/O.

Each peer numbers the invalidations that it issues, so a short vector says how much of the whole
log a peer has seen, and any peer can give another exactly what it lacks. The log never forgets:
it stays small by merging old entries into wider ones.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from ...cache.boxes import Box, bounding
from ..identity import PeerId

MAX_ENTRIES = 1_024

Progress = dict[PeerId, int]
"""For each issuer, the number up to which all its invalidations are known."""


class Invalidation(NamedTuple):
    issuer: PeerId
    number: int
    layer: str
    box: Box
    before: float
    """On this peer's clock; an age on the wire. It may be late, never early."""


def includes(progress: Mapping[PeerId, int], other: Mapping[PeerId, int]) -> bool:
    return all(progress.get(issuer, 0) >= number for issuer, number in other.items())


class Log:
    def __init__(self) -> None:
        self.entries: list[Invalidation] = []
        self.progress: Progress = {}

    def after(self, progress: Mapping[PeerId, int]) -> list[Invalidation]:
        return [each for each in self.entries if each.number > progress.get(each.issuer, 0)]

    def learn(
        self, entries: Iterable[Invalidation], since: Mapping[PeerId, int]
    ) -> list[Invalidation]:
        """Take in all that follows `since`, and return what is new.

        Where this peer has not reached `since`, taking the entries in would hide the gap.
        """
        known = self.progress
        new = [
            each
            for each in entries
            if since.get(each.issuer, 0) <= known.get(each.issuer, 0) < each.number
        ]
        if new:
            # A new dict, because questions in flight hold on to the old one.
            self.progress = dict(known)
            for each in new:
                self.progress[each.issuer] = max(each.number, self.progress.get(each.issuer, 0))
            self.entries += new
            self._compact()
        return new

    def _compact(self) -> None:
        if len(self.entries) <= MAX_ENTRIES:
            return
        self.entries.sort(key=lambda each: each.before)
        old, recent = self.entries[: -MAX_ENTRIES // 2], self.entries[-MAX_ENTRIES // 2 :]
        groups: dict[tuple[PeerId, str], list[Invalidation]] = {}
        for each in old:
            groups.setdefault((each.issuer, each.layer), []).append(each)
        merged = [
            group[-1]._replace(
                number=max(each.number for each in group), box=bounding(each.box for each in group)
            )
            for group in groups.values()
        ]
        self.entries = merged + recent
