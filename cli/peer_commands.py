"""The commands that run peers and look after them, and their flags."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from ..bootstrap import settings
from . import flags


def start(
    context: typer.Context,
    source: Annotated[
        str, Argument(help="An OGC API - Features, WFS, ArcGIS or Overpass URL, or a file.")
    ],
    topology: flags.Topology = None,
    indicator: flags.Indicator = None,
    split: flags.Split = None,
    balance: flags.Balance = None,
    overload: flags.Overload = None,
    density: flags.Density = None,
    alpha: flags.Alpha = None,
    beta: flags.Beta = None,
    overlay_name: Annotated[
        str | None,
        Option(metavar="TEXT", help="What 'discover' shows. Default: the source's host or name."),
    ] = None,
    types: Annotated[
        list[str] | None,
        flags.declaration("[LAYER:]PATH", "The properties that hold the type: 'kind > type'."),
    ] = None,
    subtypes: Annotated[
        list[str] | None,
        flags.declaration("[LAYER:]TYPE=LIST", "The subtypes of one type: amenity=cafe,bar."),
    ] = None,
    time: Annotated[
        list[str] | None,
        flags.declaration("[LAYER:]START[,END]", "The properties that --datetime tests."),
    ] = None,
    strict: Annotated[
        list[str] | None,
        flags.declaration("[LAYER]", "Check the back-end's version counters for every answer."),
    ] = None,
    state: flags.State = None,
    name: flags.Name = None,
    port: flags.Port = None,
    host: flags.Host = settings.LOOPBACK,
    peer: flags.Peers = None,
    listen: flags.Listen = None,
    no_mdns: flags.NoMdns = False,
    memory: flags.Memory = settings.DEFAULT_MEMORY,
    max_age: flags.MaxAge = None,
    replacement: flags.Replacement = settings.DEFAULT_REPLACEMENT,
    no_local_copies: flags.NoLocalCopies = False,
    no_widening: flags.NoWidening = False,
    no_persist: flags.NoPersist = False,
    summaries: flags.Summaries = settings.DEFAULT_SUMMARIES,
    cors: flags.Cors = None,
    allow_host: flags.AllowHost = None,
    credentials: flags.Credentials = None,
    ca: flags.Authority = None,
    layer: Annotated[
        list[str] | None,
        flags.server("NAME=SELECTOR", "For Overpass: 'cafes=\\[amenity=cafe]'. May be repeated."),
    ] = None,
    rate: Annotated[
        str | None, flags.server("N/UNIT", "For all peers together: 30/min. Default: no limit.")
    ] = None,
    concurrency: Annotated[
        int | None, flags.server("N", "Requests at once, from all peers. Default: 4; Overpass 1.")
    ] = None,
    whole_parcels: Annotated[
        bool, flags.server_switch("--whole-parcels", "Filter here: more features, fewer requests.")
    ] = False,
    encoding: flags.Encoding = None,
    delimiter: flags.Delimiter = None,
    decimal: flags.Decimal = None,
    date_order: flags.DateOrder = None,
    x_column: flags.XColumn = None,
    y_column: flags.YColumn = None,
    wkt_column: flags.WktColumn = None,
    text_columns: flags.TextColumns = None,
    crs: flags.Crs = None,
    swap_xy: flags.SwapXy = False,
    until_eof: flags.UntilEof = False,
) -> None:
    """Found an overlay in front of a service or a file, and print its invite.

    Started again with the same source, it keeps the invite and finds its overlay again.
    """
    chosen, files = flags.settings_from(locals()), flags.file_options_from(locals())
    from ..bootstrap.declarations import Declarations
    from ..bootstrap.density import read_density
    from ..bootstrap.peer import start_overlay
    from ..bootstrap.proposal import Proposal
    from .serving import serve

    declarations = Declarations(types or (), subtypes or (), time or (), strict or ())
    proposal = Proposal(
        topology=topology,
        indicator=indicator,
        split=split,
        balance=balance,
        overload=overload,
        density=read_density(density or ()),
        alpha=alpha,
        beta=beta,
        name=overlay_name,
        layers=layer or (),
        rate=rate,
        concurrency=concurrency,
        whole_parcels=whole_parcels,
        files=files,
    )
    serve(start_overlay(source, chosen, proposal, declarations), until_eof=until_eof)


def join(
    context: typer.Context,
    invite: Annotated[
        list[str] | None,
        Argument(
            metavar="[INVITE]",
            envvar="PARCELMESH_INVITE",
            help="From any member. Without it, rejoin the last overlay.",
        ),
    ] = None,
    state: flags.State = None,
    name: flags.Name = None,
    port: flags.Port = None,
    host: flags.Host = settings.LOOPBACK,
    peer: flags.Peers = None,
    listen: flags.Listen = None,
    no_mdns: flags.NoMdns = False,
    memory: flags.Memory = settings.DEFAULT_MEMORY,
    max_age: flags.MaxAge = None,
    replacement: flags.Replacement = settings.DEFAULT_REPLACEMENT,
    no_local_copies: flags.NoLocalCopies = False,
    no_widening: flags.NoWidening = False,
    no_persist: flags.NoPersist = False,
    summaries: flags.Summaries = settings.DEFAULT_SUMMARIES,
    cors: flags.Cors = None,
    allow_host: flags.AllowHost = None,
    credentials: flags.Credentials = None,
    ca: flags.Authority = None,
    until_eof: flags.UntilEof = False,
) -> None:
    """Join an overlay, found by mDNS or at the address of one of its peers."""
    chosen = flags.settings_from(locals())
    from ..bootstrap.peer import join_overlay
    from .serving import serve

    serve(join_overlay(" ".join(invite) if invite else None, chosen), until_eof=until_eof)


def invite(
    state: Annotated[
        Path | None,
        Option(metavar="DIR", help="The peer's state folder. Default: the one last started."),
    ] = None,
    replace: Annotated[
        bool, Option("--replace", help="Make a new one, to shut a member out. Stop the peer first.")
    ] = False,
) -> None:
    """Print the invite, and nothing else."""
    if replace:
        from ..bootstrap.replacing import replace_invite

        print(replace_invite(state))
        typer.echo(
            "Start this peer with 'parcelmesh join'. Stop every other and run 'parcelmesh join' "
            "with this invite; until then the old one still opens it.",
            err=True,
        )
    else:
        from ..bootstrap.local_peer import folder_with_invite

        print(folder_with_invite(state)[1])


def discover(
    wait: Annotated[float, Option(metavar="SECONDS", min=0, max=600, help="How long.")] = 2.0,
) -> None:
    """List the overlays on this LAN."""
    from .discover import show_overlays

    show_overlays(wait)


def status(
    as_json: Annotated[bool, Option("--json", help="Print what /status gives.")] = False,
    port: flags.AskedPort = None,
) -> None:
    """Show the overlay as the peer on this machine sees it."""
    from ..bootstrap.local_peer import find_gateway
    from .status import show_status

    show_status(find_gateway(port), as_json=as_json)


def open_page(
    only_print: Annotated[
        bool, Option("--print", help="Print the address, with its token, and open nothing.")
    ] = False,
    port: flags.AskedPort = None,
) -> None:
    """Open the peer's map in a browser, with leave to seed and invalidate."""
    from ..bootstrap.local_peer import find_gateway
    from .opening import run_open

    run_open(find_gateway(port), only_print=only_print)


def supervise(
    least: Annotated[
        int, Option("--min", metavar="N", min=0, max=999, help="The fewest peers to keep running.")
    ],
    most: Annotated[int, Option("--max", metavar="N", min=1, max=999, help="The most.")],
    join_flags: Annotated[
        list[str] | None, Argument(metavar="[-- FLAG...]", help="For each peer's 'join'.")
    ] = None,
    load: Annotated[
        float, Option(metavar="N", help="Start a peer above this mean of requests a second.")
    ] = 50.0,
    cool_down: Annotated[
        float, Option(metavar="SECONDS", help="The least time between two changes.")
    ] = 60.0,
    start_command: Annotated[
        str | None,
        Option(metavar="TEXT", help="Starts a peer, from $PARCELMESH_INVITE, _NAME and _PEER."),
    ] = None,
    stop_command: Annotated[
        str | None, Option(metavar="TEXT", help="Ends the peer named $PARCELMESH_NAME.")
    ] = None,
    port: flags.AskedPort = None,
) -> None:
    """Start more peers while the overlay is busy, and retire them when it is not."""
    from .scaling import Limits
    from .supervise import run_supervise

    limits = Limits(least, most, load, cool_down)
    run_supervise(limits, port, join_flags or (), start_command, stop_command)


def demo(
    peers: Annotated[int, Option(metavar="N", min=1, max=32, help="Peer processes.")] = 5,
    topology: flags.Topology = None,
    port: flags.Port = None,
    once: Annotated[bool, Option("--once", help="Exit after the summary.")] = False,
    no_browser: flags.NoBrowser = False,
) -> None:
    """Run peers in front of a slow back-end with a generated city, all on loopback."""
    from .demo import run_demo

    run_demo(peers, topology, port, once=once, browser=not no_browser)
