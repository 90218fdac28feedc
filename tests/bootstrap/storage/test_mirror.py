import json
import random
import shutil
import sqlite3
from contextlib import closing

import pytest
import shapely

from parcelmesh.bootstrap.state import StateError
from parcelmesh.bootstrap.storage.cache_file import FILE, About, CacheFile
from parcelmesh.bootstrap.storage.database import APPLICATION_ID, Outage
from parcelmesh.bootstrap.storage.mirror import Mirror
from parcelmesh.cache.geojson import features_from
from parcelmesh.cache.geometry import cells
from parcelmesh.cache.parcels.store import Store
from parcelmesh.cache.source import Bundle, Origin, Parcel
from support.world import LAYER, TOWN, scatter

ABOUT = About("owner")
FEATURES = scatter(seed=1, count=150)
GROUND = [cells.cell_at(15, 17294 + x, 25486 + y) for x in range(5) for y in range(6)]


def block(features, fetched_at):
    return features_from([json.dumps(each).encode() for each in features]).stamped(fetched_at)


def fetch(store, ground, features):
    parcels = tuple(Parcel(cell, float(features.fetched_at[0])) for cell in ground)
    store.keep(LAYER, Bundle(features, parcels, Origin.BACKEND))


def contents(store):
    return {
        bundle.parcels[0]: sorted(zip(bundle.features.encoded, bundle.features.shapes, strict=True))
        for parcel in store.parcels().get(LAYER, ())
        for bundle in store.bundles_at(LAYER, parcel.cell)
    }


async def restarted(folder, budget=10**7, owner="owner"):
    store = Store(budget)
    mirror = Mirror(store, CacheFile(folder, budget, 0.0), owner, Outage(folder))
    await mirror.open()
    await mirror.load()
    return store, mirror


def sql(folder, statement):
    with closing(sqlite3.connect(folder / FILE, isolation_level=None)) as connection:
        return connection.execute(statement).fetchall()


@pytest.fixture
async def saved(tmp_path):
    store, mirror = await restarted(tmp_path)
    fetch(store, GROUND, block(FEATURES, 1.0))
    assert await mirror.write(ABOUT)
    return contents(store)


async def test_parcels_come_back_and_a_feature_is_stored_once(tmp_path, saved):
    assert sum(map(len, saved.values())) > 1.5 * len(FEATURES)
    assert sql(tmp_path, "SELECT count(*) FROM features") == [(len(FEATURES),)]
    before = (tmp_path / FILE).read_bytes()
    store, mirror = await restarted(tmp_path)
    assert contents(store) == saved
    assert await mirror.write(ABOUT)
    assert (tmp_path / FILE).read_bytes() == before


async def test_another_owner_starts_empty(tmp_path, saved):
    store, mirror = await restarted(tmp_path, owner="other")
    assert not contents(store)
    await mirror.write(About("other"))
    assert sql(tmp_path, "SELECT count(*) FROM features") == [(0,)]


@pytest.mark.parametrize("seed", range(3))
async def test_the_file_follows_evictions_refetches_and_invalidations(tmp_path, seed):
    rng, budget, features = random.Random(seed), 50_000, block(FEATURES, 0)
    store, mirror = await restarted(tmp_path, budget)
    for step in range(60):
        fetch(store, rng.sample(GROUND, 3), features.stamped(step))
        if rng.random() < 0.1:
            store.invalidate(LAYER, cells.box_of(rng.choice(GROUND)), step)
        if rng.random() < 0.2:
            assert await mirror.write(ABOUT)
            held, evicted = contents(store), store.stats().evicted_parcels
            assert sql(tmp_path, "SELECT count(*) FROM features") == [(store.stats().features,)]
            if evicted:
                store, mirror = await restarted(tmp_path, budget)
                assert contents(store) == held


async def test_a_smaller_budget_shrinks_the_file(tmp_path, saved):
    before = (tmp_path / FILE).stat().st_size
    store, mirror = await restarted(tmp_path, 20_000)
    await mirror.write(ABOUT)
    assert sql(tmp_path, "SELECT count(*) FROM parcels") == [(store.stats().parcels,)]
    assert (tmp_path / FILE).stat().st_size < before / 2


async def test_a_stored_parcel_is_not_changed_by_an_edit_that_came_with_another(tmp_path):
    line = shapely.LineString([cells.centre_of(cell) for cell in GROUND[:2]])
    old = {"type": "Feature", "id": 1, "geometry": line.__geo_interface__, "properties": {"a": 1}}
    store, mirror = await restarted(tmp_path)
    for at, state in enumerate([old, old | {"properties": {"a": 2}}]):
        fetch(store, [GROUND[at]], block([state], at))
        await mirror.write(ABOUT)
    stored = CacheFile(tmp_path, 0, 0.0).read_after(0).values()
    assert [json.loads(each.features.encoded[0])["properties"]["a"] for each in stored] == [1, 2]
    assert contents((await restarted(tmp_path))[0]) == contents(store)


async def test_damage_loses_parcels_but_never_changes_one(tmp_path, saved, caplog):
    sound, losses = (tmp_path / FILE).read_bytes(), 0
    for seed in range(40):
        rng, data, folder = random.Random(seed), bytearray(sound), tmp_path / str(seed)
        if seed % 8 == 0:
            del data[rng.randrange(len(data)) :]
        for _ in range(2):
            data[rng.randrange(100 if seed % 8 == 1 else len(data))] ^= 1 << rng.randrange(8)
        folder.mkdir()
        (folder / FILE).write_bytes(data)
        store, mirror = await restarted(folder)
        held = contents(store)
        assert all(saved.get(parcel) == held[parcel] for parcel in held), f"seed {seed}"
        assert await mirror.write(ABOUT), f"seed {seed}"
        assert sql(folder, "SELECT count(*) FROM parcels") == [(len(held),)], f"seed {seed}"
        losses += held != saved
        shutil.rmtree(folder)
    assert caplog.text.count("is damaged") >= losses > 15


async def test_a_later_format_is_refused_untouched(tmp_path, saved):
    sql(tmp_path, "PRAGMA user_version = 2")
    sql(tmp_path, f"PRAGMA application_id = {APPLICATION_ID + 2}")
    before = (tmp_path / FILE).read_bytes()
    with pytest.raises(StateError, match=r"has format 2.*upgrade"):
        await restarted(tmp_path)
    assert (tmp_path / FILE).read_bytes() == before


async def test_writing_resumes_after_a_failure_that_is_told_once(tmp_path, caplog):
    folder = tmp_path / "unplugged"
    store, mirror = await restarted(folder)
    fetch(store, GROUND, block(FEATURES, 1.0))
    assert [await mirror.write(ABOUT) for _ in range(3)] == [False] * 3
    store.invalidate(LAYER, TOWN._replace(east=10.001, north=50.001), 2.0)
    folder.mkdir()
    assert await mirror.write(ABOUT)
    assert contents((await restarted(folder))[0]) == contents(store) != {}
    assert len(caplog.records) == 1
