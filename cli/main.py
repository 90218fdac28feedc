"""The commands and their flags. Each loads what it needs only when it runs."""

import io
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from ..bootstrap import settings
from ..bootstrap.failures import ungrouped
from ..cache.errors import ParcelmeshError
from . import flags, sim
from .terminal import printable

app = typer.Typer(
    help="A peer-to-peer cache for map features: exact answers from a slow service, "
    "shared over the LAN.",
    epilog="Try it with: parcelmesh demo",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.add_typer(sim.app, name="sim")


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may not fit a Windows code page
        sys.stdout.reconfigure(errors="replace")  # pyright: ignore[reportUnknownMemberType]
    try:
        with ungrouped():
            app(prog_name="parcelmesh")
    except ParcelmeshError as error:
        print(printable(str(error)), file=sys.stderr)
        sys.exit(1)


@app.command(cls=flags.WithBareStrict)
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
    no_persist: flags.NoPersist = False,
    summaries: flags.Summaries = settings.DEFAULT_SUMMARIES,
    cors: flags.Cors = None,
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


@app.command()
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
    no_persist: flags.NoPersist = False,
    summaries: flags.Summaries = settings.DEFAULT_SUMMARIES,
    cors: flags.Cors = None,
    credentials: flags.Credentials = None,
    ca: flags.Authority = None,
    until_eof: flags.UntilEof = False,
) -> None:
    """Join an overlay, found by mDNS or at the address of one of its peers."""
    chosen = flags.settings_from(locals())
    from ..bootstrap.peer import join_overlay
    from .serving import serve

    serve(join_overlay(" ".join(invite) if invite else None, chosen), until_eof=until_eof)


@app.command()
def invite(
    state: Annotated[
        Path | None,
        Option(metavar="DIR", help="The peer's state folder. Default: the one last started."),
    ] = None,
) -> None:
    """Print the invite, and nothing else."""
    from ..bootstrap.local_peer import saved_invite

    print(saved_invite(state))


@app.command()
def discover(
    wait: Annotated[float, Option(metavar="SECONDS", min=0, max=600, help="How long.")] = 2.0,
) -> None:
    """List the overlays on this LAN."""
    from .discover import show_overlays

    show_overlays(wait)


@app.command()
def query(
    layer: Annotated[str, Argument(help="A layer of the back-end.")],
    bbox: Annotated[
        str | None, flags.condition("W,S,E,N", "Longitudes and latitudes. Default: anywhere.")
    ] = None,
    cql2: Annotated[
        str | None, flags.condition("CQL2", "Text or JSON: 'levels > 5'.", "--filter")
    ] = None,
    datetime: Annotated[
        str | None, flags.condition("TIME[/TIME]", "An instant or an interval; '..' is open.")
    ] = None,
    where: Annotated[
        list[str] | None, flags.condition("NAME=VALUE", "A property's value. May be repeated.")
    ] = None,
    types: Annotated[
        str | None, flags.condition("TYPE,...", "Any of these types, or of their subtypes.")
    ] = None,
    near: Annotated[
        str | None, flags.condition("LON,LAT", "Nearest first. Needs -k, --radius or both.")
    ] = None,
    k: Annotated[str | None, flags.condition("N", "The N nearest.", "-k", "--k")] = None,
    radius: Annotated[str | None, flags.condition("METRES", "No further than this.")] = None,
    feature_id: Annotated[
        str | None, flags.condition("ID", "One feature. Takes no other condition.", "--id")
    ] = None,
    properties: Annotated[
        str | None, Option(metavar="NAME,...", help="The columns to give. Default: all.")
    ] = None,
    limit: Annotated[int | None, Option(metavar="N", help="Stop after N features.")] = None,
    form: Annotated[
        str | None,
        Option(
            "--format",
            metavar="geojson|table|csv|gpkg",
            help="Default: what the name of --output shows, or else geojson.",
        ),
    ] = None,
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="FILE", help="Replaced once the answer is whole."),
    ] = None,
    explain: Annotated[
        bool, Option("--explain", help="Show on standard error where the features came from.")
    ] = False,
    max_age: flags.AskedAge = None,
    only_if_cached: flags.OnlyIfCached = False,
    partial: flags.Partial = False,
    port: flags.AskedPort = None,
) -> None:
    """Write the features that meet every condition, by default as GeoJSON on standard output."""
    from ..bootstrap.pages import Question
    from .query import parse_where, run_query

    question = Question(
        layer=layer,
        id=feature_id,
        bbox=bbox,
        filter=cql2,
        datetime=datetime,
        where=tuple(map(parse_where, where or ())),
        types=types,
        properties=properties,
        near=near,
        k=k,
        radius=radius,
        limit=limit,
        explain=explain,
        max_age=max_age,
        only_if_cached=only_if_cached,
        partial=partial,
    )
    run_query(question, port, form, output)


@app.command()
def invalidate(
    layer: Annotated[str, Argument(help="The layer that has changed at the back-end.")],
    bbox: Annotated[
        str | None, Option(metavar="W,S,E,N", help="Where it has changed. Default: everywhere.")
    ] = None,
    port: flags.AskedPort = None,
) -> None:
    """Have every peer drop its copies, so that the next query fetches them again."""
    from ..bootstrap.local_peer import find_gateway
    from .invalidate import run_invalidate

    run_invalidate(find_gateway(port), layer, bbox)


@app.command()
def seed(
    layer: Annotated[str | None, Argument(help="A layer of the back-end.")] = None,
    bbox: Annotated[str | None, Option(metavar="W,S,E,N", help="The area, as a box.")] = None,
    area: Annotated[
        Path | None, Option(metavar="FILE", help="The area, as the shapes in a vector file.")
    ] = None,
    pin: Annotated[bool, Option("--pin", help="Never evict it, and restore lost copies.")] = False,
    copies: Annotated[
        int | None, Option(metavar="N", help="Pin it, with each part on N peers. Default: 1.")
    ] = None,
    estimate: Annotated[bool, Option("--estimate", help="Stop after the estimate.")] = False,
    unpin: Annotated[
        str | None, Option(metavar="PIN", help="Remove the pin with this id instead.")
    ] = None,
    list_pins: Annotated[bool, Option("--list", help="Show the pins instead.")] = False,
    port: flags.AskedPort = None,
    encoding: flags.Encoding = None,
    delimiter: flags.Delimiter = None,
    decimal: flags.Decimal = None,
    date_order: flags.DateOrder = None,
    x_column: flags.XColumn = None,
    y_column: flags.YColumn = None,
    wkt_column: flags.WktColumn = None,
    crs: flags.Crs = None,
    swap_xy: flags.SwapXy = False,
) -> None:
    """Load an area before a trip. Run again, it fetches only what is missing or expired."""
    files = flags.file_options_from(locals())
    from .seed import Request, run_seed

    run_seed(Request(layer, bbox, area, files, pin, copies, estimate, unpin, list_pins), port)


@app.command()
def status(
    as_json: Annotated[bool, Option("--json", help="Print what /status gives.")] = False,
    port: flags.AskedPort = None,
) -> None:
    """Show the overlay as the peer on this machine sees it."""
    from ..bootstrap.local_peer import find_gateway
    from .status import show_status

    show_status(find_gateway(port), as_json=as_json)


@app.command()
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


@app.command()
def backend(
    files: Annotated[list[str], Argument(metavar="FILE...", help="Each is a layer, by its stem.")],
    port: Annotated[
        int | None,
        flags.port_option(f"Default: the first free from {settings.FIRST_BACKEND_PORT}."),
    ] = None,
    host: flags.Host = settings.LOOPBACK,
    delay: Annotated[
        float, Option(metavar="SECONDS", min=0, max=600, help="Hold up each request for features.")
    ] = 0.0,
    writable: Annotated[
        bool, Option("--writable", help="Take writes to a GeoPackage, and count them for --strict.")
    ] = False,
    cors: flags.Cors = None,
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
    """Serve vector files as OGC API - Features, with no cache and no peers."""
    options = flags.file_options_from(locals())
    from ..bootstrap.backend import serve_files
    from .backend import serve

    opening = serve_files(
        files,
        host,
        port,
        delay_seconds=delay,
        options=options,
        cors_origins=cors or (),
        writable=writable,
    )
    serve(opening, until_eof=until_eof)


@app.command()
def triggers(
    table: Annotated[str, Argument(help="As the database spells it, with no quotes or schema.")],
    schema: Annotated[str, Option(metavar="NAME", help="The table's.")] = "public",
    geometry: Annotated[
        str | None, Option(metavar="COLUMN", help="Needed if the table has several.")
    ] = None,
) -> None:
    """Print the SQL that has PostGIS keep a table's version counters, for 'start --strict'."""
    from ..cache.sources.postgis import trigger_sql

    print(trigger_sql(schema, table, geometry))


@app.command()
def demo(
    peers: Annotated[int, Option(metavar="N", min=1, max=32, help="Peer processes.")] = 5,
    topology: flags.Topology = None,
    port: flags.Port = None,
    once: Annotated[bool, Option("--once", help="Exit after the summary.")] = False,
) -> None:
    """Run peers in front of a slow back-end with a generated city, all on loopback."""
    from .demo import run_demo

    run_demo(peers, topology, port, once=once)
