"""Every invalidation that this peer has heard of. No I/O.

Each peer numbers the invalidations that it issues, so a short vector says how much of the whole
log a peer has seen, and any peer can give another exactly what it lacks. The log never forgets:
it stays small by merging old entries into wider ones, and by issuing those of the longest silent
issuers again as its own.
"""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from ...cache.geometry.boxes import WORLD, Box, bounding
from ..identity import PeerId

MAX_ENTRIES = 1_024
"""Beyond this, the newest half stay, and of the rest one for each issuer and layer."""
MAX_ISSUERS = 1_024  # more than can live at once, or they would push each other out for ever
MAX_NUMBER = 2**62  # so that the next ones still fit into a message
MAX_AGE_SECONDS = 1e12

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

    def adopt_oldest(self, me: PeerId, least_number: int) -> None:
        """Bound the issuers. All peers drop the same ones, so their vectors still come to agree.

        A peer that never heard of a dropped issuer gets the effect under this one's name.
        """
        if len(self.progress) <= MAX_ISSUERS:
            return
        others = sorted((number, peer) for peer, number in self.progress.items() if peer != me)
        first = max(least_number, 1 + max(self.progress.values()))
        self.progress = {peer: number for number, peer in others[1 - MAX_ISSUERS :]}
        kept = {me, *self.progress}
        orphans = (each._replace(issuer=me) for each in self.entries if each.issuer not in kept)
        adopted = [each._replace(number=first + at) for at, each in enumerate(_merged(orphans))]
        self.entries = [each for each in self.entries if each.issuer in kept] + adopted
        self.progress[me] = adopted[-1].number

    def _compact(self) -> None:
        if len(self.entries) <= MAX_ENTRIES:
            return
        self.entries.sort(key=lambda each: each.before)
        old, recent = self.entries[: -MAX_ENTRIES // 2], self.entries[-MAX_ENTRIES // 2 :]
        self.entries = _merged(old) + recent


def _merged(entries: Iterable[Invalidation]) -> list[Invalidation]:
    """One for each issuer and layer, which covers all of theirs."""
    groups: dict[tuple[PeerId, str], list[Invalidation]] = {}
    for each in entries:
        groups.setdefault((each.issuer, each.layer), []).append(each)
    return [
        Invalidation(
            issuer,
            max(each.number for each in group),
            layer,
            bounding(each.box for each in group),
            max(each.before for each in group),
        )
        for (issuer, layer), group in groups.items()
    ]


def received(entries: Iterable[Invalidation]) -> list[Invalidation]:
    """With ages. They are stored, so a number that makes no sense is read as the widest."""
    return [
        each._replace(
            box=each.box if all(map(math.isfinite, each.box)) else WORLD,
            before=each.before if 0 <= each.before <= MAX_AGE_SECONDS else 0.0,
        )
        for each in entries
        if each.number <= MAX_NUMBER
    ]
