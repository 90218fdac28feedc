import math
import random
from itertools import islice

import numpy as np
import pyproj
import pytest

from parcelmesh.cache.errors import RequestError
from parcelmesh.cache.geometry.boxes import WORLD
from parcelmesh.sim.workloads import windows_around

PORTO = (-8.6122, 41.1425)


def trace(count, centre=PORTO, deviation=1000, side=500, seed=1):
    rng = random.Random(seed)
    windows = windows_around(centre, deviation_metres=deviation, side_metres=side, rng=rng)
    return list(islice(windows, count))


def test_windows_have_the_size_and_spread_asked_for():
    metres = pyproj.Proj(proj="aeqd", lon_0=PORTO[0], lat_0=PORTO[1], ellps="WGS84")
    boxes = np.array(trace(4000))
    low, high = np.array(metres(*boxes.T[:2])), np.array(metres(*boxes.T[2:]))
    assert high - low == pytest.approx(500, rel=0.01)
    centres = (low + high) / 2
    assert centres.mean(axis=1) == pytest.approx(0, abs=50)
    assert centres.std(axis=1) == pytest.approx(1000, rel=0.05)
    assert (abs(centres) < 1000).mean() == pytest.approx(0.683, abs=0.02)
    assert abs(np.corrcoef(centres)[0, 1]) < 0.05


def test_the_seed_alone_decides_the_trace():
    assert trace(5) == trace(5) != trace(5, seed=2)


def test_windows_stay_in_the_world():
    for box in trace(100, centre=(180, 90)):
        assert box.within(WORLD) == box
        assert box.west <= box.east
        assert box.south <= box.north


@pytest.mark.parametrize(
    "wrong", [{"side": 0}, {"deviation": -1}, {"side": math.nan}, {"centre": (41, 200)}]
)
def test_nonsense_is_refused_before_the_first_window(wrong):
    with pytest.raises(RequestError):
        trace(0, **wrong)
