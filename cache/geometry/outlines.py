"""The vertices of geometries, read straight from their WKB.

Most questions about a shape are settled by which of its edges come near a box. Finding those takes
one pass over an array, and far less time than making the shape a GEOS object.
"""

import math
import struct
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from .boxes import Box

LARGE_SHAPE_BYTES = 512
REMEMBERED_SHAPES = ((8 << 10, 192), (128 << 10, 16))  # up to so many bytes, so many of them

_POINT, _LINE, _POLYGON, _POINTS, _LINES, _POLYGONS, _COLLECTION = range(1, 8)
_LITTLE_ENDIAN = 1
_HEAD, _COUNT = struct.Struct("<BI"), struct.Struct("<I")
_BREAK = struct.pack("<2d", math.nan, math.nan)
_VERTEX_BYTES = len(_BREAK)
_ONE_LINE = _HEAD.pack(_LITTLE_ENDIAN, _LINE)
_ONE_RING = _HEAD.pack(_LITTLE_ENDIAN, _POLYGON) + _COUNT.pack(1)
_LINE_START, _RING_START = len(_ONE_LINE) + _COUNT.size, len(_ONE_RING) + _COUNT.size
_WITHOUT_AREA = tuple(_HEAD.pack(_LITTLE_ENDIAN, kind) for kind in (_LINE, _POINTS, _LINES))


class Outlines(NamedTuple):
    """Some shapes' vertices in order, with a row of NaN after each point, line and ring."""

    vertices: NDArray[np.float64]
    ends: NDArray[np.intp]
    """Where each shape's rows end."""

    @classmethod
    def of(cls, shapes: Sequence[bytes]) -> "Outlines":
        traces = [_trace_of(shape) for shape in shapes]
        rows = np.frombuffer(_BREAK.join([*traces, b""]), dtype="<f8").reshape(-1, 2)
        lengths = np.fromiter(map(len, traces), np.intp, len(traces)) // _VERTEX_BYTES + 1
        return cls(np.array(rows, order="F"), lengths.cumsum())  # by column, as they are compared

    def edges_near(self, box: Box) -> NDArray[np.intp]:
        """Each row that, together with the next, has an envelope that meets the box."""
        x, y = self.vertices.T
        sides = np.array([x >= box.west, x <= box.east, y >= box.south, y <= box.north])
        return np.logical_and.reduce(sides[:, :-1] | sides[:, 1:]).nonzero()[0]

    def owners_of(self, rows: NDArray[np.intp]) -> NDArray[np.intp]:
        return self.ends.searchsorted(rows, side="right")


def may_have_area(shape: bytes) -> bool:
    return not shape.startswith(_WITHOUT_AREA)


def may_have_holes(shape: bytes) -> bool:
    return not shape.startswith((_ONE_RING, *_WITHOUT_AREA))


def geometry_of(shape: bytes) -> shapely.Geometry | None:
    """The result may be shared between threads, so it must not be prepared."""
    decoded = _remembered(shape)
    return decoded.geometry if decoded else shapely.from_wkb(shape)


def _trace_of(shape: bytes) -> bytes:
    """The vertices, with a break between chains."""
    if shape.startswith(_ONE_RING):
        return shape[_RING_START:]
    if shape.startswith(_ONE_LINE):
        return shape[_LINE_START:]
    decoded = _remembered(shape)
    return decoded.trace if decoded else _traced(shape)


def _traced(shape: bytes) -> bytes:
    chains: list[bytes] = []
    at = 0
    while at < len(shape):  # the members of a collection simply follow its count
        order, kind = _HEAD.unpack_from(shape, at)
        if order != _LITTLE_ENDIAN or not _POINT <= kind <= _COLLECTION:
            geometry = shapely.from_wkb(shape)
            return _traced(shapely.to_wkb(geometry, output_dimension=2, byte_order=_LITTLE_ENDIAN))
        at += _HEAD.size
        if kind == _POINT:
            chains.append(shape[at : (at := at + _VERTEX_BYTES)])
            continue
        count = 1
        if kind != _LINE:
            count = _COUNT.unpack_from(shape, at)[0] if kind == _POLYGON else 0
            at += _COUNT.size
        for _ in range(count):
            start = at + _COUNT.size
            at = start + _COUNT.unpack_from(shape, at)[0] * _VERTEX_BYTES
            chains.append(shape[start:at])
    return _BREAK.join(chains)


class _Decoded(NamedTuple):
    geometry: shapely.Geometry | None
    trace: bytes


def _decoded(shape: bytes) -> _Decoded:
    return _Decoded(shapely.from_wkb(shape), _traced(shape))


_DECODERS = tuple((most, lru_cache(count)(_decoded)) for most, count in REMEMBERED_SHAPES)


def _remembered(shape: bytes) -> _Decoded | None:
    """A route or a river passes near most windows of a town, and each has to test it."""
    if len(shape) >= LARGE_SHAPE_BYTES:
        for most_bytes, decode in _DECODERS:
            if len(shape) <= most_bytes:
                return decode(shape)
    return None
