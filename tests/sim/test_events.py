from itertools import pairwise
from statistics import fmean, pstdev

import pytest
import shapely

from parcelmesh.cache.errors import RequestError
from parcelmesh.cache.geometry.boxes import Box
from parcelmesh.sim.datasets import load
from parcelmesh.sim.events import Asking, events_of, place_of
from parcelmesh.sim.movement import metres_between
from parcelmesh.sim.scenario import Generated, Scenario, Workload
from parcelmesh.sim.trace import Recorded, read_trace
from parcelmesh.sim.workloads import METRES_PER_DEGREE

ISLAND = Generated(300, 4_000, 4_000, "island")
TRACE = "seconds,west,south,east,north,user\n11.5,1,2,3,4.5,Zoë\n10,-1,-2,0,0,b\n12,1,2,3,4,Zoë\n"


@pytest.fixture(scope="module")
def island():
    return load(ISLAND, 0)


def events(dataset, **workload):
    return events_of(Scenario(ISLAND, Workload(**workload), seconds=20), dataset)


def places(dataset, **workload):
    return [place_of(event.query) for event in events(dataset, **workload)]


def test_an_island_has_most_features_and_all_uniform_queries(island):
    assert 0.9 < shapely.contains_xy(island.land, island.features.anchors).mean() < 1
    assert island.land.area < island.extent.area / 4
    assert shapely.contains_xy(island.land, places(island, pattern="uniform")).all()


def test_a_hot_spot_has_its_place_and_spread(island):
    xs, ys = zip(*places(island, spots=1, centres=((0.7, 0.4),)), strict=True)
    assert metres_between((fmean(xs), fmean(ys)), island.at((0.7, 0.4))) < 60
    assert pstdev(ys) * METRES_PER_DEGREE == pytest.approx(300, rel=0.15)


@pytest.mark.parametrize("pattern", ["moving-hot-spots", "streets", "waypoint"])
def test_movers_keep_their_speed(island, pattern):
    path = places(
        island, pattern=pattern, users=1, spots=1, deviation_metres=0, metres_per_second=100
    )
    steps = [metres_between(*pair) for pair in pairwise(path)]
    assert max(steps) < 5.01
    assert fmean(steps) > 4.9  # Corners are cut.
    along_grid = [min(abs(a[0] - b[0]), abs(a[1] - b[1])) < 1e-9 for a, b in pairwise(path)]
    assert (fmean(along_grid) > 0.9) == (pattern == "streets")


def test_each_group_keeps_to_its_type(island):
    asked = {(event.user % 3, event.query.equals) for event in events(island, groups=3)}
    assert len(asked) == len({equals for _, equals in asked}) == 3
    with pytest.raises(RequestError, match="too few"):
        events(island, groups=9)


def test_updates_leave_the_queries_alone(island):
    mixed = events(island, updates_per_second=2)
    assert [event for event in mixed if isinstance(event, Asking)] == events(island)
    assert len(mixed) == 440


@pytest.mark.parametrize(
    "content",
    [
        TRACE.encode("utf-8-sig"),
        TRACE.encode("utf-16"),
        TRACE.encode("cp1252"),
        TRACE.replace(",", ";").replace(".", ",").replace("\n", "\r\n\r\n").encode(),
    ],
)
def test_a_trace_is_read_however_it_was_saved(tmp_path, content):
    (tmp_path / "trace.csv").write_bytes(content)
    assert read_trace(tmp_path / "trace.csv") == [
        Recorded(0, 1, Box(-1, -2, 0, 0)),
        Recorded(1.5, 0, Box(1, 2, 3, 4.5)),
        Recorded(2, 0, Box(1, 2, 3, 4)),
    ]


@pytest.mark.parametrize("row", ["nan,1,2,3,4,a", "1,3,2,1,4,a", "1,1,2,3,91,a", "1,1,2", "x,,,,,"])
def test_a_bad_row_of_a_trace_is_named(tmp_path, row):
    (tmp_path / "trace.csv").write_text(TRACE + row, encoding="utf-8")
    with pytest.raises(RequestError, match="Line 5 "):
        read_trace(tmp_path / "trace.csv")


def test_a_trace_is_replayed_until_the_run_ends(tmp_path, island):
    (tmp_path / "trace.csv").write_text(TRACE + "99,1,2,3,4,b", encoding="utf-8")
    replayed = events(island, trace=tmp_path / "trace.csv")
    assert [(each.seconds, each.user) for each in replayed] == [(0, 1), (1.5, 0), (2, 0)]
