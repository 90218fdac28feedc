import json
from dataclasses import replace

import pytest

from parcelmesh.cache.geojson import features_from
from parcelmesh.cache.geometry import cells
from parcelmesh.cache.geometry.boxes import Box
from parcelmesh.cache.parcels import mentions
from parcelmesh.cache.parcels.store import Store
from parcelmesh.cache.source import Bundle, Origin, Parcel, Want

CELL, ELSEWHERE = cells.cell_at(2, 2, 2), cells.cell_at(2, 0, 0)


def keep(store, kinds, fetched_at):
    geometry = {"type": "Point", "coordinates": [1, 1]}
    texts = [
        json.dumps({"id": id_, "geometry": geometry, "properties": {"kind": kind}}).encode()
        for id_, kind in kinds.items()
    ]
    features = features_from(texts).stamped(fetched_at)
    store.keep("a", Bundle(features, (Parcel(CELL, fetched_at),), Origin.BACKEND))


def ids(store, text, **changes):
    want = Want("a", (CELL,), clip=True, mentioning=frozenset([text]))
    (bundle,), _ = store.probe(replace(want, **changes))
    return sorted(json.loads(each)["id"] for each in bundle.features.encoded)


@pytest.fixture
def store():
    store = Store(1_000_000)
    keep(store, {1: "bar", 2: "shop", 3: "café"}, 1.0)  # The last is written with a backslash.
    return store


def test_findings_follow_edits_growth_and_shrinking(store):
    assert ids(store, "bar") == [1, 3]
    keep(store, {1: "shop", 2: "bar", 3: "shop"}, 2.0)
    assert ids(store, "bar") == [2]
    keep(store, {id_: "bar" if id_ in (1, 40) else "shop" for id_ in range(50)}, 3.0)
    assert ids(store, "bar") == [1, 40]
    store.invalidate("a", Box(0, 0, 2, 2), 4.0)
    keep(store, {7: "bar", 8: "shop"}, 5.0)
    assert ids(store, "bar") == [7]


def test_more_searches_than_are_kept(store):
    for text in [*"abcdef", *"abcdef"]:
        assert ids(store, text) == [3]
        assert ids(store, "shop") == [2, 3]


def test_nothing_is_left_out_of_what_may_be_cached_or_merged(store):
    assert ids(store, "bar") == [1, 3]
    assert ids(store, "bar", clip=False) == [1, 2, 3]
    assert ids(store, "bar", cells=(ELSEWHERE, CELL)) == [1, 2, 3]


def test_what_one_read_may_not_search_is_given(store, monkeypatch):
    monkeypatch.setattr(mentions, "MAX_SEARCHED_BYTES", 120)  # one of them
    answers = [ids(store, "pub") for _ in range(4)]
    assert len(answers[0]) > 1
    assert answers[-1] == [3]
