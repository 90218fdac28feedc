import gc
import random
import tracemalloc

import numpy as np
import pytest

from parcelmesh.cache.geojson import features_from
from parcelmesh.cache.geometry import cells
from parcelmesh.cache.parcels.key_index import ABSENT, KeyIndex
from parcelmesh.cache.parcels.store import Store
from parcelmesh.cache.parcels.table import FeatureTable
from parcelmesh.cache.source import Bundle, Origin, Parcel


@pytest.mark.parametrize("seed", range(3))
def test_the_index_of_keys_agrees_with_a_dict(seed):
    rng = random.Random(seed)
    universe = sorted({0, 2**64 - 1, *(rng.getrandbits(64) for _ in range(600))})
    index, model = KeyIndex(), {}
    for step in range(150):
        some = sorted(rng.sample(universe, rng.choice([0, 3, 8, 8, 200])))
        if step % 40 == 39:
            index.renumber(np.arange(1000, dtype=np.int32)[::-1])
            model = {key: 999 - slot for key, slot in model.items()}
        elif rng.random() < 0.4:
            index.remove(np.array(some, dtype=np.uint64))
            model = {key: model[key] for key in model.keys() - some}
        else:
            new = {key: rng.randrange(1000) for key in some if key not in model}
            index.add(np.array([*new], dtype=np.uint64), np.array([*new.values()], dtype=np.int32))
            model |= new
        found = index.slots_of(np.array(universe, dtype=np.uint64))
        assert found.tolist() == [model.get(key, ABSENT) for key in universe]


def points(first, count, x, padding):
    template = b'{"id":%d,"geometry":{"type":"Point","coordinates":[%d,1]},"properties":{"a":"%s"}}'
    return features_from([template % (first + n, x, b"x" * padding) for n in range(count)])


def test_the_table_grows_whether_or_not_something_looks_into_it():
    table, views, texts = FeatureTable(), [], []
    for step, column in enumerate([None, "rows", "encoded", "shapes", None]):
        views[:] = [getattr(table._slots, column)[:]] if column else []
        features = points(50 * step, 50, step, 0)
        texts += zip(
            table.put(features, np.ones(50, dtype=np.int32)), features.encoded, strict=True
        )
    slots, encoded = zip(*texts, strict=True)
    assert table.take(np.array(slots)).encoded.tolist() == list(encoded)


@pytest.mark.parametrize("padding", [10, 600, 1300])
def test_a_store_under_churn_takes_no_more_memory_than_it_says(padding):
    store = Store(200_000)
    points(0, 1, 0, 0)  # Whatever loads on first use is not the store's.
    gc.disable()
    tracemalloc.start()
    try:
        for step in range(24):
            parcel = Parcel(cells.cell_at(8, int((step * 2 + 180) / 360 * 256), 129), 0.0)
            store.keep(
                "a", Bundle(points(40 * step, 40, step * 2, padding), (parcel,), Origin.BACKEND)
            )
        taken, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
        gc.enable()
    assert store.stats().evicted_parcels
    assert taken <= 1.1 * store.size_bytes


def test_a_feature_is_charged_no_more_than_in_caches_that_are_on_disk():
    """Or one that was saved full would lose parcels on being opened."""
    released_overhead_bytes = 217
    features, table = features_from([b'{"id":1,"geometry":null}']), FeatureTable()
    table.put(features, np.ones(1, dtype=np.int32))
    assert table.size_bytes <= features.sizes.sum() + released_overhead_bytes
