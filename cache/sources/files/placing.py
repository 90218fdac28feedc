"""Where on Earth a file's coordinates are, given what it and its user say."""

from collections.abc import Callable

import numpy as np
import shapely

from ...errors import RequestError
from ...features import Indices, Objects, points_inside
from ...geometry.boxes import Box
from ..coordinates import is_wgs84, to_wgs84
from .decoding import shown
from .options import FileOptions

DEGREES = Box(-360.0, -90.0, 360.0, 90.0)
"""Where coordinates can be degrees; some files count longitude from 0 to 360."""


def in_wgs84(
    geometries: Objects,
    crs: str | None,
    options: FileOptions,
    place_of: Callable[[int], str],
    *,
    implies_degrees: bool = False,
    allows_strays: bool = True,
) -> Objects:
    """The geometries in longitude and latitude: the same array, if they are so already.

    `crs` is what the file names, and `place_of` names a row for a message. A file that
    `implies_degrees` and looks it is spared a projected `--crs`, which is meant for other files.
    One that `allows_strays` is refused only if most of its features are off the globe.
    """
    if options.swap_xy:
        vertices = shapely.get_coordinates(geometries, include_z=True)
        geometries = shapely.set_coordinates(geometries.copy(), vertices[:, [1, 0, 2]])
    if crs is not None and not is_wgs84(crs):
        geometries = to_wgs84(geometries, crs, "the file")
    elif crs is None and options.crs and not is_wgs84(options.crs):
        is_spared = implies_degrees and is_projected(options.crs) and not len(_strays(geometries))
        geometries = geometries if is_spared else _converted(geometries, options.crs)
    strays = _strays(geometries)
    placed = np.count_nonzero(shapely.get_num_coordinates(geometries))  # pyright: ignore[reportUnknownMemberType]
    if len(strays) > (placed / 2 if allows_strays else 0):
        row = int(strays[0])
        raise _off_the_globe(geometries[row], place_of(row), crs, options)
    return geometries


def is_projected(crs: str) -> bool:
    """Judge the value of `--crs`."""
    from pyproj import CRS  # Loading PROJ would slow every start.
    from pyproj.exceptions import CRSError

    try:
        return not CRS(crs).is_geographic
    except CRSError as error:
        raise RequestError(
            f"--crs {shown(crs)} is no known coordinate system; give a code such as EPSG:3763."
        ) from error


def _converted(geometries: Objects, crs: str) -> Objects:
    try:
        return to_wgs84(geometries, crs, "the file")
    except RequestError as error:
        raise RequestError(
            f"its coordinates cannot be in {shown(crs)}; give their true system with --crs."
        ) from error


def _strays(geometries: Objects) -> Indices:
    """The rows that have a vertex which cannot be in degrees."""
    vertices, rows = shapely.get_coordinates(geometries, return_index=True)
    return np.unique(rows[~points_inside(vertices, [DEGREES]) & ~np.isnan(vertices).all(axis=1)])


def _off_the_globe(
    geometry: shapely.Geometry, place: str, crs: str | None, options: FileOptions
) -> RequestError:
    vertices = shapely.get_coordinates(geometry)
    x, y = vertices[~points_inside(vertices, [DEGREES])][0].tolist()
    if abs(x) <= DEGREES.north and abs(y) <= DEGREES.east:
        remedy = (
            f"correct it, or if all are swapped, {'drop' if options.swap_xy else 'give'} --swap-xy"
        )
    elif crs is None:
        remedy = "correct it, or if the file is projected, name its system with --crs EPSG:CODE"
    else:
        remedy = "save the file with its true system, as `ogr2ogr -a_srs EPSG:CODE` does"
    return RequestError(
        f"{place} lies at {x:.10g}, {y:.10g}, which is not longitude and latitude; {remedy}."
    )
