"""A map from cells to values that knows which cells lie within which."""

from collections.abc import Callable, Iterable, Iterator
from typing import Generic, NamedTuple, TypeVar

from . import cells
from .boxes import Region
from .cells import Cell

T = TypeVar("T")


class Hit(NamedTuple, Generic[T]):
    cell: Cell
    """Wanted ground."""
    value: T
    """Of that cell, or of an ancestor."""


class CellIndex(Generic[T]):
    def __init__(self) -> None:
        self._values: dict[Cell, T] = {}
        self._descendants: dict[Cell, int] = {}

    def __len__(self) -> int:
        return len(self._values)

    def __iter__(self) -> Iterator[Cell]:
        """In the order of insertion."""
        return iter(self._values)

    def values(self) -> Iterable[T]:
        return self._values.values()

    def get(self, cell: Cell) -> T | None:
        return self._values.get(cell)

    def put(self, cell: Cell, value: T) -> None:
        if cell not in self._values:
            for ancestor in cells.lineage(cell >> 2):
                self._descendants[ancestor] = self._descendants.get(ancestor, 0) + 1
        self._values[cell] = value

    def remove(self, cell: Cell) -> None:
        del self._values[cell]
        for ancestor in cells.lineage(cell >> 2):
            self._descendants[ancestor] -= 1
            if not self._descendants[ancestor]:
                del self._descendants[ancestor]

    def above(self, cell: Cell) -> Iterator[T]:
        """The values of the cell and its ancestors, finest first."""
        return (self._values[each] for each in cells.lineage(cell) if each in self._values)

    def within(self, cell: Cell) -> Iterator[T]:
        """The values of the cell and its descendants."""
        if cell in self._values:
            yield self._values[cell]
        if cell in self._descendants:
            for child in cells.children(cell):
                yield from self.within(child)

    def resolve(
        self, wanted: Iterable[Cell], window: Region | None, usable: Callable[[T], bool]
    ) -> tuple[list[Hit[T]], list[Cell]]:
        """Divide the wanted ground into what usable values cover, and the remainder.

        A coarse value answers for all below it, and fine ones shrink the remainder. Ground
        outside the window is in neither part.
        """
        hits: list[Hit[T]] = []
        remainder: list[Cell] = []

        def descend(cell: Cell, candidates: Iterable[T | None]) -> None:
            for value in candidates:
                if value is not None and usable(value):
                    hits.append(Hit(cell, value))
                    return
            hits_before, remainder_before = len(hits), len(remainder)
            if cell in self._descendants:
                for child in cells.children(cell):
                    if cells.meets(child, window):
                        descend(child, [self._values.get(child)])
            if len(hits) == hits_before:
                remainder[remainder_before:] = [cell]

        for cell in wanted:
            descend(cell, self.above(cell))
        return hits, remainder
