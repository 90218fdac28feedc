"""Vancea and others, "CoopSC", section IV, with its two attributes as east and north."""

from ..scenario import Generated, Scenario, Workload
from .experiment import Experiment, Figure, Results, settled

CLIENTS = 10
TUPLES = 10_000_000  # and as many values of each attribute
TUPLE_BYTES = 208
TUPLES_PER_FEATURE = 500
METRES_PER_VALUE = 0.001
WINDOW_VALUES = 300_000
VALUES_BETWEEN_CLIENTS = 300_000
QUERIES_PER_SESSION = 50
SECONDS = 6

_POINTS = (
    # Megabytes a cache, the deviation in values, and updates a session.
    (16, 1_000_000, 0),
    (64, 1_000_000, 0),
    (192, 1_000_000, 0),
    (64, 100_000, 0),
    (64, 500_000, 0),
    (64, 500_000, 50),
    (64, 500_000, 150),
)
_SMALL_POINTS = _POINTS[1], _POINTS[5]


def coopsc(small: bool) -> Experiment:
    runs = {
        f"{megabytes} MB, deviation {deviation:,}, {updates} updates": _scenario(
            megabytes, deviation, updates, queries=120 if small else 300
        )
        for megabytes, deviation, updates in (_SMALL_POINTS if small else _POINTS)
    }
    return Experiment(runs, _against_isolated)


def _scenario(megabytes: int, deviation: int, updates: int, queries: int) -> Scenario:
    side = TUPLES * METRES_PER_VALUE
    step = VALUES_BETWEEN_CLIENTS / TUPLES
    means = [0.5 + (client - (CLIENTS - 1) / 2) * step for client in range(CLIENTS)]
    return Scenario(
        Generated(TUPLES // TUPLES_PER_FEATURE, side, side),
        Workload(
            "hot-spots",
            queries_per_second=queries / SECONDS,
            side_metres=WINDOW_VALUES * METRES_PER_VALUE,
            spots=CLIENTS,
            centres=tuple((mean, mean) for mean in means),
            deviation_metres=deviation * METRES_PER_VALUE,
            loyal=True,
            updates_per_second=queries / SECONDS * updates / QUERIES_PER_SESSION,
        ),
        peers=CLIENTS,
        capacity=round(megabytes * 2**20 / TUPLE_BYTES / TUPLES_PER_FEATURE),
        baselines=("isolated",),
        seconds=SECONDS,
        sample_seconds=1,
    )


def _against_isolated(results: Results) -> list[Figure]:
    figures: list[Figure] = []
    for name, result in results.items():
        ours, alone = settled(result).hit_rate, settled(result, "isolated").hit_rate
        shown = f"{ours:.1%} (isolated {alone:.1%})"
        figures.append(
            Figure(f"Hits, {name}", shown, "above isolated", "above isolated", ours > alone)
        )
    return figures
