"""The true answers, from none of parcelmesh's code."""

import functools
import gzip

import msgspec
import numpy as np
import pyproj
import shapely
import shapely.geometry

from support.system.porto import PORTO_PATH, Oracle

PORTO_METRES = 3763  # the EPSG code of Portugal's national grid
GRID_ERROR_METRES = 0.1


def features_in(body):
    return msgspec.json.decode(body)["features"]


@functools.cache
def porto():
    return Truth(features_in(gzip.decompress(PORTO_PATH.read_bytes())))


class Truth(Oracle):
    def __init__(self, features):
        self.features = features
        self._shapes = np.array([shapely.geometry.shape(f["geometry"]) for f in features])

    def check_body(self, window, body):
        self.check(window, features_in(body))

    def bytes_in(self, windows):
        """Of the GeoJSON of all their answers."""
        sizes = np.array([len(msgspec.json.encode(feature)) for feature in self.features])
        boxes = [shapely.box(*window) for window in windows]
        _, found = shapely.STRtree(self._shapes).query(boxes, "intersects")
        return int(sizes[found].sum())

    def nearest_checker(self, k):
        """For Porto. Features that tie may stand for each other."""
        project = pyproj.Transformer.from_crs(4326, PORTO_METRES, always_xy=True).transform
        shapes = shapely.transform(self._shapes, project, interleaved=False)
        numbers = {feature["id"]: n for n, feature in enumerate(self.features)}

        def check(point, body):
            metres = shapely.distance(shapes, shapely.Point(project(*point)))
            found = [numbers[feature["id"]] for feature in features_in(body)]
            assert len(set(found)) == len(found) == k, f"near={point}: {len(found)} features"
            error = np.abs(metres[found] - np.sort(metres)[:k]).max()
            assert error <= GRID_ERROR_METRES, f"near={point}: {error} m too far"

        return check
