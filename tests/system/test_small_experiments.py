"""The small versions that are too slow for tests/sim/test_experiments.py."""

import pytest

from parcelmesh.sim.experiments.catalogue import experiment_named
from parcelmesh.sim.experiments.experiment import settled
from parcelmesh.sim.simulation import run


def exactly(scenario):
    result = run(scenario)
    assert result.total().checked
    assert not result.total().failed
    return result


@pytest.mark.parametrize("name", ["splits", "moving-hot-spots", "coopsc", "secc"])
def test_the_small_version_meets_the_targets(name):
    runs, read = experiment_named(name, small=True)
    figures = read({label: exactly(scenario) for label, scenario in runs.items()})
    assert {figure.met for figure in figures} - {None} == {True}, figures


@pytest.mark.parametrize("topology", ["Delaunay", "CAN", "springs"])
def test_local_copies_do_not_crowd_out_the_island(topology):
    """Six peers are too few for the full target. Keeping every copy gives 0.6 times pooled."""
    result = exactly(experiment_named("island", small=True).runs[topology])
    assert result.total().hit_rate > 0.75 * result.total("pooled").hit_rate


def test_without_local_copies_the_island_does_as_well_as_in_the_thesis():
    scenario = experiment_named("island", small=True).runs["Delaunay, no local copies"]
    assert settled(exactly(scenario)).hit_rate > 0.5
