"""The experiments by name."""

from dataclasses import replace
from types import MappingProxyType

from ...cache.errors import RequestError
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


def experiment_named(name: str, *, small: bool = False, seed: int = 0) -> Experiment:
    if name not in EXPERIMENTS:
        raise RequestError(
            f"There is no experiment {name[:40]!r}; choose from {', '.join(EXPERIMENTS)}."
        )
    runs, figures = EXPERIMENTS[name](small)
    return Experiment({label: replace(each, seed=seed) for label, each in runs.items()}, figures)
