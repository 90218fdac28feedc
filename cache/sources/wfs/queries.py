"""The requests for one feature type."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from ...geometry.boxes import Box
from ..remote.paging import UNSELECTED, Selection
from .capabilities import FeatureType, Version
from .columns import Columns
from .endpoint import Endpoint, Parameters
from .fes import write_box, write_filter, write_test
from .replies import Rows, rows_in_geojson, rows_in_gml
from .systems import System

T = TypeVar("T")


class Queries(NamedTuple):
    """Bounds are in the layer's system, with their axes in the order in which they are sent."""

    endpoint: Endpoint
    version: Version
    type: FeatureType
    columns: Columns
    system: System
    repeats_box: bool
    """Given a lone box that it reprojects, MapServer cuts the page first, then drops the features
    that miss the box, and reports the rest as all. Under an `And` it tests first. Its capabilities
    need not name the system that a layer is stored in, so any box may be reprojected."""

    async def ask(self, parameters: Parameters, read: Callable[[bytes], T]) -> T:
        common = {
            "VERSION": self.version.number,
            self.version.type_names: self.type.layer.name,
            "SRSNAME": self.system.name,
        }
        return await self.endpoint.ask("GetFeature", {**common, **parameters}, read)

    def format(self, *, geojson: bool) -> Parameters:
        """GML is every server's default, and they differ over its name."""
        return {"OUTPUTFORMAT": self.type.geojson_format or ""} if geojson else {}

    def read(self, body: bytes, *, geojson: bool = False) -> Rows:
        return rows_in_geojson(body) if geojson else rows_in_gml(body, self.columns)

    def matching(
        self, bounds: Box | None, selection: Selection = UNSELECTED, *, in_filter: bool = False
    ) -> Parameters:
        """A request takes a box or a filter, so with a filter the box goes inside it."""
        own_filter, own_cql = self.endpoint.own_filter, self.endpoint.own_cql
        geometry = next(iter(self.columns.geometries), None)
        corners = ",".join(f"{number:.9f}" for number in bounds or ())
        if own_cql:
            box = f" AND BBOX(\"{geometry}\",{corners},'{self.system.name}')"
            return {"CQL_FILTER": f"({own_cql}){box}" if bounds and geometry else own_cql}
        tests = [] if selection.filter is None else [write_test(selection.filter, self.version)]
        if bounds and (tests or own_filter or in_filter or self.repeats_box):
            box = write_box(bounds, self.system.name, geometry, self.version)
            tests += [box, box] if self.repeats_box and not tests else [box]
        if tests or own_filter:
            return {"FILTER": write_filter(tests, self.version, own_filter)}
        return {"BBOX": f"{corners},{self.system.name}"} if bounds else {}

    def arranging(self, selection: Selection) -> Parameters:
        parameters: dict[str, str] = {}
        if selection.columns is not None:
            names = dict.fromkeys([*selection.columns, *self.columns.geometries[:1]])
            parameters["PROPERTYNAME"] = ",".join(names)
        if selection.order:
            keys = (f"{name} {self.version.ascending}" for name in selection.order)
            parameters["SORTBY"] = ",".join(keys)
        return parameters


def flipped(box: Box) -> Box:
    return Box(box.south, box.west, box.north, box.east)
