"""Which ground to fetch before anyone asks for it, judged by the misses so far. No I/O.

Misses earn credit and widening spends it, so what is fetched unasked stays in proportion to what
users made the back-end send. Load is as in `cache/crowds.py`.
"""

from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ....cache.geometry import cells
from ....cache.geometry.boxes import Box
from ....cache.geometry.cells import Cell

DISTRICT_LEVEL = 8  # about 100 km: the widest cell, and the ground that one peer decides on
MIN_LEVELS_UP = 2  # one level up is hardly more than the query's own cells
MAX_LEVELS_UP = 5  # a thousand times the ground
MIN_MISSES = 3  # inside a cell; and one for each level that it lies above the query's cells
CREDIT_PER_LOAD = 4.0  # of a miss
REQUEST_LOAD = 500.0  # what a request counts as, at the least
DETOUR_LOAD = 3_000.0  # less is fetched again rather than gone round
MAX_EXPECTED_LOAD = 20_000.0  # of one widening
DENSITY_MISSES = 4  # the latest, which lie nearest to the ground that is still unknown
MAX_MISSES_PER_DISTRICT = 64
MAX_CELLS_PER_DISTRICT = 1_024


def district_of(cell: Cell) -> Cell | None:
    levels_up = cells.level_of(cell) - DISTRICT_LEVEL
    return cell >> 2 * levels_up if levels_up >= MIN_LEVELS_UP else None


class Widening(NamedTuple):
    cell: Cell
    gaps: list[Cell]
    """The parts of it to fetch."""


@dataclass(slots=True)
class _Miss:
    window: Box
    cell: Cell
    """Of the size that the query reads, at its centre."""
    load: float = 0.0
    area: float = 0.0


@dataclass(slots=True)
class District:
    """What has been fetched of one layer in one district, since some time."""

    since: float
    _credit: float = 0.0
    _loads: dict[Cell, float] = field(default_factory=dict[Cell, float])
    """Of cells that do not overlap."""
    _misses: deque[_Miss] = field(default_factory=lambda: deque(maxlen=MAX_MISSES_PER_DISTRICT))
    _barred: set[Cell] = field(default_factory=set[Cell])

    @property
    def is_full(self) -> bool:
        return len(self._loads) + len(self._barred) > MAX_CELLS_PER_DISTRICT

    def note_miss(self, window: Box, loads: Mapping[Cell, float]) -> None:
        """A query had the back-end asked for these cells."""
        new = {cell: load for cell, load in loads.items() if not self._is_fetched(cell)}
        if not new:
            return
        self._record(new)
        # One query may miss at several owners, on several pages, or in growing rings.
        miss = next((each for each in self._misses if _holds_centre(window, each.window)), None)
        if miss is None:
            level = cells.level_of(cells.cover((window,))[0])
            miss = _Miss(window, cells.cover_at(Box(*window.centre, *window.centre), level)[0])
            self._credit += CREDIT_PER_LOAD * REQUEST_LOAD
        else:
            self._misses.remove(miss)
        self._misses.append(miss)
        miss.load += sum(new.values())
        miss.area += _area(new)
        self._credit += CREDIT_PER_LOAD * sum(new.values())

    def note_widened(self, loads: Mapping[Cell, float], cost: float) -> None:
        """`cost` also counts the features that only reach into the cells."""
        self._record(loads)
        self._credit -= REQUEST_LOAD + cost

    def note_failure(self, cell: Cell) -> None:
        """Only smaller cells are tried there from now on."""
        self._barred.update(cells.lineage(cell))
        self._credit -= MAX_EXPECTED_LOAD

    def choose(self, room: float) -> Widening | None:
        """The widest cell around the latest miss that demand justifies and `room` load allows."""
        if not self._misses:
            return None
        affordable = min(self._credit, room, MAX_EXPECTED_LOAD)
        latest = self._misses[-1].cell
        highest = min(cells.level_of(latest) - DISTRICT_LEVEL, MAX_LEVELS_UP)
        for levels_up in range(highest, MIN_LEVELS_UP - 1, -1):
            cell = latest >> 2 * levels_up
            near = [miss for miss in self._misses if _speaks_for(miss, cell)]
            if cell in self._barred or len(near) < max(MIN_MISSES, levels_up):
                continue
            recent = near[-DENSITY_MISSES:]
            density = sum(miss.load for miss in recent) / sum(miss.area for miss in recent)
            gaps = [] if self._is_fetched(cell) else _gaps(cell, self._loads)
            if gaps and REQUEST_LOAD + density * _area(gaps) <= affordable:
                return Widening(cell, gaps)
        return None

    def _is_fetched(self, cell: Cell) -> bool:
        return any(above in self._loads for above in cells.lineage(cell))

    def _record(self, loads: Mapping[Cell, float]) -> None:
        self._loads = {
            cell: load
            for cell, load in self._loads.items()
            if loads.keys().isdisjoint(cells.lineage(cell))
        } | {cell: load for cell, load in loads.items() if not self._is_fetched(cell >> 2)}


def _speaks_for(miss: _Miss, cell: Cell) -> bool:
    """A speck says little about the demand for much wider ground."""
    levels_up = cells.level_of(miss.cell) - cells.level_of(cell)
    return levels_up <= MAX_LEVELS_UP and _is_within(miss.cell, cell)


def _gaps(cell: Cell, fetched: Mapping[Cell, float]) -> list[Cell]:
    """What is left of a cell, in large pieces: light fetched ground is taken along."""
    inside = {each: load for each, load in fetched.items() if _is_within(each, cell)}
    if _area(inside) >= _area([cell]):
        return []
    if sum(inside.values()) < DETOUR_LOAD:
        return [cell]
    return [gap for child in cells.children(cell) for gap in _gaps(child, inside)]


def _is_within(cell: Cell, outer: Cell) -> bool:
    shift = cell.bit_length() - outer.bit_length()
    return shift >= 0 and cell >> shift == outer


def _area(ground: Iterable[Cell]) -> float:
    """As a share of the world, which is exact in floating point."""
    return sum(0.25 ** cells.level_of(cell) for cell in ground)


def _holds_centre(window: Box, other: Box) -> bool:
    return window.covers(Box(*other.centre, *other.centre))
