"""Zhu and others, "SECC", section VII and its tables I and II."""

from ..scenario import Generated, Scenario, Workload
from .experiment import Experiment, Figure, Results, shrunk

CLIENTS = 200
OBJECTS = 2_000
THINKING_SECONDS = 50
SPEED_UP = 100  # of queries and walkers alike, so a walker covers as much ground between queries
MOST_FROM_SERVER = 0.1


def secc(small: bool) -> Experiment:
    scenario = Scenario(
        Generated(OBJECTS, 2_000, 2_000),
        Workload(
            "waypoint",
            queries_per_second=CLIENTS / THINKING_SECONDS * SPEED_UP,
            side_metres=100,
            metres_per_second=1.5 * SPEED_UP,
            nearest_share=0.5,
            k=3,
        ),
        peers=CLIENTS,
        capacity=OBJECTS * 2 // 100,
        seconds=2_000 / SPEED_UP,
        sample_seconds=1,
    )
    return Experiment({"CAN": shrunk(scenario, 8, queries=320) if small else scenario}, _origins)


def _origins(results: Results) -> list[Figure]:
    total = results["CAN"].total()  # The paper's mean includes the cold start.
    return [
        Figure("From the client's own cache", f"{total.local_rate:.1%}", "41.6%"),
        Figure("From other clients", f"{total.peer_rate:.1%}", "36.3%"),
        Figure(
            "From the server",
            f"{total.backend_rate:.1%}",
            "22.1%",
            f"under {MOST_FROM_SERVER:.0%}",
            total.backend_rate < MOST_FROM_SERVER,
        ),
    ]
