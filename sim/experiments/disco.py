"""Lübbe and others, "DiSCO" (2011), section VII; and Lübbe's thesis, section 4.1.1.6."""

from dataclasses import replace

from ...overlay.balancing import Balancing
from ..scenario import Generated, Scenario, Workload
from .experiment import Experiment, Figure, Results, against_pooled, settled, shrunk

BERLIN = Generated(23_625, 40_000, 48_000, "city")
CENTRAL_SPOTS = (0.5, 0.5), (0.45, 0.46), (0.55, 0.46), (0.45, 0.54), (0.55, 0.54)
"""The middle, and four places about 2.8 km from it. The papers say only "in the centre"."""
VEHICLE_METRES_PER_SECOND = 12.5  # the mean of 30 to 60 km/h

MOST_POINTS_BELOW_POOLED = 3
MOST_PEAK_OVER_MEAN = 2
MOST_HOPS = 1.2

_RANDOM_SPLITS = "CAN, random splits"


def hot_spots(small: bool) -> Experiment:
    def figures(results: Results) -> list[Figure]:
        return [against_pooled("CAN", results["CAN"], "over 90%", MOST_POINTS_BELOW_POOLED)]

    return Experiment({"CAN": replace(_growing(small), baselines=("pooled",))}, figures)


def splits(small: bool) -> Experiment:
    aware = _growing(small)
    # Not the paper's midpoint: its map was Berlin, and halving the world leaves a city to one peer.
    blind = Balancing(enabled=False, indicator="none")
    runs = {
        _RANDOM_SPLITS: replace(aware, balancing=blind),
        "CAN": aware,
        "Delaunay": replace(aware, topology="delaunay"),
    }
    return Experiment(runs, _peak_loads)


def routing(small: bool) -> Experiment:
    mixed = Scenario(
        BERLIN,
        Workload(
            "streets",
            queries_per_second=100,
            side_metres=500,
            metres_per_second=VEHICLE_METRES_PER_SECOND,
            groups=5,
        ),
        peers=100,
        capacity=1_000,
        local_copies=False,
        seconds=3,
        sample_seconds=1,
    )
    if small:
        sizes = [shrunk(mixed, peers, queries=45) for peers in (6, 24)]
    else:
        sizes = [mixed, replace(mixed, peers=1_000)]
    runs = {
        f"{scenario.peers:,} peers, {way}": replace(scenario, routing=way)
        for scenario in sizes
        for way in ("direct", "greedy")
    }
    return Experiment(runs, _hops)


def _growing(small: bool) -> Scenario:
    """One peer at first. The others join under load, in the first half of the run."""
    scenario = Scenario(
        BERLIN,
        Workload(
            "hot-spots",
            queries_per_second=40,
            side_metres=500,
            spots=len(CENTRAL_SPOTS),
            centres=CENTRAL_SPOTS,
            deviation_metres=1_000,
            loyal=True,
        ),
        peers=100,
        capacity=250,
        late_peers=99,
        joining_seconds=30,
        local_copies=False,
        seconds=60,
    )
    return shrunk(scenario, peers=10, queries=300) if small else scenario


def _peak_loads(results: Results) -> list[Figure]:
    figures: list[Figure] = []
    for name, result in results.items():
        total = settled(result)
        ratio = total.busiest_load / total.mean_load
        figure = Figure(f"Busiest peer, {name}", f"{ratio:.2f} times the mean")
        if name != _RANDOM_SPLITS:
            figure = figure._replace(
                paper="below random splits" if name == "CAN" else "",
                target=f"at most {MOST_PEAK_OVER_MEAN}",
                met=ratio <= MOST_PEAK_OVER_MEAN,
            )
        figures.append(figure)
    return figures


def _hops(results: Results) -> list[Figure]:
    figures: list[Figure] = []
    for name, result in results.items():
        hops = result.total().hops
        figure = Figure(f"Hops, {name}", f"{hops:.2f}")
        if result.scenario.routing == "greedy":
            figures.append(figure._replace(paper="grow with size"))
        else:
            # Below 1, nothing was routed and so nothing was measured.
            met = 1 <= hops <= MOST_HOPS
            figures.append(figure._replace(target=f"at most {MOST_HOPS}", met=met))
    return figures
