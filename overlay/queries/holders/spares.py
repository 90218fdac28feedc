"""Collaborative replacement: which parcels this peer may lose because another keeps them. No I/O.

A peer counts only on a copy that outranks its own, so no two can count on each other. A coarser
parcel outranks a finer one. Among copies of one cell the owner's ranks lowest, since the owner
knows of all the others and can pass queries to them. The rest draw lots, the same at every peer.
A handover turns that round: the former owner counts on the new one, who counts on no equal.
"""

import zlib
from collections.abc import Callable, Iterable

from ....cache.geometry import cells
from ....cache.geometry.cells import Cell
from ....cache.reuse.descriptions import EVERYTHING
from ....cache.source import Parcel, Want
from ...identity import PeerId
from .holdings import Holdings
from .succession import Succession

MAX_VIEWED_CELLS = 128  # the last twenty views or so


class _Area:
    def __init__(self, ground: Iterable[Cell]) -> None:
        self._cells = set(ground)
        self._above = {above for cell in self._cells for above in cells.lineage(cell)}

    def overlaps(self, cell: Cell) -> bool:
        return cell in self._above or not self._cells.isdisjoint(cells.lineage(cell))


class Spares:
    def __init__(
        self,
        me: PeerId,
        holdings: Holdings,
        succession: Succession,
        owner_of: Callable[[Cell], PeerId],
        slack_seconds: float,
    ) -> None:
        """A copy that is older than this peer's by more than the slack is no substitute."""
        self._me = me
        self._holdings = holdings
        self._succession = succession
        self._owner_of = owner_of
        self._slack_seconds = slack_seconds
        self._viewed: dict[tuple[str, Cell], None] = {}
        self._areas: dict[str, _Area] = {}
        """The same by layer, worked out when an eviction needs it."""

    def note_view(self, want: Want) -> None:
        """The user's own area is never spare, or panning about it would need the network."""
        if want.passing:
            return
        for cell in want.cells[:MAX_VIEWED_CELLS]:
            self._viewed.pop((want.layer, cell), None)
            self._viewed[want.layer, cell] = None
        while len(self._viewed) > MAX_VIEWED_CELLS:
            del self._viewed[next(iter(self._viewed))]
        self._areas.clear()

    def is_spare(self, layer: str, parcel: Parcel) -> bool:
        for entry in self._holdings.above(layer, parcel.cell):
            copy = entry.parcel
            if (
                copy.fetched_at >= parcel.fetched_at - self._slack_seconds
                and copy.version >= parcel.version
                and (copy.description == EVERYTHING or copy.description.covers(parcel.description))
                and (copy.cell != parcel.cell or self._yields_to(entry.peer, layer, parcel.cell))
            ):
                return not self._is_viewed(layer, parcel.cell)
        return False

    def _yields_to(self, peer: PeerId, layer: str, cell: Cell) -> bool:
        owner = self._owner_of(cell)
        if owner == self._me:
            return (layer, cell) not in self._succession.inherited
        if owner == peer:
            return (layer, cell) in self._succession.ceded
        return _lot(peer, cell) > _lot(self._me, cell)

    def _is_viewed(self, layer: str, cell: Cell) -> bool:
        if layer not in self._areas:
            self._areas[layer] = _Area(viewed for name, viewed in self._viewed if name == layer)
        return self._areas[layer].overlaps(cell)


def _lot(peer: PeerId, cell: Cell) -> tuple[int, PeerId]:
    return zlib.crc32(f"{cell}{peer}".encode()), peer
