"""Vector files, held in memory, as a service."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ...boxes import WORLD, Box
from ...crowds import refuse_crowd
from ...descriptions import EVERYTHING, Description
from ...errors import BackendError, RequestError
from ...features import Features, envelopes_meet, key_of, points_inside
from ...layers import Layer, layer_named
from ...schema import Schema
from ..kinds import Survey
from ..service import Fetched
from .geojson_file import GEOJSON_SUFFIXES, read_geojson
from .options import FileOptions

WRAPPER_SUFFIXES = (".gz", ".zip")
DEGREES = Box(-360.0, -90.0, 360.0, 90.0)
"""Where coordinates can be degrees; some files count longitude from 0 to 360."""


class FileService:
    """Never selects: everything is in memory already. Making one blocks."""

    def __init__(
        self,
        features_by_layer: Mapping[str, Features],
        declared_by_layer: Mapping[str, Schema] | None = None,
    ) -> None:
        self._features = features_by_layer
        self._schemas = {
            name: _schema_of(features, (declared_by_layer or {}).get(name, Schema({})))
            for name, features in features_by_layer.items()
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
        features = self._features_of(layer)
        if box is not None:
            features = features.where(envelopes_meet(features.envelopes, [box]))
        refuse_crowd(features, box or WORLD, most)
        return Fetched(features)

    async def fetch_unplaced(self, layer: str) -> Features:
        features = self._features_of(layer)
        return features.where(~points_inside(features.anchors, [WORLD]))

    async def fetch_lead(self, layer: str, count: int) -> Features:
        features = self._features_of(layer)
        return features.take(np.arange(min(count, len(features))))

    async def find(self, layer: str, feature_id: str) -> Features:
        features = self._features_of(layer)
        return features.where(features.keys == np.uint64(key_of(feature_id)))

    def _features_of(self, layer: str) -> Features:
        return self._features[layer_named(self._layers, layer).name]


def read_files(paths: Sequence[Path], options: FileOptions = FileOptions()) -> FileService:  # noqa: B008
    """Read every layer of every file. Blocks."""
    layers: dict[str, Features] = {}
    declared: dict[str, Schema] = {}
    for path in paths:
        for name, (features, schema) in _read_file(path).items():
            if name in layers:
                raise RequestError(
                    f"Two layers would be called {name!r}, the second from {path}; "
                    "rename one of them or leave one out."
                )
            _refuse_unless_degrees(path, features)
            layers[name], declared[name] = features, schema
    return FileService(layers, declared)


def _read_file(path: Path) -> dict[str, tuple[Features, Schema]]:
    """Each layer, with what the format declares about it."""
    unwrapped = Path(path.stem if path.suffix.lower() in WRAPPER_SUFFIXES else path.name)
    try:
        path.open("rb").close()  # The system explains a missing file or a folder best.
        if unwrapped.suffix.lower() in GEOJSON_SUFFIXES and path.suffix.lower() != ".zip":
            return {unwrapped.stem: (read_geojson(path), Schema({}))}
        from .ogr_file import read_layers  # Loading GDAL would slow every start.

        layers = read_layers(path)
    except OSError as error:
        raise RequestError(
            f"Cannot read {path} ({error.strerror or error}); give the path of a vector file, "
            "or a URL that starts with http:// or https://."
        ) from error
    except BackendError as error:
        raise RequestError(f"{path}: {error}") from error
    return layers if len(layers) > 1 else {unwrapped.stem: next(iter(layers.values()))}


def _refuse_unless_degrees(path: Path, features: Features) -> None:
    anchors = features.anchors[~np.isnan(features.anchors[:, 0])]
    if 2 * points_inside(anchors, [DEGREES]).sum() < len(anchors):
        raise RequestError(
            f"The coordinates in {path} are not longitude and latitude; save the file with its "
            "coordinate system named, as `ogr2ogr -a_srs EPSG:CODE` does."
        )


def _schema_of(features: Features, declared: Schema) -> Schema:
    survey = Survey(features.encoded)
    types = survey.geometry_types
    return Schema(
        survey.properties(declared.properties, is_sample=False),
        geometry_name=declared.geometry_name,
        geometry_type=min(types) if len(types) == 1 else None,
    )


def _extent_of(features: Features) -> Box | None:
    envelopes = features.envelopes[envelopes_meet(features.envelopes, [WORLD])]
    if not len(envelopes):
        return None
    return Box(*envelopes[:, :2].min(0).tolist(), *envelopes[:, 2:].max(0).tolist()).within(WORLD)
