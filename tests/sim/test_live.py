import json
import math
import queue
import random
import re
from dataclasses import replace

import pytest
import trio

from parcelmesh.cache.errors import NotFoundError, RequestError, UnavailableError
from parcelmesh.gateway.page.view import Sight
from parcelmesh.overlay.balancing import Balancing, Standing, View
from parcelmesh.overlay.charter import Charter
from parcelmesh.overlay.topologies.delaunay import Delaunay
from parcelmesh.overlay.topologies.registry import TOPOLOGY_NAMES, topology_named
from parcelmesh.sim import origin
from parcelmesh.sim.datasets import load
from parcelmesh.sim.determinism import run_virtually
from parcelmesh.sim.live import pacing
from parcelmesh.sim.live.front import open_live
from parcelmesh.sim.live.pacing import Pacer
from parcelmesh.sim.live.panel import Panel, balancing_controls, retuned
from parcelmesh.sim.live.world import World
from parcelmesh.sim.movement import metres_between
from parcelmesh.sim.scenario import Generated, Scenario, Workload
from parcelmesh.sim.seating import deal_ground

ONE_SPOT = Workload(queries_per_second=5, spots=1, deviation_metres=10, updates_per_second=1)
SMALL = Scenario(Generated(200, 2_000, 2_000), ONE_SPOT, peers=3, checked_share=1)


def in_world(scenario, story):
    async def main():
        async with trio.open_nursery() as nursery:
            dataset = load(scenario.data, 0)
            world = World(scenario, dataset, nursery)
            await world.start()
            await story(world, dataset)
            nursery.cancel_scope.cancel()

    run_virtually(main, 0)


def last_place(world):
    return world.view(Sight()).last_query.region[0].centre


@pytest.mark.parametrize("pattern", ["hot-spots", "moving-hot-spots"])
def test_queries_follow_the_hot_spot_past_the_scenarios_end(pattern):
    async def story(world, dataset):
        for shares in (0.2, 0.2), (0.8, 0.7):
            world.move_spot(place := dataset.at(shares))
            await trio.sleep(1.1)
            assert metres_between(last_place(world), place) < 100
        view = world.view(Sight())
        drift = metres_between(*view.hot_spots, place)
        assert drift == pytest.approx(11 if pattern == "moving-hot-spots" else 0, abs=0.1)
        assert 0 < view.counters.hits < view.counters.queries == world.total.checked
        with pytest.raises(RequestError, match="outside the data"):
            world.move_spot((0, 0))

    in_world(replace(SMALL, workload=replace(ONE_SPOT, pattern=pattern), seconds=1), story)


def test_the_glimpse_holds_what_users_were_given_once_and_asks_nothing():
    async def story(world, dataset):
        world.move_spot(place := dataset.at((0.5, 0.5)))
        await trio.sleep(15)
        view = world.view(Sight())
        features = [json.loads(bytes(each)) for each in view.glimpse.features]
        assert len({each["id"] for each in features}) == len(features) > 0
        assert all(metres_between(f["geometry"]["coordinates"], place) < 500 for f in features)
        assert sum(view.glimpse.cache.values()) == len(view.glimpse.origins) == len(features)
        assert world.view(Sight()).counters == view.counters

    in_world(replace(SMALL, workload=replace(ONE_SPOT, updates_per_second=0)), story)


def test_only_the_nearest_spot_moves():
    async def story(world, dataset):
        world.move_spot(dataset.at((0.7, 0.7)))
        assert world.view(Sight()).hot_spots == [dataset.at((0.1, 0.1)), dataset.at((0.7, 0.7))]

    two = replace(ONE_SPOT, spots=2, centres=((0.1, 0.1), (0.9, 0.9)))
    in_world(replace(SMALL, workload=two), story)


def test_a_trace_is_played_again_and_again_and_has_no_spot(tmp_path):
    async def story(world, dataset):
        await trio.sleep(2.9)
        assert world.total.checked == 6
        assert "hot-spot" not in [each.name for each in Panel(world, Pacer()).listed()]

    trace, box = tmp_path / "trace.csv", "-27.431,33.609,-27.429,33.611"
    trace.write_text(f"seconds,west,south,east,north\n7,{box}\n7.5,{box}\n")
    in_world(replace(SMALL, workload=replace(ONE_SPOT, trace=trace)), story)


def test_new_settings_reach_every_peer_even_one_that_joins_later(monkeypatch):
    steps = {}
    monkeypatch.setattr(
        Delaunay, "rebalance", lambda _, __, peer, view: steps.update({peer: view.settings.step})
    )

    async def story(world, dataset):
        world.retune(Balancing(step=0.1))
        await trio.sleep(4)
        assert [*steps.values()] == [0.1] * 3
        late = world.overlay.peers[-1].node.id
        world.watch(late)
        view = world.view(Sight())
        assert [peer.name for peer in view.peers if peer.id == view.own_id] == ["peer-3"]
        with pytest.raises(NotFoundError):
            world.watch("nobody")

    quiet = Workload(queries_per_second=0.1)
    late = replace(SMALL, workload=quiet, topology="delaunay", late_peers=1, joining_seconds=0.5)
    in_world(late, story)


def moves(topology, settings, seed):
    """What six peers decide in two turns, under a load and data that the seed chooses."""
    rng, topology = random.Random(seed), topology_named(topology)

    def cloud():
        x, y = rng.random(), rng.random()
        return [(rng.gauss(x, 0.1), rng.gauss(y, 0.1)) for _ in range(100)]

    prior = tuple((rng.random(), rng.random()) for _ in range(60))
    claims = deal_ground(topology, Charter("", "", None, 1, prior), dict.fromkeys("abcdef", 1), rng)
    standings = {peer: Standing(rng.expovariate(0.1), 1, rng.random()) for peer in claims}
    demand, data, decided = cloud(), cloud(), []
    for peer in [*claims] * 2:
        view = View(settings, standings, demand, lambda: data, 0, rng.random(), rng.random())
        decided.append(move := topology.rebalance(claims, peer, view))
        claims[peer] = move if hasattr(move, "focus") else claims[peer]
    return decided


@pytest.mark.parametrize("topology", TOPOLOGY_NAMES)
def test_each_slider_changes_what_the_peers_of_its_topology_decide(topology):
    sliders = [each for each in balancing_controls(topology, Balancing()) if each.kind == "slider"]
    assert sliders
    for slider in sliders:
        ends = slider.minimum, slider.maximum
        low, high = (retuned(Balancing(), slider.name, value) for value in ends)
        assert slider.minimum <= slider.value <= slider.maximum
        assert (slider.name, ends[1]) in [
            (c.name, c.value) for c in balancing_controls(topology, high)
        ]
        assert any(moves(topology, low, n) != moves(topology, high, n) for n in range(10)), slider


class Stopwatch(queue.Queue):
    """Stands in for real time, which passes only while the pacer waits for calls."""

    now = 0.0

    def __init__(self, script):
        super().__init__()
        self._script = script

    def get(self, timeout=None):
        if self.qsize():
            return super().get()
        self.now += timeout + 1e-9
        while self._script and self._script[0][0] <= self.now:
            self._script.pop(0)[1]()
        raise queue.Empty


def paced(script, pause_at=math.inf):
    """A pacer, and its real time, at moments of which the script's steps are called."""
    watch = Stopwatch(script)
    pacer = Pacer(pause_at, lambda: watch.now)
    pacer._calls = watch
    return pacer, watch


async def test_the_virtual_clock_keeps_to_the_speed_and_the_pause(autojump_clock):
    times = []

    def then(**changes):
        return lambda: (times.append(trio.current_time()), vars(pacer).update(changes))

    script = [then(speed=5), then(is_paused=True), then(is_paused=False), then(is_stopped=True)]
    pacer, _ = paced(list(enumerate(script, 1)))
    await pacer.run()
    assert times == pytest.approx([1, 6, 6, 11], abs=0.3)


async def test_it_pauses_once_at_the_time_given(autojump_clock):
    times = []

    def resume():
        times.append(trio.current_time())
        pacer.is_paused = False

    pacer, _ = paced([(3, resume), (4, lambda: setattr(pacer, "is_stopped", True))], pause_at=1)
    await pacer.run()
    assert [*times, trio.current_time()] == pytest.approx([1, 2], abs=0.1)


async def test_a_slow_machine_shows_its_speed_and_does_not_race_afterwards(autojump_clock):
    class Idle:
        has_spots, topology, balancing = False, "can", Balancing()

    def speed_label():
        return next(each.label for each in Panel(Idle, pacer).listed() if each.name == "speed")

    pacer, watch = paced([])
    async with trio.open_nursery() as nursery:
        nursery.start_soon(pacer.run)
        for _ in range(100):
            await trio.sleep(0.02)
            watch.now += 0.08
        assert re.fullmatch(r"Speed \(0\.2[456] reached\)", speed_label())
        before = watch.now
        await trio.sleep(4)
        assert watch.now - before == pytest.approx(4, abs=pacing.MAX_LAG_SECONDS + 0.1)
        assert speed_label() == "Speed"
        pacer.is_stopped = True


async def test_a_pause_yields_to_work_that_needs_time_for_as_long_as_it_takes(autojump_clock):
    pacer, _ = paced([(2, lambda: setattr(pacer, "is_stopped", True))])
    pacer.is_paused = True

    async def slow_failure():
        await trio.sleep(0.1)
        raise RequestError("No.")

    async with trio.open_nursery() as nursery:

        async def ask():
            nursery.start_soon(pacer.run)
            with pytest.raises(RequestError):
                await pacer.visit(slow_failure)

        nursery.start_soon(ask)
    assert 0.1 <= trio.current_time() < 0.2


async def test_calls_past_the_limit_are_refused():
    pacer = Pacer()
    for _ in range(pacing.MAX_WAITING_CALLS):
        with trio.move_on_after(0):
            await pacer.look(int)
    with pytest.raises(UnavailableError, match="busy"):
        await pacer.look(int)


def test_a_wrong_answer_ends_a_live_run(monkeypatch):
    monkeypatch.setattr(origin.Oracle, "_is_complete", lambda *_: False)

    async def watch():
        async with open_live(SMALL):
            await trio.sleep_forever()

    with pytest.RaisesGroup(origin.WrongAnswerError):
        trio.run(watch)
