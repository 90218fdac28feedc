"""One layer's parcels."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import compress, islice

import numpy as np

from ..crowds import Crowded, crowd_at, loads_of
from ..features import Features, Indices, envelopes_meet, points_inside
from ..filters.screening import Texts
from ..geometry import cells
from ..geometry.boxes import Box
from ..geometry.cells import Positions
from ..reuse.descriptions import Columns, Description
from ..reuse.projection import combined
from ..source import PARCEL_MARGIN_DEGREES, Bundle, Origin, Parcel, Want
from .cutting import bounds_of
from .key_index import Slots
from .parcel_index import Hit, ParcelIndex
from .table import FEATURE_OVERHEAD_BYTES, FeatureTable, distinct
from .voids import Voids

PARCEL_OVERHEAD_BYTES = 480  # the record, its array, and its share of the index
MAX_PARCELS_PER_CELL = 6
MAX_PARCELS_PER_READ = 4_096  # resolving one takes some 10 microseconds
MAX_UNCOUNTED_READS = 3  # a window seldom wants all of its parcels, so these are simply gathered
CUT_BYTES = 120
MAX_REMEMBERED_CROWDS = 8
MIN_MARKS_FOR_A_CROWD = 4  # fewer are too coarse a sample to decline a read on
MIN_LOAD_FOR_A_DENSITY = 32


@dataclass(slots=True, eq=False)
class Held:
    parcel: Parcel
    slots: Slots
    load: float
    feature_bytes: int
    """Other parcels may refer to some of them too."""
    last_use: int
    passing: bool
    """Only a large download has wanted it."""

    @property
    def content_bytes(self) -> int:
        return self.feature_bytes - len(self.slots) * FEATURE_OVERHEAD_BYTES

    @property
    def size_bytes(self) -> int:
        terms = self.parcel.description.terms
        cuts = sum(1 + len(values.cuts) for term in terms for _, values in term)
        return PARCEL_OVERHEAD_BYTES + self.slots.nbytes + cuts * CUT_BYTES


class Shelf:
    def __init__(
        self, on_drop: Callable[[Parcel], None], is_pinned: Callable[[Parcel], bool]
    ) -> None:
        self.voids = Voids()
        self._on_drop = on_drop
        self._is_pinned = is_pinned
        self.table = FeatureTable()
        self.index = ParcelIndex[Held]()
        self._parcel_bytes = 0
        self._crowds = deque[tuple[Description, Crowded]](maxlen=MAX_REMEMBERED_CROWDS)

    @property
    def size_bytes(self) -> int:
        return self.table.size_bytes + self._parcel_bytes

    def probe(self, want: Want, use: int) -> tuple[list[Bundle], list[Want]]:
        if want.most is not None and len(self.index) > MAX_PARCELS_PER_READ:
            self._refuse_many_parcels(want, want.most)
        hits, remainder = self.index.resolve(want, worth=lambda held: held.load)
        if (most := want.most) is None:
            return self._bundles(hits, want, use, is_all=not remainder), remainder
        for part in remainder:
            self._refuse_known_crowd(part, most)
        load = sum(held.load for held in dict.fromkeys(hit.entry for hit in hits))
        if load > MAX_UNCOUNTED_READS * most:
            self._refuse_held_crowd(hits, want, most)
        bundles = self._bundles(hits, want, use, is_all=not remainder)
        if most < load <= MAX_UNCOUNTED_READS * most and _load_of(bundles) > most:
            self._refuse_held_crowd(hits, want, most)
        return bundles, remainder

    def density_before(self, want: Want) -> float:
        """Load per position, in the parcel that precedes the want on the Z curve; 0 if unknown."""
        start = min(cells.span_of(cell)[0] for cell in want.cells)
        for held in self.index.above(cells.UNPLACED_POSITION + start - 1) if start else ():
            if want.description.covers(held.parcel.description):
                features, cell = self.table.take(held.slots), held.parcel.cell
                anchored = points_inside(features.anchors, [cells.box_of(cell)])
                load = float(loads_of(features.sizes[anchored]).sum())
                first, end = cells.span_of(cell)
                return load / (end - first) if load >= MIN_LOAD_FOR_A_DENSITY else 0.0
        return 0.0

    def has(self, parcel: Parcel) -> bool:
        """Whether the parcel would add nothing."""
        return any(_replaces(held.parcel, parcel) for held in self.index.above(parcel.cell))

    def add(
        self,
        features: Features,
        pieces: Sequence[tuple[Parcel, Indices]],
        use: int,
        merge_seconds: float,
        passing: bool,
    ) -> list[Parcel]:
        """Keep parcels of one description, each with some features. Returns them as merged."""
        references = np.zeros(len(features), dtype=np.int32)
        for _, chosen in pieces:
            references[chosen] += 1
        kept = references > 0
        slots = np.zeros(len(features), dtype=np.int32)
        incoming = self._reconciled(features.where(kept), pieces[0][0].description.columns)
        slots[kept] = self.table.put(incoming, references[kept])
        return [
            self._file(parcel, np.sort(slots[chosen]), use, merge_seconds, passing)
            for parcel, chosen in pieces
        ]

    def drop(self, *leaving: Held) -> None:
        if leaving:
            self.table.release(np.concatenate([held.slots for held in leaving]))
        for held in leaving:
            self.index.remove(held)
            self._parcel_bytes -= held.size_bytes
            self._on_drop(held.parcel)

    def invalidate(self, box: Box, before: float) -> None:
        self.voids.add(box, before)
        older = [each for each in self.index if each.parcel.fetched_at <= before]
        if not older:
            return
        ground = [held.parcel.cell for held in older]
        reaches = cells.boxes_of(ground) + np.array([-1, -1, 1, 1]) * PARCEL_MARGIN_DEGREES
        touched = envelopes_meet(reaches, [box]) | np.isin(ground, (cells.UNPLACED, cells.LEAD))
        slots = [held.slots for held in older]
        holders = np.repeat(np.arange(len(older)), list(map(len, slots)))
        touched[holders[self.table.touching(box)[np.concatenate(slots)]]] = True
        self.drop(*compress(older, touched.tolist()))

    def shrink(self) -> None:
        renumbered = self.table.shrink()
        if renumbered is not None:
            for held in self.index:
                held.slots = renumbered[held.slots]

    def remember(self, description: Description, crowd: Crowded) -> None:
        self._crowds.append((description, crowd.again()))

    def _bundles(
        self, hits: Sequence[Hit[Held]], want: Want, use: int, *, is_all: bool
    ) -> list[Bundle]:
        alike: dict[Description, list[Hit[Held]]] = {}
        for hit in hits:
            if not want.passing:
                hit.entry.last_use, hit.entry.passing = use, False
            alike.setdefault(hit.entry.parcel.description, []).append(hit)
        # Where other copies may join the answer, even one that does not match has to overrule them.
        texts = want.mentioning if want.clip and is_all else None
        return [self._bundle(group, want, texts) for group in alike.values()]

    def _bundle(self, hits: Sequence[Hit[Held]], want: Want, texts: Texts | None) -> Bundle:
        # Under versions, a parcel may be good for one cell and outdated in the next.
        groups = [hits] if want.versions is None else [[hit] for hit in hits]
        slots = distinct(np.concatenate([self._slots_for(group, want, texts) for group in groups]))
        if texts is not None:
            self.table.mentions.search(texts, slots)
            slots = self.table.mentions.possible(texts, slots)
        parcels = () if want.clip else tuple(held.parcel._replace(cell=cell) for cell, held in hits)
        oldest = min(hit.entry.parcel.fetched_at for hit in hits)
        return Bundle(self.table.take(slots), parcels, Origin.LOCAL, oldest=oldest)

    def _slots_for(self, hits: Sequence[Hit[Held]], want: Want, texts: Texts | None) -> Slots:
        slots = np.concatenate([held.slots for held in dict.fromkeys(hit.entry for hit in hits)])
        if texts is not None:
            slots = self.table.mentions.possible(texts, slots)
        bounds = bounds_of([hit.cell for hit in hits], want)
        if bounds is None:
            return slots
        return slots[envelopes_meet(self.table.rows(slots)["envelope"], bounds)]

    def _reconciled(self, features: Features, columns: Columns) -> Features:
        """The features with the columns that other parcels rely on the table to have."""
        known, slots = self.table.find(features.keys)
        stored = self.table.take(slots)
        partial = np.flatnonzero(stored.patched | features.patched[known])
        if not len(partial):
            return features
        known, slots = known[partial], slots[partial]
        united, agree = combined(features.take(known), stored.take(partial), columns)
        if not agree.all():
            # Columns from before and after an edit must not meet in one feature.
            for held in [each for each in self.index if np.isin(each.slots, slots[~agree]).any()]:
                self.drop(held)
        order = np.arange(len(features))
        order[known[agree]] = len(features) + np.flatnonzero(agree)
        return Features.joined([features, united]).take(order)

    def _file(
        self, parcel: Parcel, slots: Slots, use: int, merge_seconds: float, passing: bool
    ) -> Parcel:
        """Index a parcel whose slots are referred to already, and reorganise its cell."""
        if passing and not all(held.passing for held in self.index.within(parcel.cell)):
            passing = False  # It takes the place of ground that is in use.
        self._drop_replaced(parcel)
        for other in self.index.at(parcel.cell):
            description = parcel.description.merged(other.parcel.description)
            coeval = abs(parcel.fetched_at - other.parcel.fetched_at) <= merge_seconds
            if description and coeval and parcel.version == other.parcel.version:
                # More features with the same columns, or more columns of the same features.
                widens = (
                    description.columns
                    == parcel.description.columns
                    == other.parcel.description.columns
                )
                united = (np.union1d if widens else np.intersect1d)(slots, other.slots)
                self.table.refer(united)
                self.table.release(slots)
                self.drop(other)
                fetched_at = min(parcel.fetched_at, other.parcel.fetched_at)
                parcel, slots = Parcel(parcel.cell, fetched_at, description, parcel.version), united
        self._drop_replaced(parcel)
        rivals = sorted(self.index.at(parcel.cell), key=lambda held: -held.last_use)
        if len(rivals) >= MAX_PARCELS_PER_CELL:
            rivals.sort(key=lambda held: not self._is_pinned(held.parcel))
        for other in rivals[MAX_PARCELS_PER_CELL - 1 :]:
            self.drop(other)
        sizes = self.table.take(slots).sizes
        feature_bytes = int(sizes.sum()) + len(sizes) * FEATURE_OVERHEAD_BYTES
        held = Held(parcel, slots, float(loads_of(sizes).sum()), feature_bytes, use, passing)
        self.index.add(held)
        self._parcel_bytes += held.size_bytes
        return parcel

    def _drop_replaced(self, parcel: Parcel) -> None:
        self.drop(
            *(held for held in self.index.within(parcel.cell) if _replaces(parcel, held.parcel))
        )

    def _refuse_many_parcels(self, want: Want, most: int) -> None:
        """However few features they hold, going through them all would hold up the peer."""
        found = list(islice(self.index.each_within(want.cells), MAX_PARCELS_PER_READ + 1))
        if len(found) > MAX_PARCELS_PER_READ:
            starts = np.array([cells.span_of(held.parcel.cell)[0] for held in found])
            raise crowd_at(starts, np.full(len(found), most / MAX_PARCELS_PER_READ), most)

    def _refuse_known_crowd(self, want: Want, most: int) -> None:
        """Spare the back-end a request that it has declined before."""
        for description, crowd in self._crowds:
            least = max(most, crowd.most, MIN_MARKS_FOR_A_CROWD * crowd.load_per_mark)
            if crowd.load_in(want.cells) > least and want.description.covers(description):
                raise crowd.again()

    def _refuse_held_crowd(self, hits: Iterable[Hit[Held]], want: Want, most: int) -> None:
        """Stop counting at `most`, so that each page of a huge answer costs the same."""
        positions: list[Positions] = []
        sizes: list[Positions] = []
        load = 0.0
        for cell, held in hits:
            if not cells.has_ground(cell):
                continue
            rows = self.table.rows(held.slots)
            rows = rows.compress(points_inside(rows["anchor"], bounds_of([cell], want) or []))
            anchored_at = cells.positions_of(rows["anchor"])
            own = cells.inside(anchored_at, [cell])
            positions.append(anchored_at[own])
            sizes.append(rows["size"][own].astype(np.int64))
            load += loads_of(sizes[-1]).sum()
            if load > most:
                raise crowd_at(np.concatenate(positions), loads_of(np.concatenate(sizes)), most)


def _load_of(bundles: Iterable[Bundle]) -> float:
    return sum(float(loads_of(bundle.features.sizes).sum()) for bundle in bundles)


def _replaces(parcel: Parcel, other: Parcel) -> bool:
    """Whether `other` adds nothing on the ground of `parcel`."""
    as_new = parcel.fetched_at >= other.fetched_at and parcel.version >= other.version
    return as_new and parcel.description.covers(other.description)
