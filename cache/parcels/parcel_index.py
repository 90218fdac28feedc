"""Things that each stand for a parcel, and the probe that divides a want among them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Generic, NamedTuple, Protocol, TypeVar

from ..geometry import cells
from ..geometry.boxes import Region
from ..geometry.cells import Cell
from ..reuse.descriptions import Description
from ..source import Bundle, Parcel, Want

MAX_REMAINDERS = 3
"""Each differently described part of a remainder is at least one request."""
MAX_REMAINDER_CELLS = 192
"""Scattered fine parcels would shatter a coarse query. Past this, the lightest are passed over."""
MAX_MISSING_CELLS = 4_096


class Entry(Protocol):
    @property
    def parcel(self) -> Parcel: ...


T = TypeVar("T", bound=Entry)


class Hit(NamedTuple, Generic[T]):
    cell: Cell
    """Wanted ground."""
    entry: T
    """For that cell or an ancestor; it has some of the wanted features, or all."""


@dataclass(slots=True)
class _Division(Generic[T]):
    """Of what one cell was needed for."""

    cell: Cell
    needed: Description
    hits: list[Hit[T]]
    remainder: list[tuple[Cell, Description]]
    worth: float = 0.0

    def absorb(self, parts: "list[_Division[T]]", most: int) -> None:
        surplus = sum(len(part.remainder) for part in parts) - most
        if surplus > 0:
            shattered = [part for part in parts if len(part.remainder) > 1]
            for part in sorted(shattered, key=lambda part: part.worth / len(part.remainder)):
                if surplus > 0:
                    surplus -= len(part.remainder) - 1
                    part.hits, part.remainder, part.worth = [], [(part.cell, part.needed)], 0.0
        for part in parts:
            self.hits += part.hits
            self.remainder += part.remainder
            self.worth += part.worth


class ParcelIndex(Generic[T]):
    def __init__(self) -> None:
        self._entries: dict[Cell, list[T]] = {}
        self._branches: dict[Cell, int] = {}
        """How many of a cell's children have entries, of their own or below them."""
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[T]:
        """The cells that have been here longest come first."""
        return chain.from_iterable(self._entries.values())

    def add(self, entry: T) -> None:
        cell = entry.parcel.cell
        if not self._is_occupied(cell):
            for ancestor in cells.lineage(cell >> 2):
                was_occupied = self._is_occupied(ancestor)
                self._branches[ancestor] = self._branches.get(ancestor, 0) + 1
                if was_occupied:
                    break
        self._entries.setdefault(cell, []).insert(0, entry)
        self._count += 1

    def remove(self, entry: T) -> None:
        cell = entry.parcel.cell
        self._entries[cell].remove(entry)
        self._count -= 1
        if not self._entries[cell]:
            del self._entries[cell]
        while cell >> 2 and not self._is_occupied(cell):
            cell >>= 2
            self._branches[cell] -= 1
            if not self._branches[cell]:
                del self._branches[cell]

    def _is_occupied(self, cell: Cell) -> bool:
        return cell in self._entries or cell in self._branches

    def at(self, cell: Cell) -> list[T]:
        """The latest first."""
        return list(self._entries.get(cell, ()))

    def above(self, cell: Cell) -> Iterator[T]:
        """The entries of the cell and its ancestors, finest first."""
        entries = self._entries
        return (entry for each in cells.lineage(cell) if each in entries for entry in entries[each])

    def within(self, cell: Cell) -> list[T]:
        """The entries of the cell and its descendants."""
        return list(self.each_within([cell]))

    def each_within(self, ground: Sequence[Cell]) -> Iterator[T]:
        """The same for several cells, in their order. The index must not change meanwhile."""
        waiting = list(reversed(ground))
        while waiting:
            cell = waiting.pop()
            yield from self._entries.get(cell, ())
            if cell in self._branches:
                waiting += reversed(cells.children(cell))

    def resolve(
        self,
        want: Want,
        usable: Callable[[T], bool] = lambda _: True,
        worth: Callable[[T], float] = lambda _: 1.0,
    ) -> tuple[list[Hit[T]], list[Want]]:
        """Divide a want into what fresh entries cover, and the remainder.

        A coarse parcel answers for all below it, and fine ones shrink the remainder. So does a
        description that overlaps the wanted one. Ground outside the window is in neither part.
        """

        last_write = want.versions and want.versions.required()
        # With the back-end out of reach, every parcel counts.
        most = MAX_MISSING_CELLS if want.cached_only else MAX_REMAINDER_CELLS

        def divide(
            cell: Cell, needed: Description, candidates: Iterable[T], window: Region | None
        ) -> _Division[T]:
            division: _Division[T] = _Division(cell, needed, [], [])
            outdated: list[T] = []  # They may still be good for a part of the cell.
            for entry in candidates:
                if entry.parcel.fetched_at < want.fresh_since or not usable(entry):
                    continue
                if last_write and entry.parcel.version < last_write(cell):
                    outdated.append(entry)
                    continue
                rest = needed.minus(entry.parcel.description)
                if rest != needed:
                    division.hits.append(Hit(cell, entry))
                    division.worth += worth(entry)
                    if not (needed := rest):
                        return division
            hits_here = len(division.hits)
            if cell in self._branches:
                if window and any(part.covers(cells.box_of(cell)) for part in window):
                    window = None  # Nothing below needs the test.
                inside = (each for each in cells.children(cell) if cells.meets(each, window))
                parts = [
                    divide(c, needed, (*self._entries.get(c, ()), *outdated), window)
                    for c in inside
                ]
                division.absorb(parts, most)
            if len(division.hits) == hits_here:
                division.remainder = [(cell, needed)]
            return division

        whole: _Division[T] = _Division(cells.ROOT, want.description, [], [])
        whole.absorb(
            [divide(cell, want.description, self.above(cell), want.window) for cell in want.cells],
            most,
        )
        return whole.hits, _grouped(want, whole.remainder)


class _Bare(NamedTuple):
    parcel: Parcel


def remainder_after(want: Want, bundles: Iterable[Bundle]) -> list[Want]:
    """What is still wanted once these bundles have come. Their senders vouch for their age."""
    index = ParcelIndex[_Bare]()
    for bundle in bundles:
        for parcel in bundle.parcels:
            index.add(_Bare(parcel._replace(fetched_at=want.fresh_since)))
    return index.resolve(want)[1]


def as_one(want: Want, remainder: Sequence[Want]) -> Want:
    """A want's remainder as a single question, at the price of asking for some of it again."""
    if len(remainder) == 1:
        return remainder[0]
    return replace(want, cells=tuple(cell for part in remainder for cell in part.cells))


def _grouped(want: Want, remainder: Iterable[tuple[Cell, Description]]) -> list[Want]:
    groups: dict[Description, list[Cell]] = {}
    for cell, needed in remainder:
        groups.setdefault(needed, []).append(cell)
    if len(groups) > MAX_REMAINDERS:
        unamended = groups.pop(want.description, [])
        for needed in sorted(groups, key=lambda each: -len(groups[each]))[MAX_REMAINDERS - 1 :]:
            unamended += groups.pop(needed)
        groups[want.description] = unamended
    return [replace(want, cells=tuple(groups[each]), description=each) for each in groups]
