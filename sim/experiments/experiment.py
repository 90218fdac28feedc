"""What an experiment is: some runs, and the figures that are read from them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

from ..results import OVERLAY, Result, Sample
from ..scenario import Generated, Scenario

Results = Mapping[str, Result]
"""By the name of the run."""


class Figure(NamedTuple):
    name: str
    ours: str
    paper: str = ""
    target: str = ""
    met: bool | None = None
    """`None` where there is no target."""


class Experiment(NamedTuple):
    runs: Mapping[str, Scenario]
    figures: Callable[[Results], list[Figure]]


def settled(result: Result, system: str = OVERLAY) -> Sample:
    """The last third of a run."""
    return result.total(system, since=2 * result.scenario.seconds / 3)


def against_pooled(name: str, result: Result, paper: str, points: int | None) -> Figure:
    """The hit rate, which should be within so many percentage points of the pooled cache's."""
    ours, pooled = settled(result).hit_rate, settled(result, "pooled").hit_rate
    figure = Figure(f"Hits, {name}", f"{ours:.1%} (pooled {pooled:.1%})", paper)
    if points is None:
        return figure
    return figure._replace(
        target=f"within {points} points of pooled", met=ours >= pooled - points / 100
    )


def shrunk(scenario: Scenario, peers: int, queries: int) -> Scenario:
    """Fewer peers on less ground, with as many features to a peer and to a window as before."""
    data, workload = scenario.data, scenario.workload
    assert isinstance(data, Generated)
    share = peers / scenario.peers
    scale = math.sqrt(share)
    return replace(
        scenario,
        peers=peers,
        late_peers=math.floor(scenario.late_peers * share),
        data=replace(
            data,
            features=round(data.features * share),
            width_metres=data.width_metres * scale,
            height_metres=data.height_metres * scale,
        ),
        workload=replace(
            workload,
            queries_per_second=queries / scenario.seconds,
            deviation_metres=workload.deviation_metres * scale,
        ),
    )
