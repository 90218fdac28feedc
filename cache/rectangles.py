"""Turning a remainder of many cells into few requests."""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import NamedTuple

from . import cells
from .boxes import Box, bounding
from .cells import Cell

MAX_RECTANGLES = 4
CHEAP_WASTE = 0.2  # share of a rectangle that is worth fetching again to save a request


class Rectangle(NamedTuple):
    box: Box
    cells: tuple[Cell, ...]
    needed_area: float

    @property
    def waste(self) -> float:
        return self.box.area - self.needed_area

    def joined(self, other: "Rectangle") -> "Rectangle":
        return Rectangle(
            bounding([self.box, other.box]),
            self.cells + other.cells,
            self.needed_area + other.needed_area,
        )


def exact_rectangles(remainder: Iterable[Cell]) -> list[Rectangle]:
    """Rectangles that hold the cells and nothing else."""
    boxes = ((cell, cells.box_of(cell)) for cell in remainder)
    singles = [Rectangle(box, (cell,), box.area) for cell, box in boxes]
    by_rows = _join_runs(_join_runs(singles, _along_row), _along_column)
    by_columns = _join_runs(_join_runs(singles, _along_column), _along_row)
    return min(by_rows, by_columns, key=len)


def few_rectangles(remainder: Iterable[Cell]) -> list[Rectangle]:
    """At most `MAX_RECTANGLES` that hold the cells, and little else."""
    rectangles = exact_rectangles(remainder)
    if len(rectangles) <= 1:
        return rectangles
    whole = rectangles[0]
    for rectangle in rectangles[1:]:
        whole = whole.joined(rectangle)
    if whole.waste <= CHEAP_WASTE * whole.box.area:
        return [whole]
    # Neighbours on the Z curve are mostly near each other, which spares trying every pair.
    rectangles.sort(key=lambda rectangle: min(map(cells.span_of, rectangle.cells)))
    while len(rectangles) > MAX_RECTANGLES:
        growth = [
            bounding([first.box, second.box]).area - first.box.area - second.box.area
            for first, second in pairwise(rectangles)
        ]
        at = growth.index(min(growth))
        rectangles[at : at + 2] = [rectangles[at].joined(rectangles[at + 1])]
    return rectangles


_Run = tuple[tuple[float, float], float, float]
"""The lane that a box lies in, and where it starts and ends along it."""


def _along_row(box: Box) -> _Run:
    return (box.south, box.north), box.west, box.east


def _along_column(box: Box) -> _Run:
    return (box.west, box.east), box.south, box.north


def _join_runs(rectangles: list[Rectangle], run_of: Callable[[Box], _Run]) -> list[Rectangle]:
    joined: list[Rectangle] = []
    previous = None
    for rectangle in sorted(rectangles, key=lambda rectangle: run_of(rectangle.box)):
        lane, start, end = run_of(rectangle.box)
        if previous == (lane, start):
            joined[-1] = joined[-1].joined(rectangle)
        else:
            joined.append(rectangle)
        previous = lane, end
    return joined
