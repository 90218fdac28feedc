"""Vector files, held in memory, as a service."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import trio

from ...answers.samples import telling_first
from ...crowds import refuse_crowd
from ...errors import RequestError
from ...features import Features, envelopes_meet, key_of, points_inside
from ...geometry.boxes import WORLD, Box
from ...layers import Layer, layer_named
from ...reuse.descriptions import EVERYTHING, Description
from ...schema import Schema
from ..service import Fetched
from .blocks import BLOCK_FEATURES, Blocks
from .formats import layers_in
from .geojson_file import surveyed
from .options import FileOptions

SAMPLE_FEATURES = 4_096
"""A far larger box is declined on a sample, or each page of a layer would cost the whole of it."""


class FileService:
    """Never selects: everything is in memory already. Making one blocks."""

    def __init__(
        self,
        features_by_layer: Mapping[str, Features],
        schemas: Mapping[str, Schema] | None = None,
    ) -> None:
        self._features = features_by_layer
        self._blocks = {name: Blocks(features) for name, features in features_by_layer.items()}
        self._leads: dict[tuple[str, int], Features] = {}
        self._schemas = schemas or {
            name: surveyed(features) for name, features in features_by_layer.items()
        }
        self._layers = {
            name: Layer(name, title=name, extent=_extent_of(features))
            for name, features in features_by_layer.items()
        }

    async def layers(self) -> Mapping[str, Layer]:
        return self._layers

    async def schema(self, layer: str) -> Schema:
        return self._schemas[layer_named(self._layers, layer).name]

    async def fetch(
        self, layer: str, box: Box | None, most: int | None, description: Description = EVERYTHING
    ) -> Fetched:
        features, blocks, ground = self._features_of(layer), self._blocks[layer], box or WORLD
        near = blocks.near(ground)
        candidates = len(near) * BLOCK_FEATURES
        if most is not None and candidates > 2 * max(most, SAMPLE_FEATURES):
            stride = candidates // SAMPLE_FEATURES
            sample = blocks.features_in(ground, near, stride)
            refuse_crowd(sample, ground, most, len(sample) * stride)
        if box is not None:
            features = blocks.features_in(box, near)
        refuse_crowd(features, ground, most)
        return Fetched(features)

    async def fetch_unplaced(self, layer: str) -> Features:
        features = self._features_of(layer)
        return features.where(~points_inside(features.anchors, [WORLD]))

    async def fetch_lead(self, layer: str, count: int) -> Features:
        features = self._features_of(layer)
        if (layer, count) not in self._leads:
            chosen = await trio.to_thread.run_sync(telling_first, features, count)
            self._leads[layer, count] = features.take(chosen)
        return self._leads[layer, count]

    async def find(self, layer: str, feature_id: str) -> Features:
        features = self._features_of(layer)
        return features.where(features.keys == np.uint64(key_of(feature_id)))

    def _features_of(self, layer: str) -> Features:
        return self._features[layer_named(self._layers, layer).name]


def read_files(paths: Sequence[Path], options: FileOptions = FileOptions()) -> FileService:  # noqa: B008
    """Read every layer of every file. Blocks."""
    features: dict[str, Features] = {}
    schemas: dict[str, Schema] = {}
    for path in paths:
        for name, layer in layers_in(path, options):
            if name in features:
                raise RequestError(
                    f"Two layers would be called {name!r}, the second from {path}; "
                    "rename one of them or leave one out."
                )
            features[name], schemas[name] = layer
    return FileService(features, schemas)


def _extent_of(features: Features) -> Box | None:
    envelopes = features.envelopes[envelopes_meet(features.envelopes, [WORLD])]
    if not len(envelopes):
        return None
    return Box(*envelopes[:, :2].min(0).tolist(), *envelopes[:, 2:].max(0).tolist()).within(WORLD)
