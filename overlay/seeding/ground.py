"""From an area to cells, and from cells to batches. No I/O."""

import math
from collections.abc import Sequence
from itertools import compress

import shapely

from ...cache.crowds import Crowded
from ...cache.geometry import cells
from ...cache.geometry.boxes import Box
from ...cache.geometry.cells import Cell
from ...cache.geometry.rectangles import few_rectangles
from ...cache.source import PARCEL_MARGIN_DEGREES

MAX_AREA_CELLS = 2_048
MAX_OVERFETCH = 1.25  # the cells' area over the shape's
EDGE_DEGREES = 100 * PARCEL_MARGIN_DEGREES
"""A box at the area's very edge needs the cells that it only just touches."""
MAX_BATCH_CELLS = 128  # more may be fetched as their bounding box
BATCH_FILL = 0.75  # of the load allowed, since a crowd's marks are only a sample


def cells_over(shape: shapely.Geometry) -> list[Cell]:
    """Cells that hold the shape and little else: coarse inside it, fine along its rim."""
    shapely.prepare(shape)  # pyright: ignore[reportUnknownMemberType]
    enough = MAX_OVERFETCH * shapely.area(shape)  # pyright: ignore[reportUnknownMemberType]
    inner: list[Cell] = []
    rim = _touching(shape, [cells.ROOT])
    for _ in range(cells.FINEST_COVER_LEVEL):
        if area_of([*inner, *rim]) <= enough:
            break
        finer = _touching(shape, [child for cell in rim for child in cells.children(cell)])
        if len(inner) + len(finer) > MAX_AREA_CELLS:
            break
        covered = {cell for cell in finer if shapely.covers(shape, cells.box_of(cell).shape())}
        inner += covered
        rim = [cell for cell in finer if cell not in covered]
    return _united([*inner, *rim])


def area_of(ground: Sequence[Cell]) -> float:
    """In square degrees."""
    return math.fsum(cells.box_of(cell).area for cell in ground)


def span_of(ground: Sequence[Cell]) -> tuple[int, int]:
    """From the first position of some cells, which are in order, to the one after their last."""
    return cells.span_of(ground[0])[0], cells.span_of(ground[-1])[1]


def without(ground: Sequence[Cell], taken: Sequence[Cell]) -> list[Cell]:
    gone = set(taken)
    around = {above for cell in taken for above in cells.lineage(cell >> 2)}

    def left_of(cell: Cell) -> list[Cell]:
        if not gone.isdisjoint(cells.lineage(cell)):
            return []
        if cell in around:
            return [piece for child in cells.children(cell) for piece in left_of(child)]
        return [cell]

    return [piece for cell in ground for piece in left_of(cell)]


def is_divisible(batch: Sequence[Cell]) -> bool:
    return len(batch) > 1 or (
        cells.has_ground(batch[0]) and cells.level_of(batch[0]) < cells.FINEST_LEVEL
    )


def first_part(batch: Sequence[Cell], crowd: Crowded) -> list[Cell]:
    """The start of a divisible batch, never all of it, that the crowd says is light enough."""
    allowed, load = BATCH_FILL * crowd.most, 0.0
    part: list[Cell] = []
    waiting = list(reversed(batch if len(batch) > 1 else cells.children(batch[0])))
    while waiting:
        cell = waiting.pop()
        here = crowd.load_in([cell])
        if load + here <= allowed:
            part.append(cell)
            load += here
        elif load >= allowed / 2:
            return part
        elif is_divisible([cell]):
            waiting += reversed(cells.children(cell))
        else:
            return part or [cell]
    return part[: len(part) // 2]


def in_rectangles(ground: Sequence[Cell]) -> list[tuple[Box, list[Cell]]]:
    """A few rectangles round the cells, each with those that it is the first to hold."""
    coarse = list(ground)
    while len(coarse) > MAX_BATCH_CELLS:
        finest = cells.level_of(max(coarse))
        coarse = cells.outermost(c >> 2 if cells.level_of(c) == finest else c for c in coarse)
    rectangles = few_rectangles(coarse, 1)
    groups: dict[Box, list[Cell]] = {}
    waiting = list(ground)
    while waiting:
        box = cells.box_of(cell := waiting.pop())
        if around := [each for each in rectangles if each.meets(box) and box.within(each) == box]:
            groups.setdefault(around[0], []).append(cell)
        else:
            waiting += cells.children(cell)  # It lies across a seam.
    return list(groups.items())


def _touching(shape: shapely.Geometry, candidates: Sequence[Cell]) -> list[Cell]:
    boxes = [cells.box_of(cell).padded(EDGE_DEGREES).shape() for cell in candidates]
    return list(compress(candidates, shapely.intersects(shape, boxes)))


def _united(ground: Sequence[Cell]) -> list[Cell]:
    """In order, with every four siblings as their parent."""
    united: list[Cell] = []
    for cell in cells.in_order(ground):
        united.append(cell)
        while united[-4:] == list(cells.children(united[-1] >> 2)):
            united[-4:] = [united[-1] >> 2]
    return united
