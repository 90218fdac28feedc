"""The one layer that a simulation asks about: generated, or read from a file."""

import math
import random
from collections.abc import Mapping
from dataclasses import dataclass, replace

import msgspec
import numpy as np
import shapely

from ..cache.errors import RequestError
from ..cache.features import Features, envelopes_meet
from ..cache.geojson import features_from
from ..cache.geometry.boxes import WORLD, Box, Point
from ..cache.schema import Schema
from ..cache.sources.files.formats import layers_in
from .city import CITY_CENTRE
from .scenario import DataFile, Generated
from .workloads import moved

TOWNS = 12
RURAL_SHARE = 0.3  # of features, outside towns
SEA_SHARE = 0.03  # of an island's features
OUTLYING_SHARE = 0.01  # of a file's features on each side, lest one ferry route stretch its extent
_TOWN_DEVIATION = 0.03  # of the extent
_CITY_DEVIATION = 0.12
_ISLAND_CENTRE = 0.35, 0.5
_ISLAND_RADIUS = 0.25
_COAST_POINTS = 48


@dataclass(frozen=True, slots=True)
class Dataset:
    layer: str
    features: Features
    schema: Schema
    extent: Box
    land: shapely.Polygon
    """The whole extent, unless it is an island."""
    type_property: str

    def at(self, shares: Point) -> Point:
        """The point at these shares of the width and the height."""
        return _at(self.extent, shares)

    def on_land(self, rng: random.Random) -> Point:
        return _inside(self.land, rng)

    def type_of(self, index: int) -> object:
        properties = msgspec.json.decode(self.features.encoded[index]).get("properties")
        return properties.get(self.type_property) if properties else None


def load(data: Generated | DataFile, seed: int) -> Dataset:
    if isinstance(data, DataFile):
        return _chosen(dict(layers_in(data.path, data.options)), data)
    return _generate(data, random.Random(seed))


def read_copy(data: DataFile) -> Dataset:
    """Of a layer that is served elsewhere, so a file's only layer may have any name."""
    layers = dict(layers_in(data.path, data.options))
    if len(layers) == 1:
        return _chosen(layers, replace(data, layer=None))
    if data.layer not in layers:
        raise RequestError(f"{data.path} has no layer {data.layer!r}; give a copy of that layer.")
    return _chosen(layers, data)


def _chosen(layers: Mapping[str, tuple[Features, Schema]], data: DataFile) -> Dataset:
    name = data.layer or (next(iter(layers)) if len(layers) == 1 else None)
    if name is None or name not in layers:
        raise RequestError(f"Choose one layer of {data.path} with --layer: {', '.join(layers)}.")
    features, schema = layers[name]
    features = features.where(envelopes_meet(features.envelopes, [WORLD]))
    if not len(features):
        raise RequestError(f"No feature of {data.path} has a place; give a file with geometries.")
    low = np.quantile(features.envelopes[:, :2], OUTLYING_SHARE, axis=0, method="lower")
    high = np.quantile(features.envelopes[:, 2:], 1 - OUTLYING_SHARE, axis=0, method="higher")
    extent = Box(*low.tolist(), *high.tolist())
    extent = extent.padded(1e-6).within(WORLD)  # A single point has no area to ask about.
    return Dataset(name, features, schema, extent, shapely.box(*extent), data.type_property)


def _generate(data: Generated, rng: random.Random) -> Dataset:
    east, north = data.width_metres / 2, data.height_metres / 2
    extent = Box(*moved(CITY_CENTRE, -east, -north), *moved(CITY_CENTRE, east, north))
    whole = shapely.box(*extent)
    land = _island(extent, rng) if data.terrain == "island" else whole
    towns = [_inside(land, rng) for _ in range(TOWNS)]
    deviation = _TOWN_DEVIATION
    if data.terrain == "city":
        towns, deviation = [extent.centre], _CITY_DEVIATION

    def place() -> Point:
        if data.terrain == "island" and rng.random() < SEA_SHARE:
            return _inside(whole, rng)
        if data.terrain != "uniform" and rng.random() >= RURAL_SHARE:
            x, y = rng.choice(towns)
            x = rng.gauss(x, deviation * (extent.east - extent.west))
            y = rng.gauss(y, deviation * (extent.north - extent.south))
            if shapely.contains_xy(land, x, y):
                return x, y
        return _inside(land, rng)

    encoded = [
        msgspec.json.encode(
            {
                "type": "Feature",
                "id": number,
                "geometry": {"type": "Point", "coordinates": [round(each, 7) for each in place()]},
                "properties": {"type": f"type-{rng.randrange(data.types)}"},
            }
        )
        for number in range(data.features)
    ]
    schema = Schema({"type": "string"}, geometry_type="Point", filterable=("type",))
    return Dataset("places", features_from(encoded), schema, extent, land, "type")


def _island(extent: Box, rng: random.Random) -> shapely.Polygon:
    phase = rng.uniform(0, math.tau)
    x, y = _ISLAND_CENTRE
    coast: list[Point] = []
    for step in range(_COAST_POINTS):
        angle = math.tau * step / _COAST_POINTS
        reach = _ISLAND_RADIUS * (1 + 0.2 * math.sin(3 * angle + phase) + 0.1 * math.sin(7 * angle))
        coast.append(_at(extent, (x + reach * math.cos(angle), y + reach * math.sin(angle))))
    return shapely.Polygon(coast)


def _at(box: Box, shares: Point) -> Point:
    across, up = shares
    return box.west + across * (box.east - box.west), box.south + up * (box.north - box.south)


def _inside(area: shapely.Polygon, rng: random.Random) -> Point:
    box = Box(*area.bounds)
    while True:
        point = _at(box, (rng.random(), rng.random()))
        if shapely.contains_xy(area, *point):
            return point
