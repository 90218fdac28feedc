"""The quadtree over the world.

A cell is an integer: a leading 1, then two bits for each level, so a parent is `cell >> 2`.
A *position* numbers the cells of the finest level along the Z curve. Every cell is a run of
positions, which is what gives answers their order.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from .boxes import WORLD, Box, Point, Region

Cell = int
Positions = NDArray[np.int64]

FINEST_LEVEL = 24  # about 2 m
FINEST_COVER_LEVEL = 18  # about 100 m: below this a request costs more than its features
MAX_COVER_CELLS = 64
MAX_OVERFETCH = 4.0  # expected area of a cover, over the area asked for
MAX_REMEMBERED_BOXES = 1024  # one read needs the box of each cell several times

ROOT: Cell = 1
# Two parcels have no ground. They take the two numbers that no quadtree cell has.
UNPLACED: Cell = 2  # the features that have no geometry, or none in this world
LEAD: Cell = 3  # the first few features of a layer, in the back-end's own order

UNPLACED_POSITION = 1 << 2 * FINEST_LEVEL
END_POSITION = UNPLACED_POSITION + 1

_Bits = TypeVar("_Bits", int, Positions)


def has_ground(cell: Cell) -> bool:
    return cell not in (UNPLACED, LEAD)


def is_cell(number: int) -> bool:
    """Whether a number from outside names a cell."""
    bits = number.bit_length()
    return number > 0 and (number <= LEAD or (bits % 2 == 1 and bits <= 2 * FINEST_LEVEL + 1))


def level_of(cell: Cell) -> int:
    return (cell.bit_length() - 1) // 2


def cell_at(level: int, column: int, row: int) -> Cell:
    return 1 << 2 * level | _spread(column) | _spread(row) << 1


def children(cell: Cell) -> range:
    return range(cell << 2, (cell << 2) + 4)


def lineage(cell: Cell) -> Iterator[Cell]:
    """The cell, then its ancestors up to the root."""
    while cell:
        yield cell
        cell >>= 2


@lru_cache(MAX_REMEMBERED_BOXES)
def box_of(cell: Cell) -> Box:
    """The cell's ground. Its edges are exact in floating point."""
    if not has_ground(cell):
        return WORLD
    level = level_of(cell)
    code = cell ^ 1 << 2 * level
    width, height = _size(level)
    west = WORLD.west + _gather(code) * width
    south = WORLD.south + _gather(code >> 1) * height
    return Box(west, south, west + width, south + height)


def boxes_of(cells: Sequence[Cell]) -> NDArray[np.float64]:
    """`box_of` for many cells, a row each."""
    numbers = np.array(cells, dtype=np.int64)
    numbers[numbers <= LEAD] = ROOT
    levels = (np.frexp(numbers)[1].astype(np.int64) - 1) // 2
    codes = numbers ^ 1 << 2 * levels
    sizes = np.array(_size(0)) / (1 << levels)[:, None]
    corners = np.column_stack([_gather(codes), _gather(codes >> 1)]) * sizes + WORLD[:2]
    return np.hstack([corners, corners + sizes])


def centre_of(cell: Cell) -> Point:
    return box_of(cell).centre


def meets(cell: Cell, region: Region | None) -> bool:
    """Whether the cell touches the region; `None` is everywhere."""
    if region is None:
        return True
    box = box_of(cell)
    return any(box.meets(part) for part in region)


def span_of(cell: Cell) -> tuple[int, int]:
    """The cell's first position, and the one after its last."""
    if not has_ground(cell):
        return UNPLACED_POSITION, END_POSITION
    shift = 2 * (FINEST_LEVEL - level_of(cell))
    start = (cell << shift) - UNPLACED_POSITION
    return start, start + (1 << shift)


def in_order(cells: Iterable[Cell]) -> list[Cell]:
    return sorted(cells, key=span_of)


def outermost(cells: Iterable[Cell]) -> list[Cell]:
    """The cells that lie within no other, in order."""
    given = set(cells)
    return in_order(cell for cell in given if given.isdisjoint(lineage(cell >> 2)))


def split_at(cells: Iterable[Cell], position: int) -> tuple[list[Cell], list[Cell]]:
    """The ground before a position and the ground from it on, dividing the cell that holds it."""
    before: list[Cell] = []
    after: list[Cell] = []
    for cell in cells:
        start, end = span_of(cell)
        if end <= position:
            before.append(cell)
        elif start >= position:
            after.append(cell)
        else:
            early, late = split_at(children(cell), position)
            before += early
            after += late
    return before, after


def positions_of(points: NDArray[np.float64]) -> Positions:
    """The position of each `(longitude, latitude)` row."""
    places = (np.array(points.T, order="C") - _CORNER) / _FINEST_SIZE
    steps: Positions = np.fmin(np.fmax(places, 0.0), (1 << FINEST_LEVEL) - 1.0).astype(np.int64)
    high, low = _SPREAD.take(steps >> _HALF_LEVEL), _SPREAD.take(steps & len(_SPREAD) - 1)
    columns, rows = high << FINEST_LEVEL | low
    return columns | rows << 1


def inside(positions: Positions, cells: Sequence[Cell]) -> NDArray[np.bool_]:
    """Which positions lie in any of the cells, which must not overlap."""
    edges = np.array(sorted([edge for cell in cells for edge in span_of(cell)]), dtype=np.int64)
    return edges.searchsorted(positions, side="right") & 1 == 1


def cover(region: Region) -> list[Cell]:
    """Cells that together hold the region, in order, at a level that suits its size."""
    found: set[Cell] = set()
    for box in region:
        found.update(cover_at(box, _level_for(box)))
    return outermost(found) if len(region) > 1 else in_order(found)


def cover_at(box: Box, level: int) -> list[Cell]:
    width, height = _size(level)
    columns = _steps(box.west - WORLD.west, box.east - WORLD.west, width, level)
    rows = _steps(box.south - WORLD.south, box.north - WORLD.south, height, level)
    norths = [_spread(row) << 1 for row in rows]
    return [east | north for east in (cell_at(level, at, 0) for at in columns) for north in norths]


def _level_for(box: Box) -> int:
    """The coarsest level that fetches little beyond the box, unless that takes too many cells."""
    across, up = box.east - box.west, box.north - box.south
    width, height = _size(0)
    for level in range(FINEST_COVER_LEVEL):
        if (across + width) * (up + height) <= MAX_OVERFETCH * across * up:
            return level
        if (2 * across / width + 2) * (2 * up / height + 2) > MAX_COVER_CELLS:
            return level
        width, height = width / 2, height / 2
    return FINEST_COVER_LEVEL


def _size(level: int) -> Point:
    return 360.0 / (1 << level), 180.0 / (1 << level)


def _steps(low: float, high: float, size: float, level: int) -> range:
    last = (1 << level) - 1
    return range(min(int(low / size), last), min(int(high / size), last) + 1)


def _spread(bits: _Bits) -> _Bits:
    """Put a zero between every two bits."""
    bits = (bits | bits << 16) & 0x0000FFFF0000FFFF
    bits = (bits | bits << 8) & 0x00FF00FF00FF00FF
    bits = (bits | bits << 4) & 0x0F0F0F0F0F0F0F0F
    bits = (bits | bits << 2) & 0x3333333333333333
    return (bits | bits << 1) & 0x5555555555555555


def _gather(bits: _Bits) -> _Bits:
    """Undo `_spread`, ignoring the bits in between."""
    bits = bits & 0x5555555555555555
    bits = (bits | bits >> 1) & 0x3333333333333333
    bits = (bits | bits >> 2) & 0x0F0F0F0F0F0F0F0F
    bits = (bits | bits >> 4) & 0x00FF00FF00FF00FF
    bits = (bits | bits >> 8) & 0x0000FFFF0000FFFF
    return (bits | bits >> 16) & 0xFFFFFFFF


# For `positions_of`, which is on the path of every query: looking up halves takes fewer passes.
_HALF_LEVEL = FINEST_LEVEL // 2
_SPREAD: Positions = _spread(np.arange(1 << _HALF_LEVEL, dtype=np.int64))
_CORNER, _FINEST_SIZE = np.array([WORLD[:2], _size(FINEST_LEVEL)])[:, :, None]
