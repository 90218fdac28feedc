"""What an ArcGIS service says about its layers."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import msgspec
from httpx2 import URL

from ...geometry.boxes import WORLD, Box
from ...layers import Layer
from ...schema import Kind
from ..remote.dialect import OtherDialectError
from ..remote.urls import shown
from ..remote.web import RefusedError
from .rest import Document, GarbledError, Rest

MAX_LAYERS_READ_SINGLY = 200

_KINDS: Mapping[str, Kind] = {
    **dict.fromkeys(("OID", "SmallInteger", "Integer", "BigInteger"), "integer"),
    **dict.fromkeys(("Single", "Double"), "number"),
    **dict.fromkeys(("String", "GlobalID", "GUID", "TimeOnly", "XML"), "string"),
    **dict.fromkeys(("Date", "TimestampOffset"), "timestamp"),
    "DateOnly": "date",
}
_NEVER_SERVED = ("Geometry", "Blob", "Raster")


class _Field(msgspec.Struct):
    name: str
    type: str = ""


class _Abilities(msgspec.Struct, rename="camel"):
    supports_pagination: bool | None = None
    supports_order_by: bool | None = None


class _Times(msgspec.Struct, rename="camel"):
    start_time_field: str | None = None
    end_time_field: str | None = None


class LayerInfo(Document):
    id: int = 0
    name: str | None = None
    type: str | None = None
    description: str | None = None
    capabilities: str | None = None
    extent: Any = None
    has_z: bool | None = None
    fields: list[_Field] | None = None
    object_id_field: str | None = None
    max_record_count: int | None = None
    supported_query_formats: str | None = None
    advanced_query_capabilities: _Abilities | None = None
    time_info: _Times | None = None

    @property
    def has_features(self) -> bool:
        """A map service calls the right to query `Data`, or `Query`."""
        rights = (self.capabilities or "query").lower()
        return self.type == "Feature Layer" and ("query" in rights or "data" in rights)

    @property
    def object_id(self) -> str | None:
        return self.object_id_field or next(iter(self.named("OID")), None)

    @property
    def global_id(self) -> str | None:
        return next(iter(self.named("GlobalID")), None)

    @property
    def pages(self) -> bool:
        """Only in a fixed order do offsets mean anything."""
        able = self.advanced_query_capabilities or _Abilities()
        is_sorted = self.object_id is not None and able.supports_order_by is not False
        return is_sorted and bool(able.supports_pagination)

    @property
    def format(self) -> str:
        """Many releases leave heights out of their GeoJSON."""
        offered = "geojson" in (self.supported_query_formats or "").lower()
        return "geojson" if offered and not self.has_z else "json"

    @property
    def kinds(self) -> dict[str, Kind]:
        unserved = self.named(*_NEVER_SERVED)
        return {
            field.name: _KINDS.get(field.type.removeprefix("esriFieldType"), "any")
            for field in self.fields or ()
            if field.name not in unserved
        }

    @property
    def time(self) -> tuple[str, ...]:
        times = self.time_info or _Times()
        names = (times.start_time_field, times.end_time_field)
        return tuple(name for name in names if name in self.named("Date"))

    def named(self, *types: str) -> list[str]:
        """The names of the fields of these types."""
        return [f.name for f in self.fields or () if f.type.removeprefix("esriFieldType") in types]


class _Listing(Document):
    layers: list[LayerInfo] | None = None


async def read_layers(rest: Rest, service: URL, only: int | None) -> list[LayerInfo]:
    try:
        found = await (_all(rest, service) if only is None else _each(rest, service, [only]))
    except GarbledError as error:
        raise _no_features(service) from error
    if with_features := [info for info in found if info.has_features]:
        return with_features
    raise _no_features(service if only is None else URL(f"{service}/{only}"))


def layers_of(infos: Sequence[LayerInfo]) -> list[Layer]:
    """With names that are fit for a URL and differ. Blocks."""
    names = [re.sub(r"[^\w.-]+", "_", info.name or "").strip("_.") or "layer" for info in infos]
    if max(Counter(names).values()) > 1:
        # All get their number, or a name that ends in one could collide anew.
        names = [f"{name}_{info.id}" for name, info in zip(names, infos, strict=True)]
    return [
        Layer(name, info.name or "", info.description or "", _box_of(info.extent))
        for name, info in zip(names, infos, strict=True)
    ]


async def _all(rest: Rest, service: URL) -> list[LayerInfo]:
    with suppress(RefusedError, GarbledError):
        if layers := (await rest.ask(URL(f"{service}/layers"), {}, _Listing)).layers:
            return layers
    listed = (await rest.ask(service, {}, _Listing)).layers or []
    if len(listed) > MAX_LAYERS_READ_SINGLY:
        raise OtherDialectError(
            f"{shown(service)} will not describe its {len(listed)} layers at once; "
            "give the address of one layer."
        )
    return await _each(rest, service, [entry.id for entry in listed])


async def _each(rest: Rest, service: URL, numbers: Sequence[int]) -> list[LayerInfo]:
    infos = [(n, await rest.ask(URL(f"{service}/{n}"), {}, LayerInfo)) for n in numbers]
    return [msgspec.structs.replace(info, id=number) for number, info in infos]


def _box_of(extent: Any) -> Box | None:
    try:
        box = Box(*(float(extent[side]) for side in ("xmin", "ymin", "xmax", "ymax")))
        system = extent["spatialReference"]
        code = system.get("latestWkid") or system.get("wkid")
        if code != 4326:
            box = _in_degrees(box, system["wkt"] if code is None else _crs_named(int(code)))
    except (TypeError, ValueError, LookupError, AttributeError, RuntimeError):
        return None
    is_sound = all(map(math.isfinite, box)) and box.west <= box.east and box.south <= box.north
    return box.within(WORLD) if is_sound and box.meets(WORLD) else None


def _crs_named(code: int) -> str:
    return f"{'EPSG' if code < 2**15 else 'ESRI'}:{code}"


def _in_degrees(box: Box, crs: str) -> Box:
    from pyproj import Transformer  # Loading it would slow every start.

    return Box(*Transformer.from_crs(crs, "OGC:CRS84", always_xy=True).transform_bounds(*box))


def _no_features(url: URL) -> OtherDialectError:
    return OtherDialectError(
        f"{shown(url)} has no ArcGIS feature layer that can be queried (groups, rasters and "
        "tables are none); give the address of a service or layer that has."
    )
