"""Lübbe's thesis, sections 4.2.1.7 (moving hot spots) and 4.2.2.5 (the island of Giglio)."""

from dataclasses import replace

from ..scenario import Generated, Scenario, Workload
from .disco import BERLIN, CENTRAL_SPOTS, VEHICLE_METRES_PER_SECOND
from .experiment import Experiment, Figure, Results, against_pooled, settled, shrunk

LEAST_MOVING_HIT_RATE = 0.9
MOST_POINTS_BELOW_POOLED = 5

_GIGLIO = Generated(36_777, 32_000, 35_000, "island")
_AT_SEA = 0.8, 0.5
_AS_PUBLISHED = "Delaunay, no local copies"


def moving_hot_spots(small: bool) -> Experiment:
    springs = Scenario(
        BERLIN,
        Workload(
            "moving-hot-spots",
            queries_per_second=250,
            side_metres=500,
            spots=len(CENTRAL_SPOTS),
            centres=CENTRAL_SPOTS,
            deviation_metres=1_000,
            metres_per_second=VEHICLE_METRES_PER_SECOND,
        ),
        peers=400,
        capacity=250,
        topology="springs",
        baselines=("pooled",),
        seconds=12,
        sample_seconds=2,
    )
    delaunay = replace(springs, topology="delaunay", peers=100)
    if small:
        delaunay = shrunk(delaunay, peers=9, queries=180)
        springs = replace(delaunay, topology="springs")
    return Experiment({"Delaunay": delaunay, "springs": springs}, _moving_hits)


def island(small: bool) -> Experiment:
    scenario = Scenario(
        _GIGLIO,
        Workload(
            "hot-spots",
            queries_per_second=1 / 0.012,
            side_metres=500,
            spots=1,
            centres=(_AT_SEA,),
            deviation_metres=15_000,
            hot_share=1 / 3,
        ),
        peers=100,
        capacity=300,
        baselines=("pooled",),
        seconds=27,
        sample_seconds=3,
    )
    if small:
        scenario = shrunk(replace(scenario, seconds=9), peers=6, queries=150)
    runs = {
        name: replace(scenario, topology=name.lower()) for name in ("Delaunay", "CAN", "springs")
    }
    runs[_AS_PUBLISHED] = replace(runs["Delaunay"], local_copies=False)
    return Experiment(runs, _island_hits)


def _moving_hits(results: Results) -> list[Figure]:
    return [
        against_pooled(
            f"{result.scenario.peers} peers on {name}",
            result,
            "over 90%" if name == "springs" else "",
            None,
        )._replace(
            target=f"over {LEAST_MOVING_HIT_RATE:.0%}",
            met=settled(result).hit_rate > LEAST_MOVING_HIT_RATE,
        )
        for name, result in results.items()
    ]


def _island_hits(results: Results) -> list[Figure]:
    paper = {"Delaunay": "50 to 60%", _AS_PUBLISHED: "50 to 60%", "springs": "below Delaunay"}
    return [
        against_pooled(
            name,
            result,
            paper.get(name, ""),
            None if name == _AS_PUBLISHED else MOST_POINTS_BELOW_POOLED,  # It is for the defaults.
        )
        for name, result in results.items()
    ]
