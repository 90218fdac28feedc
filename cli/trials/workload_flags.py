"""The flags that `sim` and `bench` share."""

import inspect
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

if TYPE_CHECKING:
    from ...sim.scenario import Workload


def _option(metavar: str, description: str) -> Any:
    return Option(metavar=metavar, help=description, rich_help_panel="Workload")


def group(*, rate: float, users: int | None, updates_help: str) -> Callable[..., dict[str, Any]]:
    """With one command's defaults; without a number of `users`, there is no flag for it.

    The group gives the flags by name, so that `sim chaos --help` need not load the simulator.
    """

    def by_name(
        workload: Annotated[
            Literal["uniform", "hot-spots", "moving-hot-spots", "streets", "waypoint"],
            _option("NAME", "uniform, hot-spots, moving-hot-spots, streets or waypoint."),
        ] = "hot-spots",
        trace: Annotated[Path | None, _option("CSV", "Recorded queries, in its place.")] = None,
        rate: Annotated[float, _option("N", "Queries a second, from all users.")] = rate,
        users: Annotated[int | None, _option("N", "Dealt out to the gateways in turn.")] = users,
        window: Annotated[float, _option("METRES", "The side of a query.")] = 300.0,
        spots: Annotated[int, _option("N", "Hot spots.")] = 3,
        spread: Annotated[float, _option("METRES", "A hot spot's standard deviation.")] = 300.0,
        speed: Annotated[float, _option("M/S", "Of moving spots and users.")] = 10.0,
        groups: Annotated[int, _option("N", "Of users, each asking for its own type.")] = 0,
        type_property: Annotated[str, _option("NAME", "What --groups select by.")] = "type",
        nearest: Annotated[
            float, _option("SHARE", "Of queries, for the 10 nearest: 0 to 1.")
        ] = 0.0,
        updates: Annotated[float, _option("N", updates_help)] = 0.0,
    ) -> dict[str, Any]:
        return dict(locals())

    if users is None:
        others = [p for p in inspect.signature(by_name).parameters.values() if p.name != "users"]
        vars(by_name)["__signature__"] = inspect.Signature(others)
    return by_name


def workload_from(given: Mapping[str, Any]) -> "Workload":
    """By the parameters' names."""
    from ...sim.scenario import Workload

    if given["trace"] is not None and (given["groups"] or given["nearest"]):
        print("A trace is replayed as it is; --groups and --nearest do nothing.", file=sys.stderr)
    return Workload(
        pattern=given["workload"],
        queries_per_second=given["rate"],
        users=given["users"],
        side_metres=given["window"],
        spots=given["spots"],
        deviation_metres=given["spread"],
        metres_per_second=given["speed"],
        groups=given["groups"],
        nearest_share=given["nearest"],
        updates_per_second=given["updates"],
        trace=given["trace"],
    )
