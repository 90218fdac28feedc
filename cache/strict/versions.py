"""What a strict read knows of the back-end's edits."""

from collections.abc import Callable, Iterable

import msgspec

from ..geometry import cells
from ..geometry.cells import Cell


class Versions(msgspec.Struct, frozen=True, array_like=True):
    """Writes are numbered in the order in which they were committed."""

    changed: tuple[tuple[Cell, int], ...]
    """For cells of any level that touch the wanted ground, the last write to a feature there."""

    @property
    def current(self) -> int:
        """A fetch that begins now sees at least this write."""
        return max((version for _, version in self.changed), default=0)

    def required(self) -> Callable[[Cell], int]:
        """For each cell, the last write that a parcel must have seen to answer for it."""
        at: dict[Cell, int] = {}
        within: dict[Cell, int] = {}
        for cell, version in self.changed:
            at[cell] = max(version, at.get(cell, 0))
            for above in cells.lineage(cell):
                within[above] = max(version, within.get(above, 0))

        def last_write(cell: Cell) -> int:
            if cell == cells.LEAD:
                return within.get(cells.ROOT, 0)
            if cell == cells.UNPLACED:
                return at.get(cells.ROOT, 0)
            return max(within.get(cell, 0), *(at.get(above, 0) for above in cells.lineage(cell)))

        return last_write

    def on(self, ground: Iterable[Cell]) -> "Versions":
        """Those of the cells that lie in the ground or hold some of it."""
        given = set(ground)
        around = {above for cell in given for above in cells.lineage(cell)}
        return Versions(
            tuple(
                (cell, version)
                for cell, version in self.changed
                if cell in around or not given.isdisjoint(cells.lineage(cell))
            )
        )

    def include(self, other: "Versions") -> bool:
        """Whether parcels that meet these versions also meet the others."""
        at = dict(self.changed)
        return all(
            any(at.get(above, 0) >= version for above in cells.lineage(cell))
            for cell, version in other.changed
        )

    def coarsened(self, most: int) -> "Versions":
        """At most so many, which include these. The latest stay exact: few parcels have them."""
        if len(self.changed) <= most:
            return self
        latest_first = sorted(self.changed, key=lambda pair: -pair[1])
        exact, older = dict(latest_first[: most // 2]), latest_first[most // 2 :]
        level = max(cells.level_of(cell) for cell, _ in older)
        while len(exact) + len(older) > most:
            level -= 1
            lifted: dict[Cell, int] = {}
            for cell, version in older:
                lifted.setdefault(cell >> 2 if cells.level_of(cell) > level else cell, version)
            older = list(lifted.items())
        return Versions(tuple((dict(older) | exact).items()))
