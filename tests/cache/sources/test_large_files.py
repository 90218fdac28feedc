import numpy as np
import pytest
import shapely

from parcelmesh.cache.crowds import Crowded
from parcelmesh.cache.features import Features
from parcelmesh.cache.geometry import cells
from parcelmesh.cache.geometry.boxes import WORLD, Box
from parcelmesh.cache.schema import Schema
from parcelmesh.cache.sources.files.service import FileService

COUNT = 12_000


@pytest.fixture(scope="module")
def geometries():
    """Points, three quarters of them in the east; some long lines; some with no place."""
    rng = np.random.default_rng(1)
    spots = rng.uniform((-50, 1), (150, 80), (COUNT, 2))
    shapes = shapely.points(spots)
    shapes[:40] = shapely.linestrings(rng.uniform(-80, 80, (40, 2, 2)))
    shapes[40:50] = None
    return shapes


def serving(geometries):
    features = Features.of(range(len(geometries)), [b"{}"] * len(geometries), geometries)
    return features, FileService({"a": features}, {"a": Schema({})})


async def test_a_box_brings_what_a_search_of_the_whole_file_would(geometries):
    features, service = serving(geometries)
    corners = np.sort(np.random.default_rng(2).uniform(-90, 90, (20, 2, 2)), axis=1)
    on_a_point = Box(*features.envelopes[99].tolist())
    for box in [WORLD, on_a_point, *(Box(*each.ravel().tolist()) for each in corners)]:
        expected = np.sort(shapely.STRtree(geometries).query(shapely.box(*box)))
        fetched = await service.fetch("a", box, COUNT)
        assert fetched.features.keys.tolist() == features.keys[expected].tolist()


async def test_a_crowd_judged_on_a_sample_says_where_the_features_are(geometries):
    _, service = serving(geometries)
    with pytest.raises(Crowded) as raised:
        await service.fetch("a", WORLD, 100)
    east = cells.cell_at(1, 1, 1)
    assert raised.value.load_in([east]) == pytest.approx(0.75 * COUNT, rel=0.03)


async def test_a_layer_with_no_geometry_has_nothing_in_any_box(geometries):
    _, service = serving(geometries[40:50])
    assert len((await service.fetch("a", WORLD, 100)).features) == 0
