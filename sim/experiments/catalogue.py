"""The experiments by name."""

from dataclasses import replace
from types import MappingProxyType

from ...cache.errors import RequestError
from ..scenario import Scenario
from . import coopsc, disco, secc, thesis
from .experiment import Experiment

EXPERIMENTS = MappingProxyType(
    {
        "hot-spots": disco.hot_spots,
        "splits": disco.splits,
        "routing": disco.routing,
        "moving-hot-spots": thesis.moving_hot_spots,
        "island": thesis.island,
        "coopsc": coopsc.coopsc,
        "secc": secc.secc,
    }
)


def experiment_named(
    name: str, *, small: bool = False, seed: int = 0, longer: int = 1
) -> Experiment:
    """Each run lasts `longer` times its usual time, under the same queries a second."""
    if name not in EXPERIMENTS:
        raise RequestError(
            f"There is no experiment {name[:40]!r}; choose from {', '.join(EXPERIMENTS)}."
        )
    runs, figures = EXPERIMENTS[name](small)
    return Experiment({label: _varied(run, seed, longer) for label, run in runs.items()}, figures)


def _varied(scenario: Scenario, seed: int, longer: int) -> Scenario:
    return replace(
        scenario,
        seed=seed,
        seconds=longer * scenario.seconds,
        joining_seconds=longer * scenario.joining_seconds,
        sample_seconds=longer * scenario.sample_seconds,
    )
