"""What is pinned, and who keeps what, as far as this peer has heard. No I/O.

Every entry has a version, and the higher wins. So peers may hear of changes in any order, and a
removed pin stays as an empty entry that outranks the copy of a peer that was away.
"""

import hashlib
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from ...cache.geometry import cells
from ...cache.geometry.cells import Cell
from ..identity import PeerId
from .ground import without

MAX_PINS = 32
MAX_MERGED_PINS = 2 * MAX_PINS  # halves of a partition may each have had their fill
MAX_REMOVED_PINS = 1_024
MAX_BLOCKS_PER_PIN = 2_048

Versions = dict[str, int]
"""By a pin's or a peer's id."""


class Block(NamedTuple):
    """Ground that was loaded in one step, and that is kept and copied as a whole."""

    stamp: int
    """Names it, and changes when it is loaded again."""
    layer: str
    cells: tuple[Cell, ...]
    features: int
    size_bytes: int

    @property
    def is_lead(self) -> bool:
        """Clients open a layer with it, so every peer keeps it."""
        return self.cells == (cells.LEAD,)


class Pin(msgspec.Struct, frozen=True, omit_defaults=True):
    id: str
    version: int
    created: int = 0
    """Its first version. Older pins have the first choice of peers."""
    layer: str = ""
    label: str = ""
    copies: int = 0
    """None at all once it has been removed."""
    ground: tuple[Cell, ...] = ()
    blocks: tuple[Block, ...] = ()

    @property
    def unloaded(self) -> list[Cell]:
        return without(self.ground, [cell for block in self.blocks for cell in block.cells])

    def with_block(self, new: Block) -> "Pin":
        """The new block takes its ground from those that had it."""
        kept = [new]
        for old in self.blocks:
            left = tuple(without(old.cells, new.cells))
            if left == old.cells:
                kept.append(old)
            elif left:
                features = max(0, old.features - new.features)
                size_bytes = max(0, old.size_bytes - new.size_bytes)
                kept.append(old._replace(cells=left, features=features, size_bytes=size_bytes))
        kept.sort(key=lambda block: (not block.is_lead, cells.span_of(block.cells[0])))
        return replace(self, version=new.stamp, blocks=tuple(kept))


class Report(msgspec.Struct, frozen=True):
    peer: PeerId
    version: int
    budget_bytes: int
    kept: frozenset[int]
    """The stamps of the blocks that it has whole, and will not evict."""


def pin_id(layer: str, ground: Sequence[Cell]) -> str:
    return hashlib.blake2b(msgspec.msgpack.encode((layer, ground)), digest_size=5).hexdigest()


class Board:
    def __init__(self) -> None:
        self.entries: dict[str, Pin] = {}
        """Removed pins too."""
        self.reports: dict[PeerId, Report] = {}
        self._digest: bytes | None = None

    @property
    def pins(self) -> list[Pin]:
        """Oldest first."""
        standing = (pin for pin in self.entries.values() if pin.copies)
        return sorted(standing, key=lambda pin: (pin.created, pin.id))

    @property
    def versions(self) -> Versions:
        return {key: each.version for key, each in (*self.entries.items(), *self.reports.items())}

    @property
    def digest(self) -> bytes:
        if self._digest is None:
            listed = msgspec.msgpack.encode(sorted(self.versions.items()))
            self._digest = hashlib.blake2b(listed, digest_size=8).digest()
        return self._digest

    def pin(self, key: str) -> Pin | None:
        found = self.entries.get(key)
        return found if found and found.copies else None

    def newer_than(self, versions: Mapping[str, int]) -> tuple[list[Pin], list[Report]]:
        return (
            [each for each in self.entries.values() if each.version > versions.get(each.id, 0)],
            [each for each in self.reports.values() if each.version > versions.get(each.peer, 0)],
        )

    def learn_pins(self, pins: Iterable[Pin]) -> bool:
        """Whether any was news."""
        entries = dict(self.entries)
        for pin in pins:
            if pin.id not in entries or pin.version > entries[pin.id].version:
                entries[pin.id] = pin
        newest = sorted(entries.values(), key=lambda pin: (-pin.version, pin.id))
        standing = [pin for pin in newest if pin.copies][:MAX_MERGED_PINS]
        removed = [pin for pin in newest if not pin.copies][:MAX_REMOVED_PINS]
        before, self.entries = self.entries, {pin.id: pin for pin in standing + removed}
        self._digest = None
        return self.entries != before

    def learn_reports(self, reports: Iterable[Report], living: Container[PeerId]) -> bool:
        """Whether anything changed. The reports of peers that have gone are dropped."""
        before = self.reports
        self.reports = {peer: report for peer, report in before.items() if peer in living}
        for report in reports:
            known = self.reports.get(report.peer)
            if report.peer in living and (known is None or report.version > known.version):
                self.reports[report.peer] = report
        if changed := self.reports != before:
            self._digest = None
        return changed
