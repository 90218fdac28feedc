"""The quickest small versions. The others are in tests/system/test_small_experiments.py."""

import csv
from dataclasses import replace

import pytest
from typer.testing import CliRunner

from parcelmesh.cache.errors import RequestError
from parcelmesh.cli.program import app
from parcelmesh.sim import report
from parcelmesh.sim.experiments.catalogue import EXPERIMENTS, experiment_named
from parcelmesh.sim.results import Result, Sample
from parcelmesh.sim.simulation import run


def verdicts(name, **systems):
    """Of the full experiment, if every run had these samples."""
    runs, figures = experiment_named(name)
    series = {system: [sample] for system, sample in systems.items()}
    return [each.met for each in figures({at: Result(runs[at], series) for at in runs})]


def hits(percent):
    return Sample(0, 1, queries=100, from_peers=percent)


@pytest.mark.parametrize(
    ("name", "baseline", "mark", "enough", "too_few"),
    [
        ("hot-spots", "pooled", 99, 96.1, 95.9),
        ("island", "pooled", 80, 75.1, 74.9),
        ("moving-hot-spots", "pooled", 99, 90.1, 89.9),
        ("coopsc", "isolated", 50, 50.1, 50),
        ("secc", "pooled", 99, 90.1, 89.9),
    ],
)
def test_a_hit_rate_just_short_of_its_target_is_not_met(name, baseline, mark, enough, too_few):
    for percent, met in ((enough, True), (too_few, False)):
        found = verdicts(name, overlay=hits(percent), **{baseline: hits(mark)})
        assert set(found) - {None} == {met}


def test_load_and_hops_are_judged_by_their_targets():
    assert verdicts("splits", overlay=Sample(0, 1, served=[4, 1, 1])) == [None, True, True]
    assert verdicts("splits", overlay=Sample(0, 1, served=[5, 1, 1])) == [None, False, False]
    for routed, hops, met in ((10, 12, True), (10, 13, False), (0, 0, False)):
        sample = Sample(0, 1, routed=routed, routed_hops=hops)
        assert verdicts("routing", overlay=sample) == [met, None] * 2


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_the_seed_changes_nothing_else(name):
    plain, seeded = experiment_named(name).runs, experiment_named(name, seed=7).runs
    assert seeded == {label: replace(each, seed=7) for label, each in plain.items()}


def test_a_longer_run_keeps_its_rate_and_lets_its_peers_join_as_late():
    [usual], [longer] = (experiment_named("hot-spots", longer=n).runs.values() for n in (1, 3))
    assert (longer.seconds, longer.joining_seconds) == (180, 90)
    assert longer.workload == usual.workload


def test_an_unknown_name_is_refused_with_the_known_ones():
    with pytest.raises(RequestError, match="choose from hot-spots, splits"):
        CliRunner().invoke(app, ["sim", "experiment", "berlin"], catch_exceptions=False)


def test_direct_routing_takes_one_hop_while_greedy_routes_grow(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "can_plot", lambda: False)
    arguments = ["sim", "experiment", "routing", "--small", "--out", str(tmp_path)]
    output = CliRunner().invoke(app, arguments, catch_exceptions=False).output
    assert "and 0 failed" in output
    with (tmp_path / "figures.csv").open(encoding="utf-8") as file:
        few, few_greedy, many, many_greedy = csv.DictReader(file)
    assert few["Met"] == many["Met"] == "yes"
    assert float(many["Ours"]) < float(few_greedy["Ours"]) < float(many_greedy["Ours"])
    assert many_greedy["Ours"] in output
    assert (tmp_path / "24-peers-greedy.csv").exists()


def test_hot_spots_come_close_to_the_pooled_cache():
    runs, figures = experiment_named("hot-spots", small=True)
    [figure] = figures({label: run(scenario) for label, scenario in runs.items()})
    assert figure.met, figure
