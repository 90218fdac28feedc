"""What a peer tells its neighbours that it holds, a heartbeat at a time. No I/O.

The sender keeps a *journal*: every cell that it held when the journal began, then each cell that
has changed since. A summary covers a stretch of the journal, and states what is held of those
cells now. So hearing one twice does no harm, and the sender needs only a position for each
neighbour. A neighbour that finds a gap asks for a rewind; after a restart, the gap begins at 0.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, groupby, pairwise
from typing import Annotated

import msgspec

from ....cache.geometry.cells import Cell
from ....cache.reuse.descriptions import Description
from ....cache.source import Parcel
from ...identity import PeerId
from ..messages import Count, Int64, Rewind, are_cells
from .holdings import Holdings

MAX_SUMMARY_BYTES = 4_096
MAX_SUMMARY_CELLS = 512
PERIOD_SECONDS = 10.0
QUIET_SECONDS = 5.0
"""With nothing to tell, an empty summary this often shows up the loss of the last one."""
JOURNAL_SLACK_CELLS = 4_096
"""A journal that has doubled, and grown by this much more, is begun again."""
TRANSIT_SECONDS = 0.5  # added to every age, for the way
AGE_STEPS_PER_DOUBLING = 8
MAX_AGE_STEP = 255  # 60 years

_Place = tuple[str, Cell]
_Stated = tuple[Count, Int64, Annotated[int, msgspec.Meta(ge=0, le=MAX_AGE_STEP)]]
"""A parcel: the index of its description, its version, and the step of its age."""


class _Section(msgspec.Struct, array_like=True):
    layer: str
    gaps: list[int]
    """The cells in ascending order, each as its distance from the one before."""
    held: list[Count]
    """For each cell, an index into the summary's `contents`."""


class Summary(msgspec.Struct, array_like=True, omit_defaults=True):
    journal: int
    start: int
    end: int
    complete: bool
    """It reaches the end of the journal."""
    sections: list[_Section] = []
    contents: list[tuple[_Stated, ...]] = []
    """Cells that were fetched together share one. An empty one is a drop."""
    descriptions: list[Description] = []

    def is_sound(self) -> bool:
        kinds = (kind for content in self.contents for kind, _, _ in content)
        return all(kind < len(self.descriptions) for kind in kinds) and all(
            len(section.gaps) == len(section.held)
            and are_cells(list(accumulate(section.gaps)))
            and all(at < len(self.contents) for at in section.held)
            for section in self.sections
        )

    def statements(self, now: float) -> Iterator[tuple[str, Cell, list[Parcel]]]:
        for section in self.sections:
            for cell, at in zip(accumulate(section.gaps), section.held, strict=True):
                parcels = [
                    Parcel(cell, now - _age_at(step), self.descriptions[kind], version)
                    for kind, version, step in self.contents[at]
                ]
                yield section.layer, cell, parcels


class Summariser:
    def __init__(
        self,
        everything: Callable[[], Mapping[str, Sequence[Parcel]]],
        held_at: Callable[[str, Cell], Sequence[Parcel]],
        first_number: int,
        *,
        periodic: bool,
    ) -> None:
        """A periodic one tells all once a period, and nothing in between."""
        self._everything = everything
        self._held_at = held_at
        self._periodic = periodic
        self._number = first_number
        self._journal: list[_Place] | None = None
        self._most_cells = 0
        self._begun_at = -math.inf
        self._positions: dict[PeerId, int] = {}
        self._completed_at: dict[PeerId, float] = {}

    def changed(self, layer: str, cell: Cell) -> None:
        if self._journal is not None:
            self._journal.append((layer, cell))
            if len(self._journal) > self._most_cells:
                self._journal = None

    def say(self, peer: PeerId, now: float) -> bytes | None:
        period_over = self._periodic and now - self._begun_at >= PERIOD_SECONDS
        if self._journal is None or (period_over and peer in self._completed_at):
            self._journal = self._begin(now)
        start = self._positions.get(peer, 0)
        if (completed_at := self._completed_at.get(peer)) is not None:
            is_quiet = start == len(self._journal) and now - completed_at < QUIET_SECONDS
            if self._periodic or is_quiet:
                return None
        summary, payload = self._largest_summary(self._journal, start, now)
        self._positions[peer] = summary.end
        if summary.complete:
            self._completed_at[peer] = now
        return payload

    def rewind(self, peer: PeerId, request: Rewind) -> None:
        if request.journal == self._number and 0 <= request.to < self._positions.get(peer, 0):
            self._positions[peer] = request.to
            self._completed_at.pop(peer, None)

    def part_from(self, peer: PeerId) -> None:
        self._positions.pop(peer, None)
        self._completed_at.pop(peer, None)

    def _begin(self, now: float) -> list[_Place]:
        journal = [
            (layer, cell)
            for layer, parcels in self._everything().items()
            for cell in sorted({parcel.cell for parcel in parcels})
        ]
        self._number += 1
        self._most_cells = 2 * len(journal) + JOURNAL_SLACK_CELLS
        self._begun_at = now
        self._positions.clear()
        self._completed_at.clear()
        return journal

    def _largest_summary(
        self, journal: Sequence[_Place], start: int, now: float
    ) -> tuple[Summary, bytes]:
        places = journal[start : start + MAX_SUMMARY_CELLS]
        held = {place: self._held_at(*place) for place in places}
        while True:
            end = start + len(places)
            summary = Summary(self._number, start, end, end == len(journal))
            _fill(summary, sorted(held.keys() & places), held, now)
            if len(payload := msgspec.msgpack.encode(summary)) <= MAX_SUMMARY_BYTES:
                return summary, payload
            if len(places) == 1:
                held.clear()  # Its description alone is too long.
            places = places[: (len(places) + 1) // 2]


@dataclass(slots=True)
class _Reading:
    journal: int
    position: int
    doubted_up_to: int | None
    """The serial of the last entry from before this journal, until it has been heard through."""


class Listener:
    def __init__(self, holdings: Holdings) -> None:
        self._holdings = holdings
        self._readings: dict[PeerId, _Reading] = {}

    def hear(self, peer: PeerId, payload: bytes, now: float) -> Rewind | None:
        """Enter a summary in the tree. Returns what to send back if one has been missed."""
        if (summary := _read(payload)) is None:
            return None  # The next one shows the gap.
        reading = self._readings.get(peer)
        if (
            not reading
            or reading.journal != summary.journal
            or summary.start == 0 < reading.position
        ):
            reading = self._readings[peer] = _Reading(summary.journal, 0, self._holdings.serial)
        for layer, cell, parcels in summary.statements(now):
            self._holdings.restate(layer, peer, cell, parcels)
        if summary.start > reading.position:
            return Rewind(summary.journal, reading.position)
        reading.position = summary.end
        if summary.complete and (serial := reading.doubted_up_to) is not None:
            self._holdings.purge(lambda entry: entry.peer == peer and entry.serial <= serial)
            reading.doubted_up_to = None
        return None

    def part_from(self, peer: PeerId) -> None:
        """Nothing will keep its summaries up to date any more."""
        if self._readings.pop(peer, None):
            self._holdings.purge(lambda entry: entry.peer == peer and not entry.registered)


def _read(payload: bytes) -> Summary | None:
    try:
        summary = msgspec.msgpack.decode(payload, type=Summary)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        return None
    return summary if summary.is_sound() else None


def _fill(
    summary: Summary, places: Iterable[_Place], held: Mapping[_Place, Sequence[Parcel]], now: float
) -> None:
    descriptions: dict[Description, int] = {}
    contents: dict[tuple[_Stated, ...], int] = {}

    def stated(parcel: Parcel) -> _Stated:
        kind = descriptions.setdefault(parcel.description, len(descriptions))
        return kind, parcel.version, _step_for(now - parcel.fetched_at)

    for layer, group in groupby(places, key=lambda place: place[0]):
        named = [cell for _, cell in group]
        gaps = [later - earlier for earlier, later in pairwise([0, *named])]
        each = (tuple(map(stated, held[layer, cell])) for cell in named)
        indices = [contents.setdefault(content, len(contents)) for content in each]
        summary.sections.append(_Section(layer, gaps, indices))
    summary.contents, summary.descriptions = list(contents), list(descriptions)


def _step_for(age: float) -> int:
    """Rounded up, by at most 9%."""
    doublings = math.log2(1 + max(age, 0.0) / TRANSIT_SECONDS)
    return math.ceil(min(doublings * AGE_STEPS_PER_DOUBLING, MAX_AGE_STEP))


def _age_at(step: int) -> float:
    return TRANSIT_SECONDS * 2 ** (step / AGE_STEPS_PER_DOUBLING)
