import csv
import json
import os
import random
import subprocess
import sys
from dataclasses import replace

import pytest
import shapely
import trio
from typer.testing import CliRunner

from parcelmesh.cache.answers.paging import read_page
from parcelmesh.cache.errors import RequestError
from parcelmesh.cache.geometry.boxes import Box
from parcelmesh.cache.query import Query
from parcelmesh.cli.program import app
from parcelmesh.cli.trials import simulating
from parcelmesh.overlay.balancing import Balancing
from parcelmesh.sim import origin, systems
from parcelmesh.sim.datasets import load
from parcelmesh.sim.determinism import run_virtually
from parcelmesh.sim.results import Sample
from parcelmesh.sim.scenario import BASELINES, Generated, Scenario, Workload
from parcelmesh.sim.simulation import run

MIXED = Workload(
    queries_per_second=10, spots=1, deviation_metres=100, nearest_share=0.1, updates_per_second=2
)
SMALL = Scenario(Generated(400, 1_500, 1_500), MIXED, peers=4, seconds=2, checked_share=1)


def test_the_seed_alone_decides_a_run():
    scenario = replace(SMALL, topology="delaunay", late_peers=1, joining_seconds=1)
    script = (
        "from parcelmesh.overlay.balancing import *; from parcelmesh.sim.scenario import *;"
        f"from parcelmesh.sim.simulation import run; print(run({scenario!r}).series)"
    )
    elsewhere = subprocess.check_output(
        [sys.executable, "-c", script], env={**os.environ, "PYTHONHASHSEED": "7"}, text=True
    )
    series = run(scenario).series
    assert elsewhere.strip() == str(series)
    assert series["overlay"][-1].peers == 4
    assert run(replace(scenario, seed=1)).series != series


def test_neither_threads_nor_the_order_of_tasks_are_left_to_chance():
    async def race():
        order = []

        async def note(number):
            await trio.to_thread.run_sync(order.append, number)

        with trio.fail_after(1):
            async with trio.open_nursery() as nursery:
                for number in range(20):
                    nursery.start_soon(note, number)
        return order

    assert run_virtually(race, 1) == run_virtually(race, 1) != run_virtually(race, 2)


def test_sharing_charts_and_signature_checks_changes_nothing(monkeypatch):
    shared = run(SMALL).series
    monkeypatch.setattr(systems, "remembering_charts", lambda topology: topology)
    monkeypatch.setattr(systems, "SeenCache", lambda: None)
    assert run(SMALL).series == shared


def overlay_of(scenario, seated, then):
    dataset, rng = load(scenario.data, 0), random.Random(0)
    demand = [dataset.on_land(rng) for _ in range(100)]

    async def main():
        async with trio.open_nursery() as nursery:
            overlay = systems.Overlay(scenario, origin.Origin(dataset), demand, nursery)
            await overlay.start(seated)
            for _ in range(scenario.peers - seated):
                await overlay.add_peer()
                await trio.sleep(0.1)
            outcome = await then(overlay, dataset)
            nursery.cancel_scope.cancel()
        return outcome

    return run_virtually(main, 0)


@pytest.mark.parametrize("topology", ["can", "delaunay"])
def test_seated_peers_get_the_ground_that_joining_gives(topology):
    still = Balancing(enabled=False)
    scenario = replace(SMALL, topology=topology, balancing=still, capacity_factors=(1, 2))

    async def grounds(overlay, _):
        return [peer.node.chart.ground(peer.node.id) for peer in overlay.peers]

    assert shapely.equals(overlay_of(scenario, 4, grounds), overlay_of(scenario, 1, grounds)).all()


def test_capacity_counts_features():
    async def held(overlay, dataset):
        for step in range(5):
            box = Box(*dataset.at((step / 5, 0.2)), *dataset.at((step / 5 + 0.2, 0.6)))
            await read_page(overlay.source_for(0), Query(dataset.layer, (box,)))
        return overlay.peers[0].store.stats()

    stats = overlay_of(replace(SMALL, peers=1, capacity=80), 1, held)
    assert stats.evicted_parcels
    assert 40 < stats.features <= 80


def test_cooperation_lies_between_isolated_and_pooled_caches():
    result = run(replace(SMALL, workload=replace(MIXED, updates_per_second=0), baselines=BASELINES))
    totals = {system: result.total(system) for system in result.series}
    assert {(each.queries, each.checked, each.failed) for each in totals.values()} == {(20, 20, 0)}
    assert 0 == totals["none"].hit_rate < totals["isolated"].hit_rate < totals["overlay"].hit_rate
    assert totals["overlay"].hit_rate <= totals["pooled"].hit_rate + 1e-9
    assert totals["overlay"].peer_rate > 0 == totals["pooled"].peer_rate
    assert totals["overlay"].hops == 1


@pytest.mark.parametrize("nearest_share", [0, 1])
def test_a_lost_feature_ends_the_run(monkeypatch, nearest_share):
    fetch = origin.Origin.fetch

    async def lossy(*arguments):
        features = (await fetch(*arguments)).features
        return origin.Fetched(features.where(features.keys % 3 > 0))

    monkeypatch.setattr(origin.Origin, "fetch", lossy)
    with pytest.raises(origin.WrongAnswerError, match="wrong features"):
        run(replace(SMALL, peers=1, workload=replace(MIXED, nearest_share=nearest_share)))


def test_a_lost_invalidation_ends_the_run(monkeypatch):
    async def ignore(*_):
        pass

    monkeypatch.setattr(systems.Overlay, "invalidate", ignore)
    with pytest.raises(origin.WrongAnswerError, match="invalidated"):
        run(replace(SMALL, peers=1))


@pytest.mark.parametrize("nearest_share", [0, 1])
def test_a_removed_feature_must_go_from_the_answers(monkeypatch, nearest_share):
    workload = replace(MIXED, nearest_share=nearest_share, updates_per_second=8)
    scenario = replace(SMALL, peers=1, workload=workload)
    assert run(scenario).total().checked == 20

    async def undying(self, layer, box, *rest):
        return await origin.FileService.fetch(self, layer, box, *rest)

    monkeypatch.setattr(origin.Origin, "fetch", undying)
    with pytest.raises(origin.WrongAnswerError, match="wrong features"):
        run(scenario)


def test_load_measures():
    sample = Sample(0, seconds=2, served=[0, 2, 10])
    assert (sample.mean_load, sample.busiest_load) == (2, 5)
    assert sample.deviation == pytest.approx(1 / (1 + (2 + 1 + 3) / 3))


def test_the_command_simulates_a_file(tmp_path, monkeypatch):
    streets = [
        {
            "type": "Feature",
            "id": n,
            "properties": {"type": "ab"[n % 2]},
            "geometry": {"type": "LineString", "coordinates": [[n / 1e3, 0], [(n + 1) / 1e3, 0]]},
        }
        for n in range(20)
    ]
    path = tmp_path / "streets.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "features": streets}))
    monkeypatch.setattr(simulating.report, "can_plot", lambda: False)
    flags = "--peers 2 --seconds 1 --workload streets --groups 2 --capacity 1MB --no-baselines"
    arguments = ["sim", "--data", str(path), "--out", str(tmp_path), *flags.split()]
    assert "0 queries failed" in CliRunner().invoke(app, arguments, catch_exceptions=False).output
    rows = list(csv.DictReader((tmp_path / "samples.csv").read_text().splitlines()))
    assert sum(int(row["queries"]) for row in rows) == 20
    assert sum(int(row["backend_features"]) for row in rows) > 0


def test_the_command_has_the_defaults_of_a_scenario(monkeypatch):
    given = []
    monkeypatch.setattr(simulating, "simulate", lambda scenario, out: given.append(scenario))
    CliRunner().invoke(app, ["sim"], catch_exceptions=False)
    assert given == [Scenario(baselines=BASELINES, sample_seconds=3)]


def test_flags_that_a_command_under_it_would_ignore_are_refused():
    with pytest.raises(RequestError, match="ignored"):
        CliRunner().invoke(app, ["sim", "--seed", "1", "experiment", "x"], catch_exceptions=False)


@pytest.mark.parametrize(
    "change",
    [{"peers": 1_001}, {"late_peers": 4}, {"seconds": float("nan")}, {"topology": "ring"}],
)
def test_impossible_scenarios_are_refused(change):
    with pytest.raises(RequestError):
        replace(SMALL, **change)
