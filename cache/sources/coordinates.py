"""Bringing geometries into WGS84 longitude and latitude, and into GeoJSON."""

import re
from pathlib import Path

import numpy as np
import shapely

from ..errors import RequestError
from ..features import Objects

_WGS84 = re.compile(r".*\b(CRS84h?|EPSG[:/][\d.]*[:/]?(?<=[:/])(4326|4979))", re.IGNORECASE)


def is_wgs84(crs: str | None) -> bool:
    """Whether a system is plainly WGS84, as is assumed where none is named."""
    return crs is None or _WGS84.fullmatch(crs) is not None


def to_wgs84(geometries: Objects, crs: str, path: Path | str) -> Objects:
    """Transform geometries whose first axis points east. Heights stay as they are."""
    # Most data needs no PROJ, and loading it would slow every start.
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    try:
        transformer = Transformer.from_crs(crs, "OGC:CRS84", always_xy=True)
        vertices = shapely.get_coordinates(geometries, include_z=True)
        x, y = transformer.transform(vertices[:, 0], vertices[:, 1], errcheck=True)
    except ProjError as error:
        raise RequestError(
            f"The coordinates in {path} cannot be converted from {crs[:60]} to WGS84; "
            "save the file with its true coordinate system."
        ) from error
    return shapely.set_coordinates(geometries.copy(), np.column_stack([x, y, vertices[:, 2]]))


def encode_geometries(geometries: Objects) -> list[bytes]:
    return [(text or "null").encode() for text in shapely.to_geojson(geometries)]
