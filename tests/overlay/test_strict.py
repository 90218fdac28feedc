"""Strict mode among peers on the virtual network, against every state the back-end went through."""

import json
import random
from contextlib import asynccontextmanager
from dataclasses import replace

import msgspec
import numpy as np
import pytest
import shapely
import trio
from pyproj import Geod

from parcelmesh.cache.answers.paging import read_page
from parcelmesh.cache.errors import BackendError, ChangedError, RequestError, UnavailableError
from parcelmesh.cache.features import Features
from parcelmesh.cache.geojson import features_from
from parcelmesh.cache.geometry import cells
from parcelmesh.cache.geometry.boxes import Box
from parcelmesh.cache.layers import Layer
from parcelmesh.cache.parcels.store import Store
from parcelmesh.cache.query import Query
from parcelmesh.cache.reuse.descriptions import EVERYTHING
from parcelmesh.cache.schema import Declared, Schema
from parcelmesh.cache.source import Freshness, Want
from parcelmesh.cache.sources.backend import Backend
from parcelmesh.cache.sources.files.service import FileService
from parcelmesh.cache.sources.service import Fetched
from parcelmesh.cache.strict import counters
from parcelmesh.cache.strict import mode as strict
from parcelmesh.cache.strict.versions import Versions
from parcelmesh.overlay.seeding.batches import Loader
from parcelmesh.overlay.seeding.ground import cells_over
from parcelmesh.overlay.seeding.orders import Order, Step
from parcelmesh.overlay.seeding.seeder import Seeder
from support.nodes import connected_nodes
from support.peers import Team
from support.world import LAYER, TOWN, MemoryService, feature, ids_in, point_in, read_pages, window

EARTH = Geod(ellps="WGS84")
COUNTERS = f"{LAYER}_versions"
SCHEMA = Schema({"n": "integer", "m": "integer"}, filterable=("n",), projects=True, count=1)
ALL_OF_TOWN = Query(LAYER, (TOWN,))


def spot(name, x, y, n=0):
    return feature(name, shapely.Point(x, y), n=n, m=n)


class CountedService(MemoryService):
    def __init__(self, count=60):
        rng = random.Random("apart from the edits, so that no two distances tie")
        super().__init__([spot(f"f{n}", *point_in(rng), n) for n in range(count)], schema=SCHEMA)
        self.states = [{each["id"]: each for each in self.features}]
        self.counters = {0: 1, cells.ROOT: 1}
        self.counter_reads = 0
        self.meanwhile = lambda: None
        """Called between the two pages of each fetch."""
        self._published = {}

    def write(self, name, new):
        state = dict(self.states[-1])
        old = state.pop(name, None)
        self.counters[0] += 1
        for each in filter(None, (old, new)):
            shape = each["geometry"] and shapely.geometry.shape(each["geometry"])
            for cell in counters.cells_written(Box(*shapely.bounds(shape))):
                self.counters[cell] = self.counters[0]
        self.states.append(state | ({name: new} if new else {}))
        self.load(list(self.states[-1].values()))

    async def layers(self):
        return {name: Layer(name) for name in (LAYER, COUNTERS)}

    async def fetch(self, layer, box, most, description=EVERYTHING):
        if layer == COUNTERS:
            return await (await self._counters()).fetch(layer, box, most)
        first = (await super().fetch(layer, box, most, description)).features
        half, state = len(first) // 2, self.states[-1]
        self.meanwhile()
        if state is self.states[-1]:
            return Fetched(first, description)
        second = (await super().fetch(layer, box, most, description)).features
        pages = first.take(np.arange(half)), second.take(np.arange(half, len(second)))
        return Fetched(Features.joined(pages).distinct(), description)

    async def find(self, layer, feature_id):
        if layer == COUNTERS:
            return await (await self._counters()).find(layer, feature_id)
        return await super().find(layer, feature_id)

    async def _counters(self):
        self.counter_reads += 1
        await trio.sleep(self.delay)
        if self.failure:
            raise self.failure
        if self.counters[0] not in self._published:
            rows = [
                feature(cell, shapely.box(*cells.box_of(cell)) if cell else None, version=version)
                for cell, version in self.counters.items()
            ]
            block = features_from([json.dumps(row).encode() for row in rows])
            self._published[self.counters[0]] = FileService({COUNTERS: block}, {COUNTERS: SCHEMA})
        return self._published[self.counters[0]]


@asynccontextmanager
async def strict_team(service, *, relayed=1, direct=2):
    team, rng = Team(service, 10**7, {"max_age": 60}), random.Random(0)
    demand = [point_in(rng) for _ in range(64)]
    async with connected_nodes(0, prepare=team.prepare, demand=demand) as team.mesh:
        declared = {LAYER: Declared(strict=True)}
        team.mesh.charter = msgspec.structs.replace(team.mesh.charter, declared=declared)
        for team.with_backend in [True] * direct + [False] * relayed:
            await team.mesh.add(team.with_backend)
        await trio.sleep(1)
        yield team


def answer_in(state, query):
    found = list(state.values())
    if query.region or query.near:
        found = [each for each in found if each["geometry"]]
    if query.region:
        box = shapely.box(*query.region[0])
        found = [each for each in found if box.intersects(shapely.geometry.shape(each["geometry"]))]
    if query.filter:
        found = [each for each in found if each["properties"]["n"] > 30]
    if query.near:
        found.sort(key=lambda each: EARTH.inv(*query.near, *each["geometry"]["coordinates"])[2])
    if query.properties:
        shown = query.properties
        found = [f | {"properties": {n: f["properties"][n] for n in shown}} for f in found]
    return sorted(found[: query.k], key=lambda each: each["id"])


async def answer_from(peers, query):
    pages = await read_pages(peers, query)
    found = [json.loads(text) for page in pages for text in page.features.encoded]
    return sorted(found, key=lambda each: each["id"])


def any_query(rng):
    box = (window(rng, largest=1.5),)
    return rng.choice(
        [
            Query(LAYER, box),
            Query(LAYER, box, limit=8),
            Query(LAYER, box, filter="n > 30"),
            Query(LAYER, box, properties=(rng.choice("nm"),)),
            Query(LAYER, box, properties=("n", "m")),
            Query(LAYER, near=point_in(rng), k=6, limit=rng.choice([4, 10])),
            Query(LAYER, limit=rng.choice([45, 1000])),
        ]
    )


def edit(service, rng):
    name, n = f"f{rng.randrange(70)}", rng.randrange(60)
    old = service.states[-1].get(name)
    revalued = old and old | {"properties": {"n": n, "m": n}}
    moved, unplaced = spot(name, *point_in(rng), n), feature(name, None, n=n, m=n)
    service.write(name, rng.choices([None, moved, revalued, unplaced], [3, 6, 4, 1])[0])


@pytest.mark.parametrize("seed", range(3))
async def test_every_answer_is_one_state_between_its_start_and_end(
    autojump_clock, monkeypatch, seed
):
    if seed == 1:
        monkeypatch.setattr(strict, "MAX_COUNTERS_IN_WANT", 4)
    if seed == 2:
        monkeypatch.setattr(counters, "MAX_COUNTERS_READ", 10)
    rng, service = random.Random(seed), CountedService()
    service.delay, answered = 0.02, []

    async def keep_editing():
        while True:
            await trio.sleep(rng.expovariate(5))
            edit(service, rng)

    async def ask(peers):
        for _ in range(7):
            edit(service, rng)
            query, first = any_query(rng), len(service.states) - 1
            try:
                answer = await answer_from(peers, query)
            except (ChangedError, UnavailableError):
                continue
            assert answer in [answer_in(state, query) for state in service.states[first:]], query
            answered.append(query)

    async with strict_team(service) as team, trio.open_nursery() as writers:
        writers.start_soon(keep_editing)
        async with trio.open_nursery() as readers:
            for turn in range(3):
                readers.start_soon(ask, team.peers[turn:] + team.peers[:turn])
        writers.cancel_scope.cancel()
    assert len(answered) > 5


async def test_only_edited_ground_is_fetched_again_however_old_the_rest(autojump_clock):
    service = CountedService(300)
    async with strict_team(service) as team:
        relayed = team.peers[-1]
        await read_page(relayed, ALL_OF_TOWN)
        for peer in team.skews:
            team.skews[peer] += 10_000
        service.sent.clear()
        service.counter_reads = 0
        page = await read_page(relayed, replace(ALL_OF_TOWN, freshness=Freshness(max_age=0)))
        assert (len(page.features), page.age, page.stale) == (300, 0, False)
        assert (service.features_sent, service.counter_reads) == (0, 2)

        service.write("f0", None)
        for peer in team.peers:
            assert await answer_from([peer], ALL_OF_TOWN) == answer_in(
                service.states[-1], ALL_OF_TOWN
            )
        assert 0 < service.features_sent < 150
        assert all(set(store.parcels()) <= {LAYER} for store in team.stores.values())


async def test_a_fetch_that_a_write_tore_is_not_kept(autojump_clock):
    service = CountedService(0)
    service.write("f0", spot("f0", TOWN.west, TOWN.south))
    for name in ("f1", "f2", "f3"):
        service.write(name, spot(name, TOWN.east, TOWN.north))

    def shift_the_rows():
        service.meanwhile = lambda: None
        service.write("f0", None)

    service.meanwhile = shift_the_rows
    async with strict_team(service, relayed=0, direct=1) as team:
        answer = await answer_from(team.peers, ALL_OF_TOWN)
    assert answer == answer_in(service.states[-1], ALL_OF_TOWN)


async def test_a_move_between_two_reads_of_one_page_is_noticed(autojump_clock):
    service = CountedService(0)
    service.write("mover", spot("mover", 10.001, 50.0))
    service.write("still", spot("still", 10.03, 50.0))
    query = Query(LAYER, near=(10.0, 50.0), k=2)
    async with strict_team(service, relayed=0, direct=1) as team:
        await read_page(team.peers[0], replace(query, k=1))

        def move():
            service.meanwhile = lambda: None
            service.write("mover", spot("mover", 20, 20))
            service.write("late", spot("late", 10.02, 50.0))

        service.meanwhile = move
        answer = await answer_from(team.peers, query)
    assert [each["id"] for each in answer] == ["late", "still"]


async def test_the_unplaced_bring_nothing_along_from_an_outdated_parcel():
    service, store = CountedService(0), Store(10**6)
    service.load([spot("west", -10, -10), spot("east", 10, 10), feature("nowhere", None)])
    whole = Want(LAYER, (cells.ROOT, cells.UNPLACED), versions=Versions(((cells.ROOT, 1),)))
    store.keep(LAYER, *await Backend(service).read(whole))
    south_west, *_, north_east = cells.children(cells.ROOT)
    edited = Versions(((cells.ROOT, 1), (south_west, 2)))
    held, remainder = store.probe(Want(LAYER, (north_east, cells.UNPLACED), versions=edited))
    assert not remainder
    assert sorted(ids_in(held[0].features)) == ["east", "nowhere"]


async def test_a_parcel_gives_nothing_for_a_cell_that_a_newer_one_answers_for():
    service, store = CountedService(0), Store(10**6)
    south_west, *_, north_east = cells.children(cells.ROOT)
    first, edited = Versions(((cells.ROOT, 1),)), Versions(((cells.ROOT, 1), (south_west, 2)))
    service.load([spot("west", -10, -10), spot("east", 10, 10)])
    store.keep(LAYER, *await Backend(service).read(Want(LAYER, (cells.ROOT,), versions=first)))
    service.load([spot("east", 10, 10)])
    store.keep(LAYER, *await Backend(service).read(Want(LAYER, (south_west,), versions=edited)))
    for ground in ((south_west, north_east), (cells.ROOT,)):
        held, remainder = store.probe(Want(LAYER, ground, versions=edited))
        assert not remainder
        assert ids_in(held[0].features) == ["east"]


async def test_a_cursor_fails_only_if_its_ground_was_edited(autojump_clock):
    service = CountedService()
    async with strict_team(service) as team:
        query = replace(ALL_OF_TOWN, limit=10)
        query = replace(query, cursor=(await read_page(team.peers[0], query)).cursor)
        service.write("far", spot("far", 20, 20))
        second = await read_page(team.peers[1], query)
        service.write(ids_in(second.features)[0], None)
        with pytest.raises(ChangedError, match="start again") as refusal:
            await read_page(team.peers[2], query)
    assert refusal.value.status == 409


async def test_ground_that_never_rests_is_an_error(autojump_clock):
    service = CountedService(10)
    service.meanwhile = lambda: service.write("f0", spot("f0", *TOWN.centre))
    async with strict_team(service, relayed=0, direct=1) as team:
        with pytest.raises(UnavailableError, match="edited during each"):
            await read_page(team.peers[0], ALL_OF_TOWN)
        service.meanwhile = lambda: None
        assert len((await read_page(team.peers[0], ALL_OF_TOWN)).features) == 10


async def test_seeding_ground_that_never_stands_still_fails_as_a_query_does(autojump_clock):
    service = CountedService(10)
    service.meanwhile = lambda: service.write("f0", spot("f0", *TOWN.centre))
    async with strict_team(service, relayed=0, direct=1) as team:
        loader = Loader(team.peers[0], Store(10**7))
        with pytest.raises(UnavailableError, match="edited during each"):
            await loader.load(LAYER, cells.cover((TOWN,)), 1_000, Freshness())


async def test_ids_and_plain_reads_are_strict_and_nothing_is_served_offline(autojump_clock):
    service = CountedService()
    async with strict_team(service) as team:
        peer = team.peers[-1]
        assert list(await peer.layers()) == [LAYER]
        assert (await peer.schema(LAYER)).count is None
        await peer.read(Want(LAYER, tuple(cells.cover((TOWN,)))))
        service.sent.clear()
        assert len((await read_page(peer, ALL_OF_TOWN)).features) == 60
        assert not service.sent
        service.write("f0", None)
        assert not len((await peer.find(LAYER, "f0")).features)
        await read_page(peer, ALL_OF_TOWN)

        service.failure = UnavailableError("It is down.")
        for terms in (Freshness(), Freshness(partial=True), Freshness(only_cached=True)):
            with pytest.raises(UnavailableError):
                await read_page(peer, replace(ALL_OF_TOWN, freshness=terms))
        with pytest.raises(UnavailableError):
            await peer.find(LAYER, "f1")


async def test_strict_mode_is_refused_without_sound_counters():
    counted = CountedService(1)
    assert await strict.checked_strict(Backend(counted), [""]) == [LAYER]
    for names in ([""], [LAYER]):
        with pytest.raises(RequestError, match=r"no version counters.*parcelmesh triggers"):
            await strict.checked_strict(Backend(MemoryService([])), names)
    del counted.counters[cells.ROOT]
    counted.write("f0", None)
    backend = Backend(counted)
    with pytest.raises(BackendError, match="no counter for the whole world"):
        await counters.Counters(LAYER, backend.read, backend.find).on([cells.ROOT])


async def test_a_seeded_layer_is_read_from_the_cache_and_still_checked(autojump_clock):
    service = CountedService()
    async with strict_team(service, relayed=0) as team, trio.open_nursery() as nursery:
        seeders = [
            Seeder(node, team.stores[node.id], team.caches[node.id], service, nursery)
            for node in team.mesh.nodes
        ]
        for seeder in seeders:
            nursery.start_soon(seeder.run, trio.lowlevel.checkpoint)
        order = Order(LAYER, tuple(cells_over(TOWN.shape())), pin=True, copies=2)
        estimate, position = await seeders[0].estimate(order), 0
        assert estimate.strict
        while position is not None:
            position = (await seeders[0].step(Step(order, estimate.batch_load, position))).position
        assert seeders[0].pins()[0].complete_copies == 2
        everything = replace(ALL_OF_TOWN, limit=1_000)
        page = await read_page(team.peers[1], everything)
        assert (len(page.features), page.used_backend) == (60, False)
        service.write("f0", None)
        page = await read_page(team.peers[1], everything)
        assert sorted(ids_in(page.features)) == sorted(service.states[-1])
        nursery.cancel_scope.cancel()
