"""The chart of a CAN: who owns what, given claims that may overlap and leave gaps.

The edges of all claims cut the world into a grid of uneven *tiles*. Claims are painted on it,
the strongest last, and everything else is read off the grid. No coordinate is ever computed,
only compared, so there is no rounding for peers to disagree about.
"""

import copy
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from ...cache.geometry.boxes import WORLD, Box, Point
from ..identity import PeerId
from .interface import Placement, Zone

ADOPTED_EPOCH = 0  # weaker than any grant, in case the peer thought dead comes back
_UNCLAIMED = -1
_FEW_TILES = 256  # up to here a Python set is quicker than numpy

Grid = NDArray[np.int32]


class _Block(NamedTuple):
    """A rectangle of tiles; the ends are exclusive."""

    column: int
    row: int
    end_column: int
    end_row: int

    @property
    def tiles(self) -> tuple[slice, slice]:
        return slice(self.column, self.end_column), slice(self.row, self.end_row)

    def steps_to(self, column: int, row: int) -> int:
        across = max(self.column - column, column + 1 - self.end_column, 0)
        return across + max(self.row - row, row + 1 - self.end_row, 0)


class ZoneChart:
    """A zone holds its west and south edges; the world's other two go to the zones along them."""

    def __init__(self, placements: Mapping[PeerId, Placement]) -> None:
        self._placements = dict(placements)
        self._ids = sorted(placements)
        self._numbers = {peer: number for number, peer in enumerate(self._ids)}
        claims = [
            (zone.epoch, number, box)
            for number, peer in enumerate(self._ids)
            for zone in placements[peer].zones
            if has_area(box := zone.box.within(WORLD))
        ]
        claims.sort(key=lambda claim: (claim[0], -claim[1]))
        boxes = [WORLD, *(box for _, _, box in claims)]
        self._xs = sorted({x for box in boxes for x in (box.west, box.east)})
        self._ys = sorted({y for box in boxes for y in (box.south, box.north)})
        self._grid: Grid = np.full((len(self._xs) - 1, len(self._ys) - 1), _UNCLAIMED, np.int32)
        for _, number, box in claims:
            self._grid[self._block_of(box).tiles] = number
        self._adopted: dict[PeerId, list[Box]] = {}
        self._blocks: dict[PeerId, list[_Block]] = {}
        self._grounds: dict[PeerId, shapely.Geometry] = {}
        self._fill_gaps()
        self._links = {
            self._ids[number]: tuple(self._ids[other] for other in others)
            for number, others in _adjoining(self._grid).items()
        }
        self.peers: Sequence[PeerId] = tuple(sorted(self._links)) or (self.owner(WORLD.centre),)

    def restated(self, placements: Mapping[PeerId, Placement]) -> "ZoneChart | None":
        """The chart of these placements, if it can share this one's drawing. Most can."""
        known = self._placements
        if self._adopted or placements.keys() != known.keys():
            return None
        if any(each.zones != known[peer].zones for peer, each in placements.items()):
            return None
        chart = copy.copy(self)
        chart._placements = dict(placements)
        return chart

    def owner(self, point: Point) -> PeerId:
        return self._ids[self._grid.item(self._tile_at(*point))]

    def owners(self, box: Box) -> Sequence[PeerId]:
        column, row = self._tile_at(box.west, box.south)
        last_column, last_row = self._tile_at(box.east, box.north)
        tiles = self._grid[column : last_column + 1, row : last_row + 1].ravel()
        numbers: list[int] = (
            sorted(set(tiles.tolist()))
            if tiles.size <= _FEW_TILES
            else np.flatnonzero(np.bincount(tiles)).tolist()
        )
        return [self._ids[number] for number in numbers]

    def neighbours(self, peer: PeerId) -> Sequence[PeerId]:
        return self._links.get(peer, ())

    def next_hop(self, peer: PeerId, point: Point) -> PeerId:
        # Distance is counted in tiles. In degrees, all the zones round a corner are equally near
        # to it; in tiles, some neighbour is always strictly nearer.
        owner = self.owner(point)
        if peer == owner:
            return owner
        tile = self._tile_at(*point)
        return min(
            self.neighbours(peer),
            key=lambda other: min(block.steps_to(*tile) for block in self._blocks_of(other)),
            default=owner,
        )

    def focus(self, peer: PeerId) -> Point | None:
        published = self._placements.get(peer, Placement()).focus
        if published is not None and self.owner(published) == peer:
            return published
        boxes = [self._box_of(block) for block in self._blocks_of(peer)]
        return max(boxes, key=lambda box: box.area).centre if boxes else None

    def ground(self, peer: PeerId) -> shapely.Geometry:
        if peer not in self._grounds:
            shapes = [self._box_of(block).shape() for block in self._blocks_of(peer)]
            self._grounds[peer] = shapes[0] if len(shapes) == 1 else shapely.union_all(shapes)
        return self._grounds[peer]

    def adopted(self, peer: PeerId) -> Sequence[Box]:
        """The part of the peer's ground that nobody claims."""
        return self._adopted.get(peer, ())

    def zones(self, peer: PeerId) -> list[Zone]:
        """The peer's ground as few disjoint zones, each as strong as the claims that it rests on.

        The ground is sliced by columns or by rows, whichever gives fewer boxes, and then whichever
        leaves more claims as they are. Once those boxes are claimed, they are chosen again.
        """
        if not self._blocks_of(peer):
            return []
        claims = self._placements[peer].zones
        blocks = self._blocks_of(peer)
        if len(blocks) == 1:
            return [_zone(self._box_of(blocks[0]), claims)]
        mine = self._grid == self._numbers[peer]
        by_row = [
            _Block(row, column, end_row, end_column)
            for column, row, end_column, end_row in _blocks_in(mine.T)
        ]
        boxes = min(
            (sorted(map(self._box_of, slices)) for slices in (blocks, by_row)),
            key=lambda boxes: (len(boxes), sum(claim.box not in boxes for claim in claims)),
        )
        return [_zone(box, claims) for box in boxes]

    def _fill_gaps(self) -> None:
        """Give each connected gap, whole, to the adjoining peer with the lowest indicator.

        Gaps do not touch, so a peer that goes on to claim one has no effect on the others.
        """
        gaps = {-1 - n: block for n, block in enumerate(_blocks_in(self._grid == _UNCLAIMED))}
        if not gaps:
            return
        for label, block in gaps.items():
            self._grid[block.tiles] = label
        adjoining = _adjoining(self._grid)
        while gaps:
            connected = [gaps.popitem()]
            rim: set[int] = set()
            for label, _ in connected:
                others = adjoining.get(label, ())
                rim.update(other for other in others if other >= 0)
                connected += [(other, gaps.pop(other)) for other in others if other in gaps]
            heir = min(
                [self._ids[number] for number in sorted(rim)] or self._ids,
                key=lambda peer: self._placements[peer].indicator,
            )
            for _, block in connected:
                self._grid[block.tiles] = self._numbers[heir]
                self._adopted.setdefault(heir, []).append(self._box_of(block))

    def _blocks_of(self, peer: PeerId) -> list[_Block]:
        if peer not in self._numbers:
            return []
        if peer not in self._blocks:
            self._blocks[peer] = self._find_blocks(peer)
        return self._blocks[peer]

    def _find_blocks(self, peer: PeerId) -> list[_Block]:
        number, claims = self._numbers[peer], self._placements[peer].zones
        if len(claims) == 1 and peer not in self._adopted:
            box = claims[0].box.within(WORLD)
            if has_area(box) and (self._grid[(block := self._block_of(box)).tiles] == number).all():
                return [block]  # The usual case needs no search of the grid.
        return _blocks_in(self._grid == number)

    def _tile_at(self, x: float, y: float) -> tuple[int, int]:
        # Leaving the outer edges out of the search puts what lies on or past them in the rim.
        xs, ys = self._xs, self._ys
        return bisect_right(xs, x, 1, len(xs) - 1) - 1, bisect_right(ys, y, 1, len(ys) - 1) - 1

    def _block_of(self, box: Box) -> _Block:
        ends = bisect_right(self._xs, box.east) - 1, bisect_right(self._ys, box.north) - 1
        return _Block(*self._tile_at(box.west, box.south), *ends)

    def _box_of(self, block: _Block) -> Box:
        xs, ys = self._xs, self._ys
        return Box(xs[block.column], ys[block.row], xs[block.end_column], ys[block.end_row])


def has_area(box: Box) -> bool:
    return box.west < box.east and box.south < box.north


def holds(box: Box, x: float, y: float) -> bool:
    return (box.west <= x < box.east or x == box.east == WORLD.east) and (
        box.south <= y < box.north or y == box.north == WORLD.north
    )


def next_epoch(placements: Mapping[PeerId, Placement]) -> int:
    epochs = (zone.epoch for placement in placements.values() for zone in placement.zones)
    return 1 + max(epochs, default=ADOPTED_EPOCH)


def _zone(box: Box, claims: Sequence[Zone]) -> Zone:
    epochs = (claim.epoch for claim in claims if has_area(claim.box.within(box)))
    return Zone(box, max(epochs, default=ADOPTED_EPOCH))


def _blocks_in(mask: NDArray[np.bool_]) -> list[_Block]:
    """Cover the marked tiles: each column's unbroken runs, joined with equal runs beside them."""
    changes: list[int] = np.flatnonzero((mask[1:] != mask[:-1]).any(axis=1)).tolist()
    blocks: list[_Block] = []
    began: dict[tuple[int, int], int] = {}
    for column in (0, *(change + 1 for change in changes)):
        edges: list[int] = np.flatnonzero(
            np.diff(mask[column], prepend=False, append=False)
        ).tolist()
        runs = {run: began.pop(run, column) for run in zip(edges[::2], edges[1::2], strict=True)}
        blocks += [_Block(first, row, column, end) for (row, end), first in began.items()]
        began = runs
    return blocks + [_Block(first, row, len(mask), end) for (row, end), first in began.items()]


def _adjoining(grid: Grid) -> dict[int, list[int]]:
    """For each label, the others that share an edge with it, sorted. A corner is not enough."""
    found: defaultdict[int, set[int]] = defaultdict(set)
    for before, after in ((grid[:-1], grid[1:]), (grid.T[:-1], grid.T[1:])):
        border = before != after
        # A border runs along many tiles; its first is enough.
        border[:, 1:] &= (before[:, 1:] != before[:, :-1]) | (after[:, 1:] != after[:, :-1])
        for one, other in zip(before[border].tolist(), after[border].tolist(), strict=True):
            found[one].add(other)
            found[other].add(one)
    return {label: sorted(others) for label, others in found.items()}
