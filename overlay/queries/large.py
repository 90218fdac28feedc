"""Sparing the network large features that the asker has: a river lies in many parcels. No I/O.

The asker names them by key and digest. Where both match, a reply has the feature's row, which
carries its age and version, but not its content.
"""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...cache.errors import RequestError
from ...cache.features import Features
from ...cache.geometry import cells
from ...cache.geometry.boxes import Box, bounding
from ...cache.parcels.store import Store
from ...cache.source import Parcel, Want

LARGE_BYTES = 4_096  # naming one costs 27
MAX_NAMED_FEATURES = 64
MAX_NAMED_BYTES = 8 << 20  # they are hashed for each question, and outlive an eviction
MAX_TRACKED_PER_LAYER = 2_048


class Content(NamedTuple):
    encoded: bytes
    shape: bytes

    @property
    def digest(self) -> bytes:
        hashed = hashlib.sha256(self.encoded)
        hashed.update(self.shape)
        return hashed.digest()[:16]


class _Sighting(NamedTuple):
    envelope: Box
    size: int


@dataclass(slots=True)
class Savings:
    features: int = 0
    size_bytes: int = 0


class LargeFeatures:
    """Which large features the store has had. It keeps none alive by itself."""

    def __init__(self, store: Store) -> None:
        self.saved = Savings()
        self._store = store
        self._layers: dict[str, dict[int, _Sighting]] = {}
        for layer, parcels in store.parcels().items():
            self._track(layer, parcels)
        store.watch(self._track)

    def near(self, want: Want) -> dict[int, Content]:
        """By key, the largest of those that a reply might hold."""
        tracked = self._layers.get(want.layer)
        if not tracked:
            return {}
        ground = bounding(map(cells.box_of, want.cells))
        keys = [key for key, seen in tracked.items() if seen.envelope.meets(ground)]
        keys = sorted(keys, key=lambda key: -tracked[key].size)[:MAX_NAMED_FEATURES]
        features = self._store.with_keys(want.layer, keys)
        held = dict(
            zip(
                features.keys.tolist(), map(Content, features.encoded, features.shapes), strict=True
            )
        )
        found: dict[int, Content] = {}
        room = MAX_NAMED_BYTES
        for key in keys:
            if key not in held:
                del tracked[key]
            elif tracked[key].size <= room:
                found[key] = held[key]
                room -= tracked[key].size
        return found

    def restored(self, features: Features, named: Mapping[int, Content]) -> Features:
        """Undo `without_named`."""
        if not named or not len(blank := np.flatnonzero(features.encoded == b"")):
            return features
        encoded, shapes = features.encoded.copy(), features.shapes.copy()
        for at, key in zip(blank.tolist(), features.keys[blank].tolist(), strict=True):
            if key not in named:
                raise RequestError("A peer left a feature out; check that versions match.")
            encoded[at], shapes[at] = named[key]
        self.saved.features += len(blank)
        self.saved.size_bytes += int(features.sizes[blank].sum())
        return Features(features.rows, encoded, shapes)

    def _track(self, layer: str, parcels: Sequence[Parcel]) -> None:
        tracked = self._layers.setdefault(layer, {})
        for parcel in parcels:
            for bundle in self._store.bundles_at(layer, parcel.cell):
                rows = bundle.features.rows
                for row in rows[rows["size"] >= LARGE_BYTES]:
                    tracked.pop(key := int(row["key"]), None)
                    tracked[key] = _Sighting(Box(*row["envelope"].tolist()), int(row["size"]))
            while len(tracked) > MAX_TRACKED_PER_LAYER:
                del tracked[next(iter(tracked))]


def without_named(features: Features, digests: Mapping[int, bytes]) -> Features:
    """The features, with no content for those that the asker has just as they are here."""
    encoded, shapes = features.encoded.copy(), features.shapes.copy()
    for at in np.flatnonzero(features.sizes >= LARGE_BYTES):
        digest = digests.get(int(features.keys[at]))
        if digest and digest == Content(encoded[at], shapes[at]).digest:
            encoded[at] = shapes[at] = b""
    return Features(features.rows, encoded, shapes)
