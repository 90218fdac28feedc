import json

import numpy as np
import pytest

from parcelmesh.cache.errors import BackendError
from parcelmesh.cache.features import key_of
from parcelmesh.cache.geojson import features_from
from support.scripted_server import decoded, feature

NOWHERE = [np.nan] * 4
OPEN_RING = [[0, 0], [2, 0], [2, 3]]


def indexed(*features):
    return features_from([json.dumps(each).encode() for each in features])


def test_only_white_space_changes():
    text = b'{ "id": 9007199254740993,\n "geometry": null, "x": [1.10, 1e2, "a  \\u00e9"] }'
    (kept,) = features_from([text]).encoded
    assert kept == b'{"id":9007199254740993,"geometry":null,"x":[1.10,1e2,"a  \\u00e9"]}'


@pytest.mark.parametrize(
    ("kind", "coordinates", "envelope"),
    [
        (None, None, NOWHERE),
        ("Point", [], NOWHERE),
        ("Point", None, NOWHERE),
        ("Point", [None, None], NOWHERE),
        ("Polygon", [[]], NOWHERE),
        ("Point", [1, 2, 3], [1, 2, 1, 2]),
        ("Point", [1, 2, None, 4], [1, 2, 1, 2]),
        ("MultiPoint", [[], [1, 2]], [1, 2, 1, 2]),
        ("LineString", [[1, 2]], [1, 2, 1, 2]),
        ("MultiLineString", [[], [[1, 2]], [[3, 4, 5], [6, 7]]], [1, 2, 6, 7]),
        ("Polygon", [OPEN_RING], [0, 0, 2, 3]),
        ("Polygon", [[[1, 2]]], [1, 2, 1, 2]),
        ("Polygon", [[[0, 0], [1, 1], [1, 0], [0, 1], [0, 0]]], [0, 0, 1, 1]),
        ("MultiPolygon", [[], [OPEN_RING]], [0, 0, 2, 3]),
    ],
)
def test_odd_geometries_are_kept_alone_and_in_collections(kind, coordinates, envelope):
    alone = feature("a", kind, coordinates)
    members = [alone["geometry"]] if kind else []
    nested = alone | {"id": "b", "geometry": {"type": "GeometryCollection", "geometries": members}}
    features = indexed(alone, nested)
    assert decoded(features) == [alone, nested]
    np.testing.assert_array_equal(features.envelopes, [envelope, envelope])


def test_derived_ids_are_stable_and_keep_twins_apart():
    twin, other = feature(None, "Point", [1, 1]), feature(None, "Point", [2, 2]) | {"id": None}
    features = indexed(twin, other, twin)
    assert len(set(features.keys)) == 3
    assert set(indexed(twin, twin).keys) | set(indexed(other).keys) == set(features.keys)
    assert [key_of(each["id"]) for each in decoded(features)] == features.keys.tolist()


def test_a_shared_id_is_told_from_a_repeat():
    first, second = feature(7, "Point", [1, 1]), feature("7", "Point", [2, 2])
    assert decoded(indexed(first, first).distinct()) == [first]
    assert len({each["id"] for each in decoded(indexed(first, second, first).distinct())}) == 2


def test_no_features():
    assert len(features_from([])) == 0


@pytest.mark.parametrize(
    "text", [b"3", b'{"id":', b'{"geometry":{"type":"Arc","coordinates":[1]}}', b'{"geometry":7}']
)
def test_what_cannot_be_placed_is_an_error_rather_than_lost(text):
    with pytest.raises(BackendError, match="not valid GeoJSON"):
        features_from([text])
