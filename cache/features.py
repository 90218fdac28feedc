"""Features in the one form they keep from the back-end to the client."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from .geometry.boxes import Box
from .geometry.outlines import LARGE_SHAPE_BYTES, geometry_of

Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]
Keys = NDArray[np.uint64]
Objects = NDArray[np.object_]
_Degrees = NDArray[np.float64]

ROW = np.dtype(
    [
        ("key", "<u8"),
        ("envelope", "<f8", 4),  # west, south, east, north; NaN without a geometry
        ("anchor", "<f8", 2),  # the first vertex
        ("fetched_at", "<f8"),  # on this peer's clock
        ("version", "<i8"),  # the back-end's last write known before the fetch, in strict mode
        ("size", "<i4"),  # bytes of GeoJSON and WKB
        ("patched", "?"),  # it may lack columns, or have some that are older than `fetched_at`
        ("padding", "V3"),
    ]
)
_OPAQUE_ROW = np.dtype((np.void, ROW.itemsize))  # numpy copies a `ROW` field by field


def key_of(feature_id: object) -> int:
    """The 64 bits that stand for an id. `7` and `"7"` are one id, as they are in a URL."""
    text = str(feature_id).encode(errors="surrogatepass")
    return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest(), "little")


def objects(items: Sequence[object]) -> Objects:
    array = np.empty(len(items), dtype=object)
    array[:] = items
    return array


@dataclass(frozen=True, slots=True, eq=False)
class Features:
    """A block of features, as parallel arrays that nobody changes."""

    rows: NDArray[Any]
    encoded: Objects
    """Each feature as GeoJSON bytes."""
    shapes: Objects
    """Each geometry as flat WKB, for exact tests; empty where the envelope says it all."""

    @classmethod
    def of(cls, ids: Sequence[object], encoded: Sequence[bytes], geometries: Objects) -> "Features":
        """Index encoded features; `geometries` holds a shapely geometry or `None` for each."""
        rows = np.zeros(len(ids), dtype=ROW)
        rows["key"] = [key_of(feature_id) for feature_id in ids]
        rows["envelope"] = shapely.bounds(geometries)  # pyright: ignore[reportUnknownMemberType]
        rows["anchor"] = np.nan
        vertices, owners = shapely.get_coordinates(geometries, return_index=True)
        placed, first = np.unique(owners, return_index=True)
        rows["anchor"][placed] = vertices[first]
        kinds = shapely.get_type_id(geometries[placed])  # pyright: ignore[reportUnknownMemberType]
        extended = placed[kinds != shapely.GeometryType.POINT]
        shapes = objects([b""] * len(ids))
        shapes[extended] = shapely.to_wkb(geometries[extended], output_dimension=2)
        rows["size"] = [len(text) + len(wkb) for text, wkb in zip(encoded, shapes, strict=True)]
        return cls(rows, objects(encoded), shapes)

    @classmethod
    def empty(cls) -> "Features":
        return cls(np.zeros(0, dtype=ROW), objects([]), objects([]))

    @classmethod
    def joined(cls, blocks: Sequence["Features"]) -> "Features":
        """One block after another, repeats included."""
        if len(blocks) <= 1:
            return blocks[0] if blocks else cls.empty()
        return cls(
            np.concatenate([block.rows.view(_OPAQUE_ROW) for block in blocks]).view(ROW),
            np.concatenate([block.encoded for block in blocks]),
            np.concatenate([block.shapes for block in blocks]),
        )

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def keys(self) -> Keys:
        return self.rows["key"]

    @property
    def envelopes(self) -> NDArray[np.float64]:
        return self.rows["envelope"]

    @property
    def anchors(self) -> NDArray[np.float64]:
        return self.rows["anchor"]

    @property
    def fetched_at(self) -> NDArray[np.float64]:
        return self.rows["fetched_at"]

    @property
    def versions(self) -> NDArray[np.int64]:
        return self.rows["version"]

    @property
    def sizes(self) -> NDArray[np.int64]:
        return self.rows["size"].astype(np.int64)

    @property
    def patched(self) -> Mask:
        return self.rows["patched"]

    def take(self, indices: Indices) -> "Features":
        return Features(self.rows.take(indices), self.encoded[indices], self.shapes[indices])

    def where(self, mask: Mask) -> "Features":
        return self if np.count_nonzero(mask) == len(mask) else self.take(mask.nonzero()[0])

    def stamped(
        self,
        fetched_at: float | NDArray[np.float64],
        versions: int | NDArray[np.int64] | None = None,
    ) -> "Features":
        rows = self.rows.view(_OPAQUE_ROW).copy().view(ROW)
        rows["fetched_at"] = fetched_at
        if versions is not None:
            rows["version"] = versions
        return Features(rows, self.encoded, self.shapes)

    def marked_patched(self) -> "Features":
        rows = self.rows.copy()
        rows["patched"] = True
        return Features(rows, self.encoded, self.shapes)

    def newest(self) -> Indices:
        """The index of the most recently fetched copy of each feature, by ascending key."""
        order = self.keys.argsort()
        keys = self.keys[order]
        starts = np.ones(len(keys) + 1, dtype=bool)
        starts[1:-1] = keys[1:] != keys[:-1]
        # Few are repeated, and only those need the slow sort.
        repeated = ~(starts[:-1] & starts[1:])
        copies = order[repeated]
        ranks = copies, -self.fetched_at[copies], -self.versions[copies], keys[repeated]
        order[repeated] = copies[np.lexsort(ranks)]
        return order[starts[:-1]]

    def distinct(self) -> "Features":
        return self.take(self.newest())

    def geometries(self) -> Objects:
        """A shapely geometry, or `None`, for each feature."""
        geometries = np.empty(len(self), dtype=object)
        lengths = np.fromiter(map(len, self.shapes), np.intp, len(self))
        is_large = lengths >= LARGE_SHAPE_BYTES
        small = (lengths > 0) & ~is_large
        geometries[small] = shapely.from_wkb(self.shapes[small])
        geometries[is_large] = objects([geometry_of(shape) for shape in self.shapes[is_large]])
        if not lengths.all():
            points = (lengths == 0) & ~np.isnan(self.anchors[:, 0])
            geometries[points] = shapely.points(self.anchors[points])
        return geometries


def envelopes_meet(envelopes: NDArray[np.float64], boxes: Sequence[Box]) -> Mask:
    """Which envelopes touch any of the boxes."""
    return _meet(envelopes[:, 0], envelopes[:, 1], envelopes[:, 2], envelopes[:, 3], boxes)


def points_inside(points: NDArray[np.float64], boxes: Sequence[Box]) -> Mask:
    """Which points lie in any of the boxes."""
    longitudes, latitudes = points[:, 0], points[:, 1]
    return _meet(longitudes, latitudes, longitudes, latitudes, boxes)


def _meet(
    west: _Degrees, south: _Degrees, east: _Degrees, north: _Degrees, boxes: Sequence[Box]
) -> Mask:
    masks = [
        (west <= box.east) & (east >= box.west) & (south <= box.north) & (north >= box.south)
        for box in boxes
    ]
    return reduce(np.logical_or, masks) if masks else np.zeros(len(west), dtype=bool)
