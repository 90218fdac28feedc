"""GeoPackages, Shapefiles, FlatGeobuf and whatever else GDAL reads."""

import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, cast

import msgspec
import numpy as np
import pyogrio.errors  # pyright: ignore[reportMissingTypeStubs]
import shapely
from numpy.typing import NDArray

from ...errors import RequestError
from ...features import Features, Objects
from ...schema import Kind, Schema
from ..coordinates import encode_geometries, is_wgs84, to_wgs84

EXACT_INTEGER_LIMIT = 2**53
SHAPEFILE_LENGTH_OFFSET = 24

_KINDS_BY_DTYPE: tuple[tuple[str, Kind], ...] = (
    ("bool", "boolean"),
    ("int", "integer"),
    ("float", "number"),
    ("datetime64[D]", "date"),
    ("datetime64", "timestamp"),
    ("object", "string"),
)
_ogr = cast(Any, pyogrio)  # It ships no types.


def read_layers(path: Path) -> dict[str, tuple[Features, Schema]]:
    """Every layer that has a geometry column, by the name that the file gives it, as declared."""
    if path.suffix.lower() == ".shp":
        _refuse_partial_shapefile(path)
    location = f"/vsigzip/{path}" if path.suffix.lower() == ".gz" else str(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            names = [name for name, kind in _ogr.list_layers(location) if kind is not None]
            layers = {name: _read_layer(path, location, name) for name in names}
    except (
        pyogrio.errors.DataSourceError,
        pyogrio.errors.DataLayerError,
        shapely.errors.GEOSException,
        UnicodeError,
    ) as error:
        reason = str(error).partition(";")[0][:200].rstrip(".")
        raise RequestError(
            f"Cannot read {path} ({reason}); give an undamaged GeoJSON, GeoPackage, "
            "Shapefile or FlatGeobuf file."
        ) from error
    if not layers:
        raise RequestError(
            f"{path} has no layer with geometry; give a GeoJSON, GeoPackage, "
            "Shapefile or FlatGeobuf file that has."
        )
    return layers


def _refuse_partial_shapefile(path: Path) -> None:
    """GDAL would serve what is left of one, without attributes or without some geometry."""
    with path.open("rb") as file:
        file.seek(SHAPEFILE_LENGTH_OFFSET)
        declared_bytes = 2 * int.from_bytes(file.read(4), "big")
    if path.stat().st_size < declared_bytes:
        raise RequestError(f"{path} is cut short; copy it again.")
    if not any(path.with_suffix(suffix).exists() for suffix in (".dbf", ".DBF")):
        raise RequestError(f"{path} lacks its attributes; put its .dbf file beside it.")


def _read_arrays(location: str, layer: str) -> Any:
    read = partial(_ogr.raw.read, location, layer=layer, return_fids=True, datetime_as_string=True)
    arrays = read()
    if arrays[0]["encoding"] != "UTF-8":
        # The file declares no encoding, and text is hardly ever valid UTF-8 by accident.
        with suppress(UnicodeError):
            return read(encoding="UTF-8")
    return arrays


def _read_layer(path: Path, location: str, layer: str) -> tuple[Features, Schema]:
    meta, fids, wkb, arrays = _read_arrays(location, layer)
    ids: list[int] = fids.tolist()
    geometries = cast(Objects, shapely.from_wkb(wkb, on_invalid="fix"))
    if shapely.is_missing(geometries[wkb.astype(bool)]).any():
        raise RequestError(
            f"{path} holds a geometry that cannot be read; repair it, as `ogr2ogr -makevalid` does."
        )
    if not is_wgs84(meta["crs"]):
        geometries = to_wgs84(geometries, meta["crs"], path)
    columns: dict[str, list[Any]] = {}
    for name, declared, array in zip(meta["fields"], meta["dtypes"], arrays, strict=True):
        if declared == "int64" and _may_be_rounded(array):
            columns[name] = _large_integers(location, layer, name, ids)
        else:
            columns[name] = _values_of(array, str(declared))
    encoder = msgspec.json.Encoder(enc_hook=lambda array: array.tolist())
    encoded = [
        encoder.encode(
            {
                "type": "Feature",
                "id": ids[row],
                "geometry": msgspec.Raw(geometry),
                "properties": {name: values[row] for name, values in columns.items()},
            }
        )
        for row, geometry in enumerate(encode_geometries(geometries))
    ]
    return Features.of(ids, encoded, geometries), _declared_in(meta, location, layer)


def _declared_in(meta: Any, location: str, layer: str) -> Schema:
    kinds: dict[str, Kind] = {}
    for name, declared in zip(meta["fields"], meta["dtypes"], strict=True):
        for prefix, kind in _KINDS_BY_DTYPE:
            if str(declared).startswith(prefix):
                kinds.setdefault(name, kind)
    return Schema(kinds, _ogr.read_info(location, layer=layer)["geometry_name"] or "geometry")


def _values_of(array: NDArray[Any], declared: str) -> list[Any]:
    """Undo pyogrio's habit of turning a column that has nulls into floats."""
    if array.dtype.kind != "f":
        return array.tolist()
    if declared == "float32":
        array = array.astype(str).astype(float)  # 0.1, rather than 0.10000000149.
    kind = bool if declared == "bool" else int if declared.startswith("int") else float
    nulls = np.isnan(array)
    return [None if null else kind(x) for x, null in zip(array.tolist(), nulls, strict=True)]


def _may_be_rounded(array: NDArray[Any]) -> bool:
    return array.dtype.kind == "f" and bool((np.abs(array) >= EXACT_INTEGER_LIMIT).any())


def _large_integers(location: str, layer: str, column: str, ids: list[int]) -> list[int | None]:
    """Read a column again without its nulls, so that it never passes through floats."""
    quoted = column.replace('"', '""')
    _, fids, _, (values,) = _ogr.raw.read(
        location,
        layer=layer,
        columns=[column],
        where=f'"{quoted}" IS NOT NULL',
        read_geometry=False,
        return_fids=True,
    )
    by_id: dict[int, int] = dict(zip(fids.tolist(), values.tolist(), strict=True))
    return [by_id.get(fid) for fid in ids]
