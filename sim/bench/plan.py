"""What a bench will send, written out before the clock starts."""

import math
import random
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import msgspec
import shapely

from ...bootstrap.client.local_peer import Gateway
from ...bootstrap.client.pages import Question, layer_path, read_pages
from ...cache.errors import RequestError
from ...cache.features import Features, envelopes_meet
from ...cache.geojson import features_from, with_members
from ...cache.geometry.boxes import WORLD, Box, Point, parse_bbox, region_of
from ...cache.schema import Schema
from ...cache.sources.files.options import FileOptions
from ..datasets import Dataset, read_copy
from ..events import Asking, events_of, place_of
from ..scenario import DataFile, Scenario, Workload

DESCRIBE_SECONDS = 120.0  # the peer may first have to learn the layers
SAMPLED_FEATURES = 1_000  # from which groups take their types


@dataclass(frozen=True, slots=True)
class Setting:
    layer: str
    workload: Workload
    seconds: float
    seed: int = 0
    bbox: str | None = None
    data: Path | None = None
    """A copy of the layer. With it, the queries are those of a simulation on that file."""
    type_property: str = "type"
    files: FileOptions = field(default_factory=FileOptions)


class Invalidating(NamedTuple):
    seconds: float
    place: Point


class Plan(NamedTuple):
    layer: str
    queries: list[Asking]
    invalidations: list[Invalidating]


class _Spatial(msgspec.Struct):
    bbox: list[list[float]]


class _Extent(msgspec.Struct):
    spatial: _Spatial


class _Described(msgspec.Struct):
    extent: _Extent | None = None


def plan_for(setting: Setting, gateways: list[Gateway]) -> Plan:
    """Blocks. Fails unless every gateway has the layer."""
    workload, seconds = setting.workload, setting.seconds
    scenario = Scenario(
        workload=workload, seconds=seconds, sample_seconds=seconds, seed=setting.seed
    )
    path = layer_path(setting.layer)
    described = [gateway.get(path, _Described, DESCRIBE_SECONDS) for gateway in gateways]
    dataset = _dataset(setting, gateways[0], described[0])
    # A simulated update needs a feature to change. Here there is only ground to invalidate.
    reading = replace(scenario, workload=replace(workload, updates_per_second=0))
    queries = [event for event in events_of(reading, dataset) if isinstance(event, Asking)]
    rng, rate = random.Random(f"write {setting.seed}"), workload.updates_per_second
    invalidations = [
        Invalidating(number / rate, place_of(rng.choice(queries).query))
        for number in range(math.ceil(rate * queries[-1].seconds))
    ]
    return Plan(setting.layer, queries, invalidations)


def _dataset(setting: Setting, gateway: Gateway, described: _Described) -> Dataset:
    extent = None if setting.bbox is None else _area(parse_bbox(setting.bbox))
    if setting.data is not None:
        file = DataFile(setting.data, setting.layer, setting.type_property, setting.files)
        copy = read_copy(file)
        features = copy.features
        if extent is not None:
            features = features.where(envelopes_meet(features.envelopes, [extent]))
        extent = extent or copy.extent
    else:
        extent = extent or _extent_of(setting, described)
        is_typed = setting.workload.groups and setting.workload.trace is None
        features = _sample(gateway, setting.layer, extent) if is_typed else Features.empty()
    land = shapely.box(*extent)
    return Dataset(setting.layer, features, Schema({}), extent, land, setting.type_property)


def _extent_of(setting: Setting, described: _Described) -> Box:
    if setting.workload.trace is not None:
        return WORLD  # a trace has its own places
    if described.extent is None:
        raise RequestError(
            f"The back-end gives no extent for {setting.layer!r}; say where to ask with --bbox."
        )
    return _area(described.extent.spatial.bbox[0])


def _area(bbox: list[float]) -> Box:
    region = region_of(bbox)
    if len(region) != 1 or not region[0].area:
        raise RequestError(
            f"The box {','.join(f'{edge:g}' for edge in bbox)} has no area, or crosses the "
            "antimeridian; give --bbox one that runs from west to east."
        )
    return region[0]


def _sample(gateway: Gateway, layer: str, extent: Box) -> Features:
    """Without geometries: the first features lie in one corner, and so would their streets."""
    question = Question(layer=layer, bbox=",".join(map(str, extent)), limit=SAMPLED_FEATURES)
    pages = read_pages(gateway, question)
    shapeless = {"geometry": b"null"}
    return features_from(
        [with_members(bytes(feature), shapeless) for page in pages for feature in page.features]
    )
