"""A layer's own coordinate system, in which it is asked and answers.

A server that reprojects a box may cut its page before it tests the features, and it rounds
degrees more coarsely than metres. So the conversion happens here. All of it blocks.
"""

import re
from collections.abc import Iterable
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from ...geometry.boxes import Box
from ..coordinates import is_wgs84
from .gml import Geometry, Position

WGS84 = "urn:ogc:def:crs:EPSG::4326"
DECIMALS = 9
"""Of a converted degree: a tenth of a millimetre, and above the noise between platforms."""
GRID_POINTS = 17
"""Along each side of a box that is projected."""

Points = NDArray[np.float64]

_EPSG = re.compile(r".*EPSG.*?(\d+)", re.IGNORECASE)
_EAST_FIRST_NAME = re.compile(r"EPSG:\d+|.*epsg\.xml#\d+|.*CRS:?84h?", re.IGNORECASE)


def code_of(name: str) -> str:
    """One name for all the spellings of a system."""
    epsg = _EPSG.fullmatch(name)
    code = f"EPSG:{epsg[1]}" if epsg else name.replace("CRS:84", "CRS84")
    return "EPSG:4326" if is_wgs84(code) else code


class System:
    def __init__(self, name: str) -> None:
        """For a system that PROJ does not know, the server has to convert to WGS84."""
        self.name = name or WGS84
        self._north_first = True
        self._transformer = None
        if is_wgs84(code_of(self.name)):
            return
        # Most data needs no PROJ, and loading it would slow every start.
        from pyproj import CRS, Transformer
        from pyproj.exceptions import ProjError

        try:
            crs = CRS(code_of(name))
            self._transformer = Transformer.from_crs(crs, "OGC:CRS84", always_xy=True)
        except ProjError:
            self.name = WGS84
        else:
            self._north_first = crs.axis_info[0].name.endswith(("latitude", "Northing"))

    @property
    def is_converted(self) -> bool:
        return self._transformer is not None

    def is_north_first(self, name: str) -> bool:
        """What this spelling of the system's name promises."""
        return self._north_first and not _EAST_FIRST_NAME.fullmatch(name)

    def degrees_of(self, points: Points) -> Points:
        """From east and north to longitude and latitude; infinite where there are none."""
        if self._transformer is None:
            return points
        x, y = self._transformer.transform(points[:, 0], points[:, 1])
        return np.column_stack([x, y]).round(DECIMALS)

    def convert(self, geometries: Iterable[Geometry | None], *, north_first: bool) -> None:
        """Bring geometries into WGS84, in place. Heights stay as they are."""
        if self._transformer is None and not north_first:
            return
        positions = [position for each in geometries for position in positions_in(each)]
        points = points_of(positions)
        degrees = self.degrees_of(points[:, ::-1] if north_first else points)
        if not np.isfinite(degrees).all():
            raise ValueError(f"coordinates outside {self.name}")
        for position, pair in zip(positions, degrees.tolist(), strict=True):
            position[:2] = pair

    def bounds_of(self, box: Box) -> Box | None:
        """East and north bounds that hold all of the box, infinite if need be.

        `None` where the system has no coordinates, and the layer therefore no features.
        """
        if self._transformer is None:
            return box
        longitudes = np.linspace(box.west, box.east, GRID_POINTS)
        latitudes = np.linspace(box.south, box.north, GRID_POINTS)
        x, y = np.meshgrid(longitudes, latitudes)
        grid = np.stack(self._transformer.transform(x, y, direction="INVERSE"), axis=-1)
        if not np.isfinite(grid).all():
            return Box(-np.inf, -np.inf, np.inf, np.inf) if np.isfinite(grid).any() else None
        # Between two points of the grid, a curve strays by an eighth of this.
        bend = max(np.abs(np.diff(grid, 2, axis=axis)).max() for axis in (0, 1))
        low, high = grid.min(axis=(0, 1)), grid.max(axis=(0, 1))
        return Box(*low.tolist(), *high.tolist()).padded(float(bend) / 2)


def positions_in(part: object) -> list[Position]:
    """Of a geometry or any part of one, however malformed."""
    if isinstance(part, dict):
        geometry = cast(Geometry, part)
        return positions_in(geometry.get("geometries") or geometry.get("coordinates"))
    if not isinstance(part, list) or not part:
        return []
    items = cast(list[Any], part)
    if isinstance(items[0], int | float):
        return [items]
    return [position for item in items for position in positions_in(item)]


def points_of(positions: list[Position]) -> Points:
    """The first two numbers of each."""
    pairs = [position[:2] for position in positions]
    try:
        return np.array(pairs, dtype=np.float64).reshape(len(positions), 2)
    except (TypeError, OverflowError) as error:
        raise ValueError("a coordinate that is not a number") from error
