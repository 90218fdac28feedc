import pytest
import shapely

from parcelmesh.bootstrap.founding.density import read_density
from parcelmesh.bootstrap.founding.proposal import Proposal
from parcelmesh.cache.errors import RequestError
from parcelmesh.overlay.balancing import Balancing, Density

LARGE = shapely.box(0, 0, 2, 2).difference(shapely.box(0.5, 0.5, 1.5, 1.5))
SMALL = shapely.box(100, 50, 101, 51)


def written(path, *shapes):
    features = ",".join(
        f'{{"type":"Feature","properties":{{}},"geometry":{shapely.to_geojson(shape)}}}'
        for shape in shapes
    )
    path.write_text(f'{{"type":"FeatureCollection","features":[{features}]}}')
    return str(path)


def test_an_area_is_sampled_evenly_and_mixed_by_weight(tmp_path):
    file = written(tmp_path / "a=b.geojson", LARGE, SMALL, shapely.Point(9, 9))
    proposal = Proposal(density=read_density([file, "load=3"]))
    balancing = proposal.balancing_from(Balancing())
    assert balancing.density == Density(area=0.25, data=0, load=0.75)
    points = shapely.points(balancing.area)
    assert shapely.intersects(LARGE | SMALL, points).all()
    assert shapely.intersects(SMALL, points).mean() == pytest.approx(1 / 4, abs=0.01)
    assert read_density([f"{file}=2"]).area == balancing.area
    assert Proposal().balancing_from(balancing) == balancing


@pytest.mark.parametrize(
    ("terms", "why"),
    [
        (["laod"], "no file"),
        (["load=0"], "above 0"),
        (["data=nan"], "above 0"),
        (["load", "load=2"], "twice"),
    ],
)
def test_a_density_that_makes_no_sense_is_refused(terms, why):
    with pytest.raises(RequestError, match=why):
        read_density(terms)


def test_a_file_without_polygons_is_refused(tmp_path):
    with pytest.raises(RequestError, match="covers no area"):
        read_density([written(tmp_path / "a.geojson", shapely.Point(9, 9))])


@pytest.mark.parametrize("given", [{"alpha": 1.5}, {"beta": -1}, {"beta": float("nan")}])
def test_gravity_out_of_range_is_refused(given):
    with pytest.raises(RequestError, match="out of range"):
        Proposal(**given).checked_source("a.geojson")


def test_flags_of_another_topology_are_refused():
    with pytest.raises(RequestError, match="--topology springs"):
        Proposal(alpha=0).check_flags_suit("delaunay")
    with pytest.raises(RequestError, match="--topology delaunay"):
        Proposal(density=read_density(["data"])).check_flags_suit("springs")
