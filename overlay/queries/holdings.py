"""Which other peers hold which parcels. Only ever a hint. No I/O.

A holder registers a parcel with the owners of all the ground in it, so that a fine query finds
a coarse parcel, and with the owners of its ancestors, so that a coarse query finds fine ones.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import islice
from typing import NamedTuple

from ...cache import cells
from ...cache.cells import Cell
from ...cache.parcel_index import ParcelIndex
from ...cache.source import Parcel, Want
from ..identity import PeerId
from ..topologies.interface import Chart
from .routing import owner_of

REGISTER_LEVELS_UP = 8  # any higher, and the root's owner would hear of every parcel
MAX_HOLDINGS_PER_LAYER = 50_000
MAX_HOLDINGS_PER_CELL = 8


class _Holding(NamedTuple):
    peer: PeerId
    parcel: Parcel


def registrars(chart: Chart, cell: Cell) -> list[PeerId]:
    """The peers that should know who holds the cell."""
    found = {owner_of(chart, each) for each in islice(cells.lineage(cell), REGISTER_LEVELS_UP + 1)}
    if cells.has_ground(cell):
        found.update(chart.owners(cells.box_of(cell)))
    return sorted(found)


class Holdings:
    def __init__(self) -> None:
        self._layers = defaultdict[str, ParcelIndex[_Holding]](ParcelIndex)

    def note(self, layer: str, peer: PeerId, parcels: Iterable[Parcel]) -> None:
        index = self._layers[layer]
        for parcel in parcels:
            for older in index.at(parcel.cell):
                if older.peer == peer and parcel.description.covers(older.parcel.description):
                    index.remove(older)
            index.add(_Holding(peer, parcel))
            for surplus in index.at(parcel.cell)[MAX_HOLDINGS_PER_CELL:]:
                index.remove(surplus)
        if len(index) > MAX_HOLDINGS_PER_LAYER:
            for oldest in list(islice(index, len(index) - MAX_HOLDINGS_PER_LAYER * 9 // 10)):
                index.remove(oldest)

    def forget(self, peer: PeerId, lacking: Want) -> None:
        """The peer turned out not to hold this."""
        index = self._layers[lacking.layer]
        hits, _ = index.resolve(lacking, lambda holding: holding.peer == peer)
        for holding in dict.fromkeys(hit.entry for hit in hits):
            index.remove(holding)

    def helpers(self, want: Want, may_ask: Callable[[PeerId], bool]) -> dict[PeerId, list[Cell]]:
        """Whom to ask for which ground."""
        hits, _ = self._layers[want.layer].resolve(want, lambda holding: may_ask(holding.peer))
        shares: dict[PeerId, list[Cell]] = {}
        for cell, holding in hits:
            shares.setdefault(holding.peer, []).append(cell)
        return {peer: cells.outermost(share) for peer, share in shares.items()}
