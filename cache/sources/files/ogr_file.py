"""GeoPackages, Shapefiles and FlatGeobuf, through GDAL."""

import logging
import re
import warnings
from base64 import b64encode
from collections.abc import Generator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import numpy as np
import pyogrio.errors  # pyright: ignore[reportMissingTypeStubs]
import shapely
from numpy.typing import NDArray

from ...errors import RequestError
from ...features import Features
from ...schema import Kind, Schema
from . import shapefile
from .decoding import shown
from .options import FileOptions
from .placing import in_wgs84
from .tables import FileLayer, layer_of_columns

EXACT_INTEGER_LIMIT = 2**53
COUNTERS_TABLE = "parcelmesh_versions"  # in a GeoPackage that has been served as writable

_SIGNATURES = {
    ".gpkg": re.compile(rb"SQLite format 3\0"),
    ".shp": re.compile(rb"\0\0\x27\x0a"),
    ".fgb": re.compile(rb"fgb\x03fgb"),
}
"""GDAL chooses a driver by content, and some drivers fetch what a file names, as VRT's does."""
_SIGNATURE_BYTES = 16
_NO_SYSTEM = re.compile(r'\w+\["Undefined (geographic |Cartesian )?SRS', re.IGNORECASE)
_KINDS_BY_DTYPE: tuple[tuple[str, Kind], ...] = (
    ("bool", "boolean"),
    ("int", "integer"),
    ("float", "number"),
    ("datetime64[D]", "date"),
    ("datetime64", "timestamp"),
    ("object", "string"),
)
_ogr = cast(Any, pyogrio)  # It ships no types.
_log = logging.getLogger(__name__)


def read_layers(path: Path, label: str, options: FileOptions) -> dict[str, FileLayer]:
    """Every layer that has a geometry column, by the name that the file gives it."""
    location = _location_of(path)
    if _is_shapefile(path):
        shapefile.refuse_partial(path)
    with _reading("it"):
        kinds: dict[str, str | None] = dict(_ogr.list_layers(location).tolist())
        names = [name for name, kind in kinds.items() if kind or _is_shapefile(path)]
        layers = {name: _read_layer(path, location, name, options) for name in names}
    if not kinds:
        raise RequestError("it is empty or cut short; copy or export it again.")
    if not layers:
        raise RequestError("it has no layer with geometry; give a file that has.")
    for name in sorted(kinds.keys() - layers.keys() - {COUNTERS_TABLE}):
        _log.warning("%s: the table %s has no geometry, and is left out.", label, shown(name))
    return layers


def read_rows(path: Path, table: str, keys: list[int] | None = None) -> Features:
    """Of one table of a GeoPackage: those with these keys, or all."""
    with _reading(path.name):
        return _read_layer(path, _location_of(path), table, FileOptions(), keys).features


@contextmanager
def _reading(subject: str) -> Generator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (
        pyogrio.errors.DataSourceError,
        pyogrio.errors.DataLayerError,
        shapely.errors.GEOSException,
        UnicodeError,
    ) as error:
        reason = str(error).partition(";")[0][:200].rstrip(".")
        raise RequestError(f"{subject} is damaged ({reason}); copy or export it again.") from error


def _is_shapefile(path: Path) -> bool:
    return path.suffix.lower() == ".shp"


def _location_of(path: Path) -> str:
    """The path for GDAL, once it is sure to be read as a local file of the format it claims."""
    with path.open("rb") as file:
        if not _SIGNATURES[path.suffix.lower()].match(file.read(_SIGNATURE_BYTES)):
            raise RequestError(f"it is no {path.suffix} file; export it again as one.")
    location = str(path.absolute())
    if _ogr.util.vsi_path(location) != location:
        raise RequestError("GDAL takes a `!` or `;` in its path for syntax; move or rename it.")
    return location


def _read_layer(
    path: Path, location: str, layer: str, options: FileOptions, keys: list[int] | None = None
) -> FileLayer:
    as_bytes = _is_shapefile(path) and bool(options.encoding or not shapefile.names_language(path))
    meta, fids, wkb, arrays = _ogr.raw.read(
        location,
        layer=layer,
        encoding=shapefile.AS_BYTES if as_bytes else None,
        fids=keys,
        return_fids=True,
        datetime_as_string=True,
    )
    info = _ogr.read_info(location, layer=layer, encoding=shapefile.AS_BYTES if as_bytes else None)
    ids: list[int] = fids.tolist()
    if path.suffix.lower() == ".fgb" and len(ids) < info["features"]:
        raise RequestError("it is cut short; copy it again.")

    def place_of(row: int) -> str:
        return f"feature {ids[row]} of {shown(layer)}"

    wkb = np.full(len(ids), None, dtype=object) if wkb is None else wkb
    if _is_shapefile(path):
        shapefile.refuse_lost_shapes(path, fids[~wkb.astype(bool)].tolist())
    geometries = shapely.from_wkb(wkb, on_invalid="fix")
    is_missing, is_stored = shapely.is_missing(geometries), wkb.astype(bool)
    if path.suffix.lower() == ".gpkg" and not is_stored.all():
        # GDAL gives a damaged geometry as none, but SQLite knows that something is there.
        is_stored = np.isin(fids, _not_null(location, layer, info["geometry_name"], [])[0])
    for row in np.flatnonzero(is_missing & is_stored)[:1].tolist():
        raise RequestError(
            f"the geometry of {place_of(row)} cannot be read; repair it, as "
            "`ogr2ogr -makevalid` does."
        )
    crs = None if _NO_SYSTEM.match(meta["crs"] or "") else meta["crs"]
    geometries = in_wgs84(geometries, crs, options, place_of)
    columns: dict[str, list[Any]] = {}
    for name, declared, array in zip(meta["fields"], meta["dtypes"], arrays, strict=True):
        if declared == "int64" and _may_be_rounded(array):
            columns[name] = _large_integers(location, layer, name, ids)
        else:
            columns[name] = _values_of(array, str(declared))
    if as_bytes:
        columns = shapefile.decoded(path, columns, options.encoding)
    kinds: dict[str, Kind] = {
        name: _kind_of(dtype) for name, dtype in zip(columns, meta["dtypes"], strict=False)
    }
    declared = Schema(kinds, info["geometry_name"] or "geometry")
    return layer_of_columns(ids, geometries, columns, declared)


def _kind_of(dtype: object) -> Kind:
    for prefix, kind in _KINDS_BY_DTYPE:
        if str(dtype).startswith(prefix):
            return kind
    return "any"


def _values_of(array: NDArray[Any], declared: str) -> list[Any]:
    """Undo pyogrio's habit of turning a column that has nulls into floats."""
    if array.dtype.kind != "f":
        return [b64encode(x).decode() if isinstance(x, bytes) else x for x in array.tolist()]
    if declared == "float32":
        array = array.astype(str).astype(float)  # 0.1, rather than 0.10000000149.
    kind = bool if declared == "bool" else int if declared.startswith("int") else float
    nulls = np.isnan(array)
    return [None if null else kind(x) for x, null in zip(array.tolist(), nulls, strict=True)]


def _may_be_rounded(array: NDArray[Any]) -> bool:
    return array.dtype.kind == "f" and bool((np.abs(array) >= EXACT_INTEGER_LIMIT).any())


def _large_integers(location: str, layer: str, column: str, ids: list[int]) -> list[int | None]:
    """Read a column again without its nulls, so that it never passes through floats."""
    fids, (values,) = _not_null(location, layer, column, [column])
    by_id: dict[int, int] = dict(zip(fids.tolist(), values.tolist(), strict=True))
    return [by_id.get(fid) for fid in ids]


def _not_null(
    location: str, layer: str, column: str, wanted: list[str]
) -> tuple[NDArray[np.int64], list[NDArray[Any]]]:
    """The ids, and the wanted columns, of the rows that have a value in `column`."""
    quoted = column.replace('"', '""')
    _, fids, _, arrays = _ogr.raw.read(
        location,
        layer=layer,
        columns=wanted,
        where=f'"{quoted}" IS NOT NULL',
        read_geometry=False,
        return_fids=True,
    )
    return fids, arrays
