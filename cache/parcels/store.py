"""A peer's parcels of all layers, within a budget of bytes. No I/O."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate

import numpy as np

from ..crowds import Crowded
from ..errors import RequestError
from ..features import Features, key_of
from ..geometry import cells
from ..geometry.boxes import Box, Point
from ..geometry.cells import Cell
from ..source import Bundle, Origin, Parcel, Want
from .cutting import members
from .eviction import REPLACEMENTS, Attention
from .shelf import PARCEL_OVERHEAD_BYTES, Held, Shelf
from .table import FEATURE_OVERHEAD_BYTES

EVICT_DOWN_TO = 0.95  # of the budget, so that ranking the parcels is rare
PASSING_SHARE = 0.25  # of the budget: the most that a large download takes from parcels in use
SMALL_SHARE = 1 / 16  # of the budget: what a copy may take from any other parcels
MAX_JUDGED_PARCELS = 10_000  # at a time, for whether another peer keeps them
KILOMETRES_PER_DEGREE = 111.2

Judge = Callable[[str, Parcel], bool]
Watcher = Callable[[str, Sequence[Parcel]], None]


@dataclass(frozen=True, slots=True)
class StoreStats:
    parcels: int
    features: int
    size_bytes: int
    budget_bytes: int
    evicted_parcels: int


class Store:
    def __init__(self, budget_bytes: int, replacement: str = "lru") -> None:
        if replacement not in REPLACEMENTS:
            raise RequestError(
                f"There is no replacement {replacement!r}; use one of: {', '.join(REPLACEMENTS)}."
            )
        self.budget_bytes = budget_bytes
        self.merge_seconds = math.inf
        """Parcels whose ages differ by no more may become one, as old as the older."""
        self.attention = Attention()
        self._expendability = REPLACEMENTS[replacement]
        self._shelves: dict[str, Shelf] = {}
        self._watchers: list[Watcher] = []
        self._drop_watchers: list[Callable[[str, Parcel], None]] = []
        self.is_pinned: Judge = lambda layer, parcel: False
        """Such a parcel is evicted only if the pinned alone exceed the budget."""
        self.is_spare: Judge = lambda layer, parcel: False
        """Another peer will keep a copy, so such a parcel goes before those that are the last."""
        self._uses = 0
        self._evicted = 0
        self._density: float | None = None

    @property
    def size_bytes(self) -> int:
        return sum(shelf.size_bytes for shelf in self._shelves.values())

    def watch(self, watcher: Watcher) -> None:
        """Call `watcher` with the layer and the parcels whenever some are added."""
        self._watchers.append(watcher)

    def watch_drops(self, watcher: Callable[[str, Parcel], None]) -> None:
        """Call `watcher` for each parcel that is evicted, replaced or invalidated.

        It is called in the middle of a change, and must not use the store.
        """
        self._drop_watchers.append(watcher)

    def probe(self, want: Want) -> tuple[list[Bundle], list[Want]]:
        """What is held of the want, and the remainder. May raise `Crowded`."""
        if want.looking_at is not None:
            self.attention.look_at(want.looking_at)
        shelf = self._shelves.get(want.layer)
        if shelf is None:
            return [], [want] if want.cells else []
        self._uses += 1
        return shelf.probe(want, self._uses)

    def density_before(self, want: Want) -> float:
        """Load per position of the Z curve, just before the want's cells; 0 if unknown."""
        shelf = self._shelves.get(want.layer)
        return shelf.density_before(want) if shelf else 0.0

    def find(self, layer: str, feature_id: str) -> Features:
        found = self.with_keys(layer, [key_of(feature_id)])
        return found.where(~found.patched)

    def with_keys(self, layer: str, keys: Sequence[int]) -> Features:
        """Those that are held, in that order, with whichever columns they have."""
        if layer not in self._shelves:
            return Features.empty()
        table = self._shelves[layer].table
        return table.take(table.find(np.array(keys, dtype=np.uint64))[1])

    def keep(self, layer: str, bundle: Bundle, *, passing: bool = False) -> None:
        """Add the bundle's parcels, and evict others if need be."""
        shelf = self._shelf(layer)
        features = bundle.features
        pieces = [
            (piece, chosen)
            for parcel in bundle.parcels
            for piece, chosen in members(features, parcel)
            if not shelf.has(piece)
            and not shelf.voids.reject(piece, features, chosen)
            and self._fits(len(chosen), int(features.sizes[chosen].sum()))
        ]
        if not pieces:
            return
        self._uses += 1
        self._density = None
        added = shelf.add(features, pieces, self._uses, self.merge_seconds, passing)
        if self.size_bytes > self.budget_bytes:
            self._evict(PASSING_SHARE * self.budget_bytes if passing else 0)
        for watcher in self._watchers:
            watcher(layer, [parcel for parcel in added if shelf.has(parcel)])

    def keep_all(self, want: Want, bundles: Iterable[Bundle]) -> None:
        """Add what came for a want."""
        for bundle in bundles:
            self.keep(want.layer, bundle, passing=want.passing)

    def has_room(self, bundles: Sequence[Bundle]) -> bool:
        """Whether keeping the bundles would push out little or nothing."""
        size = sum(
            self._charge(len(each.features), int(each.features.sizes.sum())) for each in bundles
        )
        return size <= max(SMALL_SHARE * self.budget_bytes, self.budget_bytes - self.size_bytes)

    def invalidate(self, layer: str, box: Box, before: float) -> None:
        """Drop what was fetched up to that time and may have changed, and never take it back."""
        shelf = self._shelf(layer)
        shelf.invalidate(box, before)
        shelf.shrink()
        self._density = None

    def last_invalidation(self, layer: str) -> float:
        return self._shelves[layer].voids.latest if layer in self._shelves else -math.inf

    def parcels_at(self, layer: str, cell: Cell) -> list[Parcel]:
        return [held.parcel for held in self._shelf(layer).index.at(cell)]

    def bundles_at(self, layer: str, cell: Cell) -> list[Bundle]:
        """The parcels of exactly this cell, one to a bundle. It does not count as a use."""
        shelf = self._shelf(layer)
        return [
            Bundle(shelf.table.take(held.slots), (held.parcel,), Origin.LOCAL)
            for held in shelf.index.at(cell)
        ]

    def remember_crowd(self, want: Want, crowd: Crowded) -> None:
        self._shelf(want.layer).remember(want.description, crowd)

    def parcels(self) -> dict[str, list[Parcel]]:
        """Everything held, by layer."""
        return {
            layer: [held.parcel for held in shelf.index] for layer, shelf in self._shelves.items()
        }

    def cells_of(self, layer: str) -> list[Cell]:
        """One for each parcel held."""
        shelf = self._shelves.get(layer)
        return [held.parcel.cell for held in shelf.index] if shelf else []

    def density(self) -> float:
        """Cached features per square kilometre of cached ground that has any."""
        if self._density is None:
            ground = [
                held.parcel.cell
                for shelf in self._shelves.values()
                for held in shelf.index
                if len(held.slots) and cells.has_ground(held.parcel.cell)
            ]
            area = _square_kilometres(ground)
            self._density = self.stats().features / area if area else 0.0
        return self._density

    def spread(self, count: int) -> list[Point]:
        """Centres of cached cells, each as often as its part of the features deserves."""
        held = sorted(
            (held.parcel.cell, len(held.slots))
            for shelf in self._shelves.values()
            for held in shelf.index
            if len(held.slots) and cells.has_ground(held.parcel.cell)
        )
        if not held:
            return []
        ends = list(accumulate(features for _, features in held))
        marks = ((step + 0.5) * ends[-1] / count for step in range(count))
        return [cells.centre_of(held[bisect_left(ends, mark)][0]) for mark in marks]

    def stats(self) -> StoreStats:
        shelves = self._shelves.values()
        return StoreStats(
            parcels=sum(len(shelf.index) for shelf in shelves),
            features=sum(len(shelf.table) for shelf in shelves),
            size_bytes=self.size_bytes,
            budget_bytes=self.budget_bytes,
            evicted_parcels=self._evicted,
        )

    def _shelf(self, layer: str) -> Shelf:
        if layer not in self._shelves:
            self._shelves[layer] = Shelf(
                partial(self._tell_of_drop, layer), lambda parcel: self.is_pinned(layer, parcel)
            )
        return self._shelves[layer]

    def _tell_of_drop(self, layer: str, parcel: Parcel) -> None:
        for watcher in self._drop_watchers:
            watcher(layer, parcel)

    def _fits(self, count: int, content_bytes: int) -> bool:
        """A parcel that could not stay must not push the others out on its way."""
        return self._charge(count, content_bytes) <= self.budget_bytes * EVICT_DOWN_TO

    def _charge(self, count: int, content_bytes: int) -> int:
        return PARCEL_OVERHEAD_BYTES + content_bytes + count * (FEATURE_OVERHEAD_BYTES + 4)

    def _in_order_of_eviction(self, spared_bytes: float) -> Iterator[tuple[str, Held]]:
        """What only passed through goes first, except the latest, which may not have been read."""
        passed, used, pinned = (list[tuple[str, Held]]() for _ in range(3))
        everything = [
            (layer, held) for layer, shelf in self._shelves.items() for held in shelf.index
        ]
        for pair in sorted(everything, key=lambda pair: pair[1].last_use):
            layer, held = pair
            group = passed if held.passing else used
            (pinned if self.is_pinned(layer, held.parcel) else group).append(pair)
        cut = len(passed)
        while cut and (spared_bytes := spared_bytes - passed[cut - 1][1].feature_bytes) > 0:
            cut -= 1
        yield from passed[:cut]
        boxes = cells.boxes_of([held.parcel.cell for _, held in used])
        scores = self._expendability(boxes, self.attention)
        order: list[int] = np.argsort(-scores, kind="stable").tolist()
        for start in range(0, len(used), MAX_JUDGED_PARCELS):
            some = (used[at] for at in order[start : start + MAX_JUDGED_PARCELS])
            yield from sorted(some, key=lambda pair: not self.is_spare(pair[0], pair[1].parcel))
        yield from passed[cut:] + pinned

    def _evict(self, spared_bytes: float) -> None:
        candidates = self._in_order_of_eviction(spared_bytes)
        # Parcels share features, so a round may free less than it reckons with.
        while (excess := self.size_bytes - self.budget_bytes * EVICT_DOWN_TO) > 0:
            leaving: dict[str, list[Held]] = {}
            for layer, held in candidates:
                leaving.setdefault(layer, []).append(held)
                if (excess := excess - self._charge(len(held.slots), held.content_bytes)) <= 0:
                    break
            if not leaving:
                break
            for layer, some in leaving.items():
                self._shelves[layer].drop(*some)
                self._evicted += len(some)
        for shelf in self._shelves.values():
            shelf.shrink()


def _square_kilometres(ground: Sequence[Cell]) -> float:
    west, south, east, north = cells.boxes_of(ground).T
    areas = (east - west) * (north - south) * np.cos(np.radians((south + north) / 2))
    return float(areas.sum()) * KILOMETRES_PER_DEGREE**2
