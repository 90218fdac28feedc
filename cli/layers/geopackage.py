"""Writing a GeoPackage. Each column gets the narrowest type that loses none of its values."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Any, cast

import numpy as np
import pyogrio.errors  # pyright: ignore[reportMissingTypeStubs]
import shapely
from numpy.typing import NDArray
from shapely.geometry.base import BaseGeometry

from ...cache.errors import ParcelmeshError, RequestError
from .sheet import Sheet, as_text, free_name

MAX_COLUMNS = 1998  # SQLite's 2,000, less the row number and the geometry
EXACT_INTEGER_LIMIT = 2**53
GDAL_UTC = 100

_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_INSTANT = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d{1,3}0*)?(Z|[+-]\d\d:\d\d)")
_TABLE_NAME = re.compile(r"(?!gpkg|sqlite_|rtree_)[^\W\d]", re.IGNORECASE)

_ogr = cast(Any, pyogrio)  # It ships no types.


def refuse_if_open(path: Path) -> None:
    """SQLite would apply the old file's journal to the new one."""
    for suffix in ("-wal", "-journal"):
        if Path(f"{path.resolve()}{suffix}").exists():
            raise RequestError(
                f"{path} is open in another program, as its {suffix} file shows; "
                "close it there, or give --output another name."
            )


def write_geopackage(sheet: Sheet, layer: str, path: Path) -> None:
    if len(sheet.columns) > MAX_COLUMNS:
        raise RequestError(
            f"The answer has {len(sheet.columns):,} columns and a GeoPackage holds "
            f"{MAX_COLUMNS:,}; choose some with --properties."
        )
    names: list[str] = []
    for column in sheet.columns:
        names.append(free_name(_without_nul(column) or "_", names))
    columns = [_column([row.get(name) for row in sheet.rows]) for name in sheet.columns]
    instants = [
        name for name, (array, _) in zip(names, columns, strict=True) if array.dtype == "M8[ms]"
    ]
    try:
        _ogr.raw.write(
            str(path),
            shapely.to_wkb(np.array(sheet.geometries, dtype=object), flavor="iso"),
            [array for array, _ in columns],
            names,
            field_mask=[nulls for _, nulls in columns],
            layer=layer if _TABLE_NAME.match(layer) else f"layer_{layer}",
            driver="GPKG",
            geometry_type=_geometry_type(sheet.geometries),
            crs="EPSG:4326",
            gdal_tz_offsets={name: np.full(len(sheet.rows), GDAL_UTC) for name in instants},
            dataset_options={"VERSION": "1.3"},  # GDAL before 3.7 warns about any later one
            layer_options={
                "FID": free_name("fid", names),
                "GEOMETRY_NAME": free_name("geom", names),
            },
        )
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise ParcelmeshError(
            f"GDAL could not write the GeoPackage ({str(error)[:200]}); "
            "check that the disk has room, or use another --format."
        ) from error


def _column(values: Sequence[Any]) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    """The values, and which of them are null."""
    nulls = np.array([value is None for value in values], dtype=bool)
    present = _typed([value for value in values if value is not None])
    array = np.full(len(values), "" if present.dtype == object else 0, dtype=present.dtype)
    array[~nulls] = present
    return array, nulls


def _typed(values: Sequence[Any]) -> NDArray[Any]:
    kinds: set[type[Any]] = set(map(type, values))
    with suppress(OverflowError, ValueError):  # past 64 bits, or the 30th of February
        if kinds == {bool}:
            return np.array(values, dtype=bool)
        if kinds == {int}:
            return np.array(values, dtype=np.int64)
        if float in kinds and all(map(_fits_a_float, values)):
            return np.array(values, dtype=np.float64)
        if kinds == {str} and all(map(_DATE.fullmatch, values)):
            return np.array(list(map(date.fromisoformat, values)), dtype="M8[D]")
        if kinds == {str} and all(map(_INSTANT.fullmatch, values)):
            instants = (datetime.fromisoformat(value).astimezone(UTC) for value in values)
            return np.array([each.replace(tzinfo=None) for each in instants], dtype="M8[ms]")
    return np.array([_without_nul(as_text(value)) for value in values], dtype=object)


def _fits_a_float(value: object) -> bool:
    return type(value) is float or (type(value) is int and abs(value) <= EXACT_INTEGER_LIMIT)


def _without_nul(text: str) -> str:
    """GDAL would end the text there."""
    return text.replace("\0", "\N{REPLACEMENT CHARACTER}")


def _geometry_type(geometries: Sequence[BaseGeometry | None]) -> str:
    """Mixed types stay as they are, in a layer of any type."""
    kinds = {
        each.geom_type + (" Z" if each.has_z else "") for each in geometries if each is not None
    }
    return kinds.pop() if len(kinds) == 1 else "Unknown"
