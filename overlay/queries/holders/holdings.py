"""The signature tree: for each cell, the other peers that hold it. Only ever a hint. No I/O.

A holder registers a parcel with the owners of all the ground in it, so that a fine query finds
a coarse parcel, and with the owners of its ancestors, so that a coarse query finds fine ones.
Neighbours add everything else that they hold, in summaries.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence, Set
from dataclasses import dataclass
from functools import partial
from itertools import islice

from ....cache.geometry import cells
from ....cache.geometry.cells import Cell
from ....cache.parcels.parcel_index import ParcelIndex
from ....cache.source import Parcel, Want
from ...identity import PeerId
from ...topologies.interface import Chart
from ..routing import owner_of

REGISTER_LEVELS_UP = 8  # any higher, and the root's owner would hear of every parcel
MAX_HOLDINGS_PER_LAYER = 50_000
MIN_HOLDINGS_PER_LAYER = 10_000  # allowed however small the cache
BUDGET_BYTES_PER_HOLDING = 5_000  # about ten times what an entry takes
MAX_HOLDINGS_PER_CELL = 8
SIGNATURE_LEVELS_DOWN = 2  # how much finer the parcels that stand in for a coarse one may be


@dataclass(frozen=True, slots=True, eq=False)
class Entry:
    peer: PeerId
    parcel: Parcel
    registered: bool
    """The holder will withdraw it, even if it stops being a neighbour."""
    serial: int


def registrars(
    chart: Chart, cell: Cell, owner: Callable[[Cell], PeerId] | None = None
) -> list[PeerId]:
    """The peers that should know who holds the cell. `owner` may remember shared ancestors."""
    lineage = islice(cells.lineage(cell), REGISTER_LEVELS_UP + 1)
    found = set(map(owner or partial(owner_of, chart), lineage))
    if cells.has_ground(cell):
        found.update(chart.owners(cells.box_of(cell)))
    return sorted(found)


class Holdings:
    def __init__(self, budget_bytes: int = 0) -> None:
        affordable = max(MIN_HOLDINGS_PER_LAYER, budget_bytes // BUDGET_BYTES_PER_HOLDING)
        self._most = min(MAX_HOLDINGS_PER_LAYER, affordable)
        self._layers = defaultdict[str, ParcelIndex[Entry]](ParcelIndex)
        self.serial = 0
        """Of the latest entry."""

    def __len__(self) -> int:
        return sum(map(len, self._layers.values()))

    def note(
        self, layer: str, peer: PeerId, parcels: Iterable[Parcel], *, registered: bool = True
    ) -> None:
        index = self._layers[layer]
        for parcel in parcels:
            for older in index.at(parcel.cell):
                if older.peer == peer and parcel.description.covers(older.parcel.description):
                    index.remove(older)
            self.serial += 1
            index.add(Entry(peer, parcel, registered, self.serial))
            for surplus in index.at(parcel.cell)[MAX_HOLDINGS_PER_CELL:]:
                index.remove(surplus)
        if len(index) > self._most:
            # Queries come here for this peer's own ground, which is what registrations are about.
            by_worth = sorted(index, key=lambda entry: entry.registered)
            for entry in by_worth[: len(index) - self._most * 9 // 10]:
                index.remove(entry)

    def withdraw(self, layer: str, peer: PeerId, cell: Cell) -> list[Entry]:
        """Remove and return the peer's entries for exactly this cell."""
        index = self._layers[layer]
        entries = [entry for entry in index.at(cell) if entry.peer == peer]
        for entry in entries:
            index.remove(entry)
        return entries

    def restate(self, layer: str, peer: PeerId, cell: Cell, parcels: Iterable[Parcel]) -> None:
        """By a summary, these are all of the peer's parcels of the cell."""
        registered = any(entry.registered for entry in self.withdraw(layer, peer, cell))
        self.note(layer, peer, parcels, registered=registered)

    def forget(self, peer: PeerId, lacking: Want) -> None:
        """The peer turned out not to hold this."""
        index = self._layers[lacking.layer]
        hits, _ = index.resolve(lacking, lambda entry: entry.peer == peer)
        for entry in dict.fromkeys(hit.entry for hit in hits):
            index.remove(entry)

    def purge(self, is_void: Callable[[Entry], bool]) -> list[Entry]:
        """Remove and return such entries of every layer."""
        void = [(index, each) for index in self._layers.values() for each in index if is_void(each)]
        for index, entry in void:
            index.remove(entry)
        return [entry for _, entry in void]

    def above(self, layer: str, cell: Cell) -> Iterator[Entry]:
        """The entries of the cell and its ancestors, finest first."""
        return self._layers[layer].above(cell)

    def helpers(self, want: Want, may_ask: Callable[[PeerId], bool]) -> dict[PeerId, list[Cell]]:
        """Whom to ask for which ground: few peers that between them have all that any has."""
        index = self._layers[want.layer]
        last_write = want.versions and want.versions.required()
        hits, _ = index.resolve(want, lambda entry: may_ask(entry.peer))

        def signature(cell: Cell, like: Parcel, among: Iterable[Entry], depth: int) -> set[PeerId]:
            """The peers that can give all that the parcel gives for the cell."""
            peers = {
                entry.peer
                for entry in among
                if may_ask(entry.peer)
                and entry.parcel.fetched_at >= want.fresh_since
                and not (last_write and entry.parcel.version < last_write(cell))
                and any(map(entry.parcel.description.covers, (like.description, want.description)))
            }
            if depth and cells.has_ground(cell):
                parts = (each for each in cells.children(cell) if cells.meets(each, want.window))
                peers |= _common(signature(c, like, index.at(c), depth - 1) for c in parts)
            return peers

        signatures = [
            (cell, signature(cell, entry.parcel, index.above(cell), SIGNATURE_LEVELS_DOWN))
            for cell, entry in hits
        ]
        return {peer: cells.outermost(share) for peer, share in _greedy_cover(signatures)}


def _common(sets: Iterator[set[PeerId]]) -> set[PeerId]:
    """The intersection, which looks no further once it is empty."""
    common = next(sets, set[PeerId]())
    while common and (other := next(sets, None)) is not None:
        common &= other
    return common


def _greedy_cover(
    signatures: Sequence[tuple[Cell, Set[PeerId]]],
) -> Iterator[tuple[PeerId, list[Cell]]]:
    """Each time, the peer that has most of what is left."""
    while counts := Counter(peer for _, peers in signatures for peer in peers):
        best = max(sorted(counts), key=counts.__getitem__)
        yield best, [cell for cell, peers in signatures if best in peers]
        signatures = [(cell, peers) for cell, peers in signatures if best not in peers]
