"""The flags that `sim` and `bench` share."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

if TYPE_CHECKING:
    from ...sim.scenario import Workload


def option(metavar: str, description: str) -> Any:
    return Option(metavar=metavar, help=description, rich_help_panel="Workload")


Pattern = Annotated[
    Literal["uniform", "hot-spots", "moving-hot-spots", "streets", "waypoint"],
    option("NAME", "uniform, hot-spots, moving-hot-spots, streets or waypoint."),
]
Trace = Annotated[Path | None, option("CSV", "Recorded queries, in its place.")]
Rate = Annotated[float, option("N", "Queries a second, from all users.")]
Window = Annotated[float, option("METRES", "The side of a query.")]
Spots = Annotated[int, option("N", "Hot spots.")]
Spread = Annotated[float, option("METRES", "A hot spot's standard deviation.")]
Speed = Annotated[float, option("M/S", "Of moving spots and users.")]
Groups = Annotated[int, option("N", "Of users, each asking for its own type.")]
TypeProperty = Annotated[str, option("NAME", "What --groups select by.")]
Nearest = Annotated[float, option("SHARE", "Of queries, for the 10 nearest: 0 to 1.")]


def workload_from(given: Mapping[str, Any]) -> "Workload":
    """By the parameters' names."""
    from ...sim.scenario import Workload

    if given["trace"] is not None and (given["groups"] or given["nearest"]):
        print("A trace is replayed as it is; --groups and --nearest do nothing.", file=sys.stderr)
    return Workload(
        pattern=given["workload"],
        queries_per_second=given["rate"],
        users=given.get("users"),
        side_metres=given["window"],
        spots=given["spots"],
        deviation_metres=given["spread"],
        metres_per_second=given["speed"],
        groups=given["groups"],
        nearest_share=given["nearest"],
        updates_per_second=given["updates"],
        trace=given["trace"],
    )
