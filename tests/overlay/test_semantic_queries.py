"""Random sequences of every kind of query, through several peers with tiny caches."""

import json
import random

import numpy as np
import pytest
import shapely
import trio
from msgspec.structs import replace

from parcelmesh.cache import caching
from parcelmesh.cache.answers import paging
from parcelmesh.cache.answers.paging import read_page
from parcelmesh.cache.geometry.boxes import Box
from parcelmesh.cache.parcels import cutting
from parcelmesh.cache.query import Query
from parcelmesh.cache.reuse.descriptions import EVERYTHING
from parcelmesh.cache.sources.remote.pacing import Pace
from support.metres import true_metres
from support.peers import team_of
from support.semantics import KINDS, PLAIN, SELECTING, WITH_TYPES, random_filter, town
from support.world import LAYER, TOWN, MemoryService, point_in, read_ids, read_pages, window

TOLERANCE_METRES = 0.005


def random_query(rng):
    fields = {"limit": rng.choice([7, 40, 10_000])}
    text, oracle = random_filter(rng) if rng.random() < 0.8 else (None, lambda *_: True)
    if rng.random() < 0.4:
        fields["properties"] = tuple(rng.sample(list(KINDS), rng.randint(0, 2)))
    if rng.random() < 0.25:
        fields["near"] = point_in(rng, TOWN.padded(0.01))
        fields["k"], fields["radius"] = rng.choice([(1, None), (12, None), (None, 600), (9, 900)])
    if rng.random() < (0.2 if "near" in fields else 0.85):
        # A few favourite places, so that queries meet what earlier ones left.
        fields["region"] = (window(random.Random(rng.randrange(6)), largest=1),)
    return Query(LAYER, filter=text, **fields), oracle


def check(query, oracle, pages, features, shapes):
    ground = shapely.box(*query.region[0]) if query.region else None
    matching = [
        at
        for at, each in enumerate(features)
        if oracle(each["properties"], shapes[at]) and (not ground or shapes[at].intersects(ground))
    ]
    expected = {features[at]["id"]: features[at] for at in matching}
    if query.properties is not None:
        for key, each in expected.items():
            shown = {name: each["properties"][name] for name in query.properties}
            expected[key] = each | {"properties": shown}
    answer = [json.loads(text) for page in pages for text in page.features.encoded]
    assert len({each["id"] for each in answer}) == len(answer)
    assert answer == [expected.get(each["id"]) for each in answer]
    if query.near is None:
        assert len(answer) == len(expected)
        return
    metres = true_metres(query.near, [features[at] for at in matching])
    nearest = sorted(each for each in metres.values() if each <= (query.radius or np.inf))
    given = [metres[each["id"]] for each in answer]
    assert given == pytest.approx(nearest[: query.k], abs=TOLERANCE_METRES)
    reported = [each for page in pages for each in page.distances]
    assert reported == pytest.approx(given, abs=TOLERANCE_METRES)


@pytest.mark.parametrize("seed", range(6))
async def test_every_answer_equals_the_oracle(seed, monkeypatch, autojump_clock):
    rng = random.Random(seed)
    if seed % 2:
        monkeypatch.setattr(paging, "MIN_READ_LOAD", 40)
        monkeypatch.setattr(caching, "MAX_FETCH_LOAD", 60)
        monkeypatch.setattr(cutting, "MAX_PARCEL_LOAD", 25)
    features = town(seed, 160)
    shapes = np.array([shapely.geometry.shape(each["geometry"]) for each in features])
    service = MemoryService(features, delay=0.01, schema=[SELECTING, WITH_TYPES, PLAIN][seed % 3])
    options = {"budget": rng.choice([25_000, 80_000]), "local_copies": seed % 4 != 3, "max_age": 8}

    async def ask(query, oracle, peers):
        try:
            check(query, oracle, await read_pages(peers, query), features, shapes)
        except AssertionError as error:
            raise AssertionError(f"seed {seed}: {query}") from error

    async with team_of(3, service, rng.choice(["can", "delaunay"]), seed, **options) as team:
        for _ in range(15):
            async with trio.open_nursery() as nursery:
                for _ in range(2):
                    nursery.start_soon(ask, *random_query(rng), rng.sample(team.peers, 3))
            await trio.sleep(rng.random())
        assert any(store.stats().evicted_parcels for store in team.stores.values())


@pytest.mark.parametrize("topology", ["can", "delaunay", "springs"])
@pytest.mark.parametrize("local_copies", [True, False])
async def test_one_peer_amends_what_another_asked_for(topology, local_copies, autojump_clock):
    service = MemoryService(town(0, 600), schema=SELECTING)
    region = (Box(10.005, 50.005, 10.035, 50.025),)
    async with team_of(4, service, topology, local_copies=local_copies) as team:
        first, second, third, _ = team.peers
        await read_ids(first, Query(LAYER, region, filter="levels < 3"))
        service.sent.clear()
        await read_ids(second, Query(LAYER, region, filter="levels < 6"))
        assert {each["properties"]["levels"] for each in service.sent} == {3, 4, 5}
        await trio.sleep(0.1)
        inner = Query(LAYER, (Box(10.01, 50.01, 10.015, 50.015),), filter="levels IN (2, 4)")
        page = await read_page(third, inner)
        assert len(page.features)
        assert not page.used_backend


async def test_an_overlay_of_whole_parcels_leaves_no_filter_to_the_back_end(autojump_clock):
    service = MemoryService(town(0, 100), schema=SELECTING)
    async with team_of(1, service) as team:
        [node] = team.mesh.nodes
        node.charter = replace(node.charter, pace=Pace(whole_parcels=True))
        for text in ("levels < 3", "kind = 'shop'"):
            assert await read_ids(team.peers[0], Query(LAYER, (TOWN,), filter=text))
        assert service.descriptions == [EVERYTHING]
