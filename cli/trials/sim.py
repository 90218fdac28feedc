"""`sim` and the commands under it."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from typer import Argument, Option

from ...cache.errors import RequestError
from .. import flags
from ..configuration import is_typed
from ..groups import with_groups
from . import workload_flags

if TYPE_CHECKING:
    from ...cache.sources.files.options import FileOptions

app = typer.Typer()


def _data(metavar: str | None, description: str) -> Any:
    return Option(metavar=metavar, help=description, rich_help_panel="Data")


@app.callback(invoke_without_command=True)
@with_groups(
    asked=workload_flags.group(
        rate=20.0, users=None, updates_help="A second, each with an invalidation."
    ),
    files=flags.file_options,
)
def sim(
    context: typer.Context,
    asked: dict[str, Any],
    files: "FileOptions",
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
    live: Annotated[bool, Option("--live", help="Watch and steer it on a map page.")] = False,
    port: Annotated[int | None, flags.port_option("Of that page.")] = None,
    no_browser: flags.NoBrowser = False,
    data: Annotated[Path | None, _data("FILE", "In place of generated data.")] = None,
    layer: Annotated[str | None, _data("NAME", "If the file has several.")] = None,
    features: Annotated[int, _data("N", "How many to generate.")] = 20_000,
    extent: Annotated[str, _data("WxH", "Of generated data, in kilometres.")] = "10x10",
    terrain: Annotated[
        Literal["uniform", "towns", "city", "island"], _data(None, "Where generated features lie.")
    ] = "uniform",
) -> None:
    """Simulate an overlay: the peers' own code, on a virtual clock and network."""
    given = dict(locals()) | asked
    typed = [name for name in context.params if is_typed(context, name)]
    if context.invoked_subcommand is None:
        _run(given, typed)
    elif typed:
        raise RequestError(
            f"Flags before {context.invoked_subcommand!r} would be ignored; put its own after it."
        )


def _run(given: dict[str, Any], typed: list[str]) -> None:
    from .simulating import scenario_from, simulate

    if not given["live"]:
        if "port" in typed:
            raise RequestError("Only a live simulation has a port; add --live.")
        return simulate(scenario_from(given), given["out"])
    if given["out"] is not None:
        raise RequestError("A live simulation writes no files; leave out --out or --live.")
    from .live import run_live

    pause_at = given["seconds"] if "seconds" in typed else math.inf
    run_live(scenario_from(given), pause_at, given["port"], browser=not given["no_browser"])


@app.command()
def experiment(
    name: Annotated[
        str,
        Argument(help="hot-spots, splits, routing, moving-hot-spots, island, coopsc or secc."),
    ],
    small: Annotated[bool, Option("--small", help="A few peers, for a quick look.")] = False,
    seed: Annotated[int, Option(metavar="N", help="The same seed gives the same run.")] = 0,
    longer: Annotated[int, Option(metavar="N", min=1, help="Run N times as long.")] = 1,
    out: Annotated[Path | None, Option(metavar="FOLDER", help="For the CSV and plots.")] = None,
) -> None:
    """Repeat a published experiment, and show our figures beside the paper's."""
    from .experimenting import conduct

    conduct(name, small=small, seed=seed, longer=longer, out=out)


@app.command()
def chaos(
    seed: Annotated[int, Option(metavar="N", help="The same seed gives the same run.")] = 0,
    runs: Annotated[int, Option(metavar="N", min=1, help="Sweep N seeds, from --seed on.")] = 1,
) -> None:
    """Inject faults into a simulated overlay, and check its answers and its healing."""
    from .chaos import replay, sweep

    if runs == 1:
        replay(seed)
    else:
        sweep(range(seed, seed + runs))
