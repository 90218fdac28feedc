"""Central Porto from OpenStreetMap, its trace of windows, and the true answer to each."""

import gzip
import itertools
import json
import random

import numpy as np
import shapely
import shapely.geometry

from parcelmesh.sim.workloads import windows_around

from .prerequisites import CHECKOUT

PORTO_PATH = CHECKOUT.parent / "shared" / "data" / "porto.geojson.gz"
CENTRE = (-8.6122, 41.1425)


def porto_trace(count, seed):
    rng = random.Random(seed)
    windows = windows_around(CENTRE, deviation_metres=1000, side_metres=500, rng=rng)
    return list(itertools.islice(windows, count))


def bbox_text(window):
    return ",".join(map(repr, window))


class Oracle:
    """Tests every feature against every window, with no index and none of parcelmesh's code."""

    def __init__(self, path):
        self.features = json.loads(gzip.decompress(path.read_bytes()))["features"]
        self._shapes = np.array([shapely.geometry.shape(f["geometry"]) for f in self.features])

    def check(self, window, answer):
        """`answer` has to hold each feature that touches the window once, geometry unchanged."""
        touching = np.flatnonzero(shapely.intersects(self._shapes, shapely.box(*window)))
        expected = {self.features[n]["id"]: self.features[n]["geometry"] for n in touching}
        found = {feature["id"]: feature["geometry"] for feature in answer}
        faults = {
            "missing": sorted(expected.keys() - found.keys()),
            "extra": sorted(found.keys() - expected.keys()),
            "changed": sorted(
                id_ for id_ in expected.keys() & found if found[id_] != expected[id_]
            ),
            "repeats": len(answer) - len(found),
        }
        assert not any(faults.values()), f"bbox={bbox_text(window)}: {faults}"
