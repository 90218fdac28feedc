"""Seeding, pins and their copies, on the virtual network."""

import json
import random
from contextlib import asynccontextmanager

import pytest
import shapely
import trio

from parcelmesh.cache.answers.paging import read_page
from parcelmesh.cache.errors import BackendError, RequestError, UnavailableError
from parcelmesh.cache.geometry.boxes import Box
from parcelmesh.cache.query import Query
from parcelmesh.overlay.seeding.batches import holding
from parcelmesh.overlay.seeding.fitting import NoRoomError
from parcelmesh.overlay.seeding.ground import cells_over
from parcelmesh.overlay.seeding.orders import Order, Step
from parcelmesh.overlay.seeding.seeder import Seeder
from support.nodes import connected_nodes
from support.peers import Team
from support.world import LAYER, TOWN, MemoryService, feature, point_in, read_ids, scatter

DOWN = UnavailableError("Cannot reach the back-end; check the network.")
AREA = Box(10.005, 50.005, 10.035, 50.025)
ELSEWHERE = Box(11.0, 51.0, 11.04, 51.03)
GROUND = tuple(cells_over(AREA.shape()))


class Crew(Team):
    def __init__(self, service, budget, options):
        super().__init__(service, budget, {"max_age": 3600, **options})
        self.seeders = {}

    def prepare(self, node, nursery):
        super().prepare(node, nursery)
        self.seeders[node.id] = seeder = Seeder(
            node,
            self.stores[node.id],
            self.caches[node.id],
            self.service if self.with_backend else None,
            nursery,
            lambda: trio.current_time() + self.skews[node.id],
        )
        nursery.start_soon(seeder.run, trio.lowlevel.checkpoint)

    def seeder(self, number=0):
        return self.seeders[self.mesh.nodes[number].id]

    def crash_a_holder(self):
        holder = self.seeder().pins()[0].holders[0]
        self.mesh.crash(next(node for node in self.mesh.nodes if node.id == holder))

    async def assert_exact(self, *boxes):
        for peer in self.peers:
            for box in boxes or [AREA]:
                found = await read_ids(peer, Query(LAYER, (box,), limit=10_000))
                assert sorted(found) == self.service.touching((box,)), box


@asynccontextmanager
async def crew_of(count, service, budget=600_000, **options):
    crew = Crew(service, budget, options)
    demand = [point_in(random.Random(n)) for n in range(16)]
    async with connected_nodes(count, prepare=crew.prepare, demand=demand) as crew.mesh:
        yield crew


def pinned(copies, ground=GROUND):
    return Order(LAYER, ground, pin=True, copies=copies)


async def seed(seeder, order, steps=1000):
    estimate = await seeder.estimate(order)
    assert estimate.refusal is None
    position, loaded = 0, []
    while position is not None and len(loaded) < steps:
        loaded.append(await seeder.step(Step(order, estimate.batch_load, position)))
        position = loaded[-1].position
    return loaded


def points(count, area=TOWN, name="p"):
    rng = random.Random(count)
    return [feature(f"{name}{n}", shapely.Point(point_in(rng, area))) for n in range(count)]


@pytest.mark.parametrize("order", [pinned(2), Order(LAYER, GROUND)], ids=["pinned", "unpinned"])
async def test_every_box_inside_is_answered_offline_and_the_layer_opens(order, autojump_clock):
    service = MemoryService(scatter(0, 500))
    async with crew_of(3, service, local_copies=False, max_age=20) as crew:
        assert len(await seed(crew.seeder(), order)) > 1
        await trio.sleep(1)
        service.failure = DOWN
        await trio.sleep(20)
        west, south, east, north = AREA
        edges = [Box(west, south, west, north), Box(east, north, east, north)]
        await crew.assert_exact(AREA, *edges, Box(west, south, west + 1e-5, south + 1e-5))
        with pytest.raises(BackendError):
            await crew.assert_exact(ELSEWHERE)
        crew.mesh.network.partition([crew.mesh.nodes[2].id])
        assert len((await read_page(crew.peers[2], Query(LAYER, None, limit=10))).features) == 10
        assert await crew.peers[2].schema(LAYER) == service.abilities


async def test_stale_copies_are_restored_offline_after_each_loss(autojump_clock):
    service = MemoryService(points(800))
    async with crew_of(4, service, local_copies=False, max_age=5) as crew:
        await seed(crew.seeder(), pinned(2))
        assert crew.seeder().pins()[0].complete_copies >= 2
        service.failure = DOWN
        for copies_left in (2, 2, 1):
            await trio.sleep(6)
            crew.crash_a_holder()
            await trio.sleep(12)
            assert crew.seeder().pins()[0].complete_copies == copies_left
        await crew.assert_exact()


async def test_pinned_ground_outlasts_pressure_until_it_is_unpinned(autojump_clock):
    service = MemoryService(points(500) + points(3000, ELSEWHERE, "far"))

    async def press():
        service.failure = None
        await trio.sleep(6)
        for west in range(8):
            strip = ELSEWHERE._replace(west=11 + west / 200, east=11 + (west + 1) / 200)
            await crew.assert_exact(strip)
        service.failure = DOWN

    async with crew_of(1, service, budget=400_000) as crew:
        await seed(crew.seeder(), pinned(1))
        asked = len(service.boxes)
        await press()
        assert not any(box.meets(AREA) for box in service.boxes[asked:])
        await crew.assert_exact()
        crew.seeder().unpin(crew.seeder().pins()[0].id)
        await press()
        with pytest.raises(BackendError):
            await crew.assert_exact()


async def test_an_invalidation_is_fetched_again_unasked(autojump_clock):
    spot = shapely.Point(AREA.centre)
    service = MemoryService([feature("spot", spot, state="old")])
    async with crew_of(3, service) as crew:
        await seed(crew.seeder(), pinned(2))
        service.load([feature("spot", spot, state="new")])
        await crew.peers[1].invalidator.invalidate(LAYER, (Box(*spot.bounds),))
        await trio.sleep(3)
        service.failure = DOWN
        crew.crash_a_holder()
        [text] = (await read_page(crew.peers[0], Query(LAYER, (AREA,)))).features.encoded
        assert json.loads(text)["properties"]["state"] == "new"


async def test_a_copy_that_one_holder_takes_for_invalidated_is_fetched_anew(autojump_clock):
    service = MemoryService(points(300))
    async with crew_of(3, service) as crew:
        await crew.assert_exact(TOWN)
        await trio.sleep(1)
        # Each peer has its own estimate of the time, and merges old invalidations by itself.
        wary = crew.mesh.nodes[1].id
        crew.stores[wary].invalidate(LAYER, AREA, trio.current_time() + crew.skews[wary])
        await trio.sleep(1)
        await seed(crew.seeder(), pinned(3))
        assert holding(crew.stores[wary], LAYER, GROUND)[1] == []


async def test_a_second_run_fetches_only_what_is_missing_or_expired(autojump_clock):
    service = MemoryService(points(1200))
    async with crew_of(3, service, max_age=15) as crew:
        [first] = await seed(crew.seeder(), pinned(2), steps=1)
        assert not crew.seeder(1).pins()[0].loaded
        rest = await seed(crew.seeder(1), pinned(2))
        assert first.fetched
        assert not rest[0].fetched
        assert any(step.fetched for step in rest)
        asked = len(service.boxes)
        await seed(crew.seeder(2), pinned(2))
        assert len(service.boxes) == asked

        await trio.sleep(16)
        await seed(crew.seeder(), pinned(2))
        service.failure = DOWN
        crew.mesh.crash(crew.mesh.nodes[0])
        assert not (await read_page(crew.peers[0], Query(LAYER, (AREA,), limit=10_000))).stale


async def test_pins_and_removals_reach_a_peer_that_was_away(autojump_clock):
    other = tuple(cells_over(ELSEWHERE.shape()))
    async with crew_of(3, MemoryService(points(50))) as crew:
        await seed(crew.seeder(), pinned(1))
        crew.mesh.network.partition([crew.mesh.nodes[2].id])
        await trio.sleep(10)
        crew.seeder().unpin(crew.seeder().pins()[0].id)
        await seed(crew.seeder(), pinned(2, other))
        crew.mesh.network.heal()
        await trio.sleep(10)
        assert [pin.copies for pin in crew.seeder(2).pins()] == [2]
        assert crew.seeder(2).pins() == crew.seeder().pins()


async def test_an_estimate_is_near_the_truth_through_another_peer(autojump_clock):
    service = MemoryService(points(3000))
    async with crew_of(1, service, budget=10**7) as crew:
        crew.with_backend = False
        await crew.mesh.add(has_backend=False)
        estimate = await crew.seeder(1).estimate(pinned(1))
        assert len(service.boxes) <= 2
        loaded = await seed(crew.seeder(1), pinned(1))
        assert estimate.features == pytest.approx(sum(s.features for s in loaded), rel=0.1)
        assert estimate.size_bytes == pytest.approx(sum(s.size_bytes for s in loaded), rel=0.1)


async def test_what_cannot_fit_is_refused_before_it_is_fetched(autojump_clock):
    service = MemoryService(points(1000) + points(1000, ELSEWHERE, "far"))
    other = tuple(cells_over(ELSEWHERE.shape()))
    async with crew_of(2, service, budget=560_000) as crew:
        with pytest.raises(NoRoomError, match="3 copies need 3 peers, but the overlay has 2"):
            await crew.seeder().estimate(pinned(3))
        assert (await crew.seeder().estimate(pinned(2, other))).refusal is None
        await seed(crew.seeder(), pinned(2))
        for order in (pinned(2, other), Order(LAYER, other)):
            assert "does not fit" in (await crew.seeder().estimate(order)).refusal
        assert not any(each["id"].startswith("far") for each in service.sent)


@pytest.mark.parametrize("order", [pinned(1), Order(LAYER, GROUND)], ids=["pinned", "unpinned"])
async def test_seeding_stops_when_the_estimate_proves_wrong(order, autojump_clock):
    light, heavy = points(200), points(800, name="heavy")
    service = MemoryService(light + [each | {"properties": {"a": "a" * 900}} for each in heavy])
    async with crew_of(1, service) as crew:
        with pytest.raises(NoRoomError, match="Seeding stopped"):
            await seed(crew.seeder(), order)


@pytest.mark.parametrize("ground", [(), (2,), (8,), (5, 4), (1, 4)])
async def test_bad_ground_is_refused(ground, autojump_clock):
    async with crew_of(1, MemoryService(points(1))) as crew:
        with pytest.raises(RequestError, match="separate cells"):
            await crew.seeder().estimate(Order(LAYER, ground))
