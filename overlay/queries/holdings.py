"""Which other peers hold which parcels. Only ever a hint. No I/O.

A holder registers a parcel with the owners of all the ground in it, so that a fine query finds
a coarse parcel, and with the owners of its ancestors, so that a coarse query finds fine ones.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import islice

from ...cache import cells
from ...cache.cell_index import CellIndex
from ...cache.cells import Cell
from ...cache.source import Parcel, Want
from ..identity import PeerId
from ..topologies.interface import Chart
from .routing import owner_of

REGISTER_LEVELS_UP = 8  # any higher, and the root's owner would hear of every parcel
MAX_CELLS_PER_LAYER = 50_000
MAX_HOLDERS_PER_CELL = 4

_Holders = dict[PeerId, float]
"""When each holder's copy was fetched."""


def registrars(chart: Chart, cell: Cell) -> list[PeerId]:
    """The peers that should know who holds the cell."""
    found = {owner_of(chart, each) for each in islice(cells.lineage(cell), REGISTER_LEVELS_UP + 1)}
    if cells.has_ground(cell):
        found.update(chart.owners(cells.box_of(cell)))
    return sorted(found)


class Holdings:
    def __init__(self) -> None:
        self._layers = defaultdict[str, CellIndex[_Holders]](CellIndex)

    def note(self, layer: str, peer: PeerId, parcels: Iterable[Parcel]) -> None:
        index = self._layers[layer]
        for parcel in parcels:
            holders = index.get(parcel.cell) or {}
            holders.pop(peer, None)
            holders[peer] = parcel.fetched_at
            if len(holders) > MAX_HOLDERS_PER_CELL:
                del holders[next(iter(holders))]
            index.put(parcel.cell, holders)
        while len(index) > MAX_CELLS_PER_LAYER:
            index.remove(next(iter(index)))

    def forget(self, layer: str, peer: PeerId, lacking: Iterable[Cell]) -> None:
        """The peer turned out not to hold this ground."""
        index = self._layers[layer]
        for cell in lacking:
            for holders in index.within(cell):
                holders.pop(peer, None)

    def helpers(
        self, want: Want, may_ask: Callable[[PeerId], bool]
    ) -> tuple[dict[PeerId, list[Cell]], list[Cell]]:
        """Whom to ask for which ground, and the ground that nobody is known to hold."""

        def able(holders: _Holders) -> list[PeerId]:
            return [
                peer for peer, at in holders.items() if at >= want.fresh_since and may_ask(peer)
            ]

        hits, remainder = self._layers[want.layer].resolve(
            want.cells, want.window, lambda holders: bool(able(holders))
        )
        shares: dict[PeerId, list[Cell]] = {}
        for cell, holders in hits:
            candidates = able(holders)
            chosen = next((peer for peer in candidates if peer in shares), candidates[-1])
            shares.setdefault(chosen, []).append(cell)
        return shares, remainder
