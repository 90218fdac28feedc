"""The flags of `demo` and `bench`."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from .. import flags
from ..groups import with_groups
from . import workload_flags

if TYPE_CHECKING:
    from ...cache.sources.files.options import FileOptions


def demo(
    peers: Annotated[int, Option(metavar="N", min=1, max=32, help="Peer processes.")] = 5,
    topology: flags.Topology = None,
    port: flags.Port = None,
    once: Annotated[bool, Option("--once", help="Exit after the summary.")] = False,
    no_browser: flags.NoBrowser = False,
) -> None:
    """Run peers in front of a slow back-end with a generated city, all on loopback."""
    from ...bootstrap.access import PREFIX
    from .demo import run_demo

    for name in [name for name in os.environ if name.startswith(PREFIX)]:
        del os.environ[name]  # they are for a real back-end, and its peers would inherit them
    run_demo(peers, topology, port, once=once, browser=not no_browser)


@with_groups(
    asked=workload_flags.group(
        rate=5.0, users=20, updates_help="Invalidations a second. No data changes."
    ),
    files=flags.file_options,
)
def bench(
    asked: dict[str, Any],
    files: "FileOptions",
    layer: Annotated[str, Argument(help="A layer of the back-end.")],
    port: Annotated[
        list[int] | None,
        flags.port_option("A gateway here; may be repeated. Default: the peer that runs here."),
    ] = None,
    gateway: Annotated[
        list[str] | None, Option(metavar="URL", help="A gateway elsewhere; may be repeated.")
    ] = None,
    bbox: Annotated[
        str | None, Option(metavar="W,S,E,N", help="Where users are. Default: the layer's extent.")
    ] = None,
    data: Annotated[
        Path | None,
        Option(metavar="FILE", help="A copy of the layer, for its streets, types and extent."),
    ] = None,
    seconds: Annotated[float, Option(metavar="N", help="How long the workload lasts.")] = 30.0,
    clients: Annotated[
        int | None,
        Option(metavar="N", help="Send the same queries flat out, N at a time; up to 64."),
    ] = None,
    seed: Annotated[int, Option(metavar="N", help="The same seed gives the same queries.")] = 0,
    as_json: Annotated[bool, Option("--json", help="Print the figures as JSON.")] = False,
) -> None:
    """Send the simulator's workloads to a running overlay; report latency and hit rate.

    What no peer holds is fetched from the real back-end.
    """
    chosen = workload_flags.workload_from(asked)
    from ...sim.bench.plan import Setting
    from .benching import run_bench

    setting = Setting(layer, chosen, seconds, seed, bbox, data, asked["type_property"], files)
    run_bench(setting, port or (), gateway or (), clients, as_json=as_json)
