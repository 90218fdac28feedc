"""What a strict read knows of the back-end's edits."""

from collections.abc import Callable

import msgspec

from . import cells
from .cells import Cell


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
            if not cells.has_ground(cell):
                return self.current
            return max(within.get(cell, 0), *(at.get(above, 0) for above in cells.lineage(cell)))

        return last_write
