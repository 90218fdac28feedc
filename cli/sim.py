"""`sim` and the commands under it."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from typer import Argument, Option

from ..cache.errors import RequestError
from . import flags

app = typer.Typer()


def _data(metavar: str | None, description: str) -> Any:
    return Option(metavar=metavar, help=description, rich_help_panel="Data")


def _users(metavar: str | None, description: str) -> Any:
    return Option(metavar=metavar, help=description, rich_help_panel="Workload")


@app.callback(invoke_without_command=True)
def sim(
    context: typer.Context,
    peers: Annotated[int, Option(metavar="N", help="Up to 1,000.")] = 20,
    late_peers: Annotated[int, Option(metavar="N", help="Of those, join in the first half.")] = 0,
    capacity: Annotated[
        str, Option(metavar="N|SIZE", help="Of each cache: a number of features, or 2MB.")
    ] = "250",
    capacity_factor: Annotated[
        list[float] | None, Option(metavar="X", help="Repeat it: peers take these in turn.")
    ] = None,
    topology: flags.Topology = None,
    routing: Annotated[
        Literal["direct", "greedy"], Option(help="Greedy goes through neighbours alone.")
    ] = "direct",
    no_balance: Annotated[bool, Option("--no-balance", help="Do not follow the load.")] = False,
    no_local_copies: flags.NoLocalCopies = False,
    no_baselines: Annotated[bool, Option("--no-baselines", help="Only the overlay.")] = False,
    seconds: Annotated[float, Option(metavar="N", help="Of virtual time.")] = 60.0,
    seed: Annotated[int, Option(metavar="N", help="The same seed gives the same run.")] = 0,
    out: Annotated[Path | None, Option(metavar="FOLDER", help="For the CSV and plots.")] = None,
    data: Annotated[Path | None, _data("FILE", "In place of generated data.")] = None,
    layer: Annotated[str | None, _data("NAME", "If the file has several.")] = None,
    type_property: Annotated[str, _data("NAME", "What --groups select by in the file.")] = "type",
    features: Annotated[int, _data("N", "How many to generate.")] = 20_000,
    extent: Annotated[str, _data("WxH", "Of generated data, in kilometres.")] = "10x10",
    terrain: Annotated[
        Literal["uniform", "towns", "city", "island"], _data(None, "Where generated features lie.")
    ] = "uniform",
    workload: Annotated[
        Literal["uniform", "hot-spots", "moving-hot-spots", "streets", "waypoint"],
        _users("NAME", "uniform, hot-spots, moving-hot-spots, streets or waypoint."),
    ] = "hot-spots",
    trace: Annotated[Path | None, _users("CSV", "Recorded queries, in its place.")] = None,
    rate: Annotated[float, _users("N", "Queries a second, from all users.")] = 20.0,
    window: Annotated[float, _users("METRES", "The side of a query.")] = 300.0,
    spots: Annotated[int, _users("N", "Hot spots.")] = 3,
    spread: Annotated[float, _users("METRES", "A hot spot's standard deviation.")] = 300.0,
    speed: Annotated[float, _users("M/S", "Of moving spots and users.")] = 10.0,
    groups: Annotated[int, _users("N", "Of users, each asking for its own type.")] = 0,
    nearest: Annotated[float, _users("SHARE", "Of queries, for the 10 nearest: 0 to 1.")] = 0.0,
    updates: Annotated[float, _users("N", "A second, each with an invalidation.")] = 0.0,
) -> None:
    """Simulate an overlay: the peers' own code, on a virtual clock and network."""
    if context.invoked_subcommand is None:
        given = dict(locals())
        from .simulating import scenario_from, simulate

        simulate(scenario_from(given), out)
        return
    sources = (context.get_parameter_source(name) for name in context.params)
    if any(source and source.name == "COMMANDLINE" for source in sources):
        raise RequestError(
            f"Flags before {context.invoked_subcommand!r} would be ignored; put its own after it."
        )


@app.command()
def experiment(
    name: Annotated[
        str,
        Argument(help="hot-spots, splits, routing, moving-hot-spots, island, coopsc or secc."),
    ],
    small: Annotated[bool, Option("--small", help="A few peers, for a quick look.")] = False,
    seed: Annotated[int, Option(metavar="N", help="The same seed gives the same run.")] = 0,
    out: Annotated[Path | None, Option(metavar="FOLDER", help="For the CSV and plots.")] = None,
) -> None:
    """Repeat a published experiment, and show our figures beside the paper's."""
    from .experimenting import conduct

    conduct(name, small=small, seed=seed, out=out)
