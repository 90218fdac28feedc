"""The shortcuts for huge geometries and for many parcels give what the plain ways do."""

import json
import random

import numpy as np
import pytest
import shapely

from parcelmesh.cache.answers.paging import read_page
from parcelmesh.cache.caching import Cache
from parcelmesh.cache.crowds import Crowded
from parcelmesh.cache.features import Features
from parcelmesh.cache.geometry import cells, geometries
from parcelmesh.cache.geometry.boxes import WORLD, Box
from parcelmesh.cache.geometry.distances import bounds_to, distances_to
from parcelmesh.cache.geometry.ranking import positions_in
from parcelmesh.cache.layers import Layer
from parcelmesh.cache.parcels import shelf, store
from parcelmesh.cache.parcels.cutting import reach_of
from parcelmesh.cache.parcels.store import Store
from parcelmesh.cache.query import Query
from parcelmesh.cache.source import Bundle, Origin, Parcel, Want

RING, HIGH = [[0, 0], [9e0, -0.5], [1e-7, 9], [0, 0]], [[1, 1, 5], [2, 1, 6], [1, 2, 7], [1, 1, 5]]
GROUND = cells.cover_at(Box(0.1, 0.1, 11, 5.5), 8)


@pytest.mark.parametrize(
    ("kind", "coordinates"),
    [
        ("LineString", HIGH),
        ("LineString", [[1, 2], [3, 4, 5], [6]]),
        ("LineString", [[1, 2], [3, None]]),
        ("Polygon", [RING, RING[::-1]]),
        ("Polygon", []),
        ("MultiPoint", RING),
        ("MultiLineString", [RING, RING[:2]]),
        ("MultiPolygon", [[HIGH], [HIGH, HIGH]]),
    ],
)
def test_a_large_geometry_reads_as_geos_reads_it(monkeypatch, kind, coordinates):
    monkeypatch.setattr(geometries, "MAX_BYTES_AT_ONCE", 8)
    texts = [json.dumps({"type": kind, "coordinates": coordinates}).encode()] * 2
    expected = shapely.from_geojson(texts, on_invalid="ignore")
    assert list(shapely.to_wkb(geometries.read_geometries(texts))) == list(shapely.to_wkb(expected))


def test_the_boxes_of_many_cells_are_those_of_each():
    rng = random.Random(1)
    some = [4**level + n for level in range(25) for n in (0, rng.randrange(4**level), 4**level - 1)]
    some += [cells.UNPLACED, cells.LEAD]
    assert cells.boxes_of(some).tolist() == [list(cells.box_of(cell)) for cell in some]


@pytest.mark.parametrize("corner", [(8, 1), (8, 1.9)])
def test_a_stray_hole_counts_only_within_the_envelope(corner):
    stray = shapely.Polygon([(0, 0), (4, 0), (0, 4)], [[(1, 1), (2, 1), corner, (1, 1000)]])
    features = Features.of([1], [b"{}"], np.array([stray]))
    [position] = positions_in(features, (Box(3, 0.5, 9, 2),))
    assert stray.intersects(reach_of(4**cells.FINEST_LEVEL + int(position)).shape())
    assert distances_to((20, 1), features) >= bounds_to((20, 1), features)[0]


def test_shapes_of_every_size_decode_to_themselves_again_and_again():
    lines = [shapely.linestrings(np.arange(2.0 * n).reshape(n, 2)) for n in (2, 40, 41, 900, 9000)]
    given = [None, shapely.Point(1, 2), *lines]
    features = Features.of(range(len(given)), [b"{}"] * len(given), np.array(given))
    assert list(features.geometries()) == given
    assert list(features.take(np.arange(len(given))[::-1]).geometries()) == given[::-1]


def test_the_newest_copy_has_the_latest_version_then_time_and_then_comes_first():
    rng = random.Random(1)
    ids = [rng.randrange(150) for _ in range(400)]
    times, versions = (np.array(rng.choices(range(3), k=len(ids))) for _ in range(2))
    features = Features.of(ids, [b"{}"] * len(ids), np.full(len(ids), None))
    best = {}
    for at in sorted(range(len(ids)), key=lambda at: (-versions[at], -times[at])):
        best.setdefault(int(features.keys[at]), at)
    assert features.stamped(times, versions).newest().tolist() == [best[k] for k in sorted(best)]


def filled():
    """A parcel with one point for each cell of the ground, the cell being its id."""
    kept = Store(2**30)
    for cell in GROUND:
        point = np.array([shapely.Point(cells.centre_of(cell))])
        features = Features.of([cell], [b"%d" % cell], point)
        kept.keep("a", Bundle(features, (Parcel(cell, 0.0),), Origin.BACKEND))
    return kept


class Nowhere:
    async def layers(self):
        return {"a": Layer("a")}

    async def read(self, want):
        return []


async def test_a_read_of_too_many_parcels_is_divided_and_loses_nothing(monkeypatch, nursery):
    monkeypatch.setattr(shelf, "MAX_PARCELS_PER_READ", 8)
    kept = filled()
    with pytest.raises(Crowded):
        kept.probe(Want("a", (cells.ROOT,), most=5000))
    cache = Cache(kept, Nowhere(), nursery, clock=lambda: 1.0)
    page = await read_page(cache, Query("a", (WORLD,), limit=1000))
    assert sorted(map(int, page.features.encoded)) == sorted(GROUND)


def test_an_eviction_judges_only_as_many_parcels_as_it_must(monkeypatch):
    monkeypatch.setattr(store, "MAX_JUDGED_PARCELS", 10)
    kept, judged = filled(), []
    kept.is_spare = lambda _, parcel: judged.append(parcel.cell) or parcel.cell == GROUND[9]
    kept.budget_bytes = kept.size_bytes
    kept.keep("b", Bundle(Features.empty(), (Parcel(cells.ROOT, 0.0),), Origin.BACKEND))
    assert judged == GROUND[:10]
    gone = set(GROUND) - {parcel.cell for parcel in kept.parcels()["a"]}
    assert gone == {GROUND[9], *GROUND[:3]}
    assert [cell for cell in GROUND if not len(kept.find("a", str(cell)))] == [
        cell for cell in GROUND if cell in gone
    ]
