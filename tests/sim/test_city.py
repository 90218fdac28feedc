import numpy as np
import pyogrio
import pytest
import shapely
from shapely.geometry import shape

from parcelmesh.sim.city import CITY_CENTRE, generate_city, write_city


@pytest.fixture(scope="module")
def city():
    return generate_city()


@pytest.fixture(scope="module")
def shapes(city):
    return {
        layer: np.array([shape(feature["geometry"]) for feature in features])
        for layer, features in city.items()
    }


def test_the_seed_alone_decides_the_city(city):
    assert generate_city(0) == city
    assert generate_city(1)["streets"] != city["streets"]


def test_features_are_valid_and_have_distinct_ids(city, shapes):
    assert list(city) == ["buildings", "streets", "places"]
    ids = [feature["id"] for features in city.values() for feature in features]
    assert 13_000 < len(set(ids)) == len(ids) < 17_000
    everything = np.concatenate(list(shapes.values()))
    assert shapely.is_valid(everything).all()
    assert shapely.contains(shapely.Point(CITY_CENTRE).buffer(0.04), everything).all()
    assert shapely.is_ccw(shapely.get_exterior_ring(shapes["buildings"])).all()


def test_buildings_keep_clear_of_each_other_the_streets_and_the_river(city, shapes):
    tree = shapely.STRtree(shapes["buildings"])
    one, other = tree.query(shapes["buildings"], "intersects")
    assert (one == other).all()
    assert tree.query(shapes["streets"], "intersects").size == 0
    assert city["places"][0]["properties"]["type"] == "water"
    assert tree.query(shapes["places"][0], "intersects").size == 0


def test_only_avenues_bridge_the_river(city, shapes):
    bridges = np.flatnonzero(shapely.intersects(shapes["streets"], shapes["places"][0]))
    assert {city["streets"][index]["properties"]["type"] for index in bridges} == {"primary"}
    assert shapely.length(shapes["streets"][bridges]).max() > 0.03


def test_gdal_reads_the_files_and_sees_that_they_are_generated(city, tmp_path):
    paths = write_city(tmp_path / "new")
    assert [path.name for path in paths] == [f"{layer}.geojson" for layer in city]
    for path in paths:
        info = pyogrio.read_info(path)
        assert info["features"] == len(city[path.stem])
        assert {"kind", "type", "name"} <= set(info["fields"])
        assert "Generated" in info["layer_metadata"]["DESCRIPTION"]
