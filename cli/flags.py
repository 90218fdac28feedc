"""Flags that several commands share."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, cast

from typer import Option
from typer.core import TyperCommand

from ..bootstrap import settings
from ..bootstrap.settings import Options, Settings
from ..cache.sources.files.options import FileOptions

_PEERS = "Reaching other peers"
_BALANCING = "Following the load"
_CACHE = "Cache"
_SERVER = "Reaching the back-end"


class WithBareStrict(TyperCommand):
    """Typer has no flags whose value may be left out, so this gives `--strict` an empty one."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given = [
            "--strict=" if arg == "--strict" and (after.startswith("-") or "://" in after) else arg
            for arg, after in zip(args, [*args[1:], "-"], strict=False)
        ]
        return super().parse_args(ctx, given)


def port_option(description: str) -> Any:
    return Option(metavar="PORT", min=0, max=settings.MAX_PORT, help=description)


def declaration(metavar: str, description: str) -> Any:
    return Option(metavar=metavar, help=description, rich_help_panel="Declarations, repeatable")


def condition(metavar: str, description: str, *names: str) -> Any:
    return Option(*names, metavar=metavar, help=description, rich_help_panel="Conditions")


def balancing(metavar: str, description: str) -> Any:
    return Option(metavar=metavar, help=description, rich_help_panel=_BALANCING)


def server(metavar: str, description: str) -> Any:
    return Option(metavar=metavar, help=description, rich_help_panel=_SERVER)


def server_switch(name: str, description: str) -> Any:
    return Option(name, help=description, rich_help_panel=_SERVER)


def _reading(metavar: str, description: str, *names: str) -> Any:
    panel = "Reading files, where they are ambiguous"
    return Option(*names, metavar=metavar, help=description, rich_help_panel=panel)


Topology = Annotated[
    str | None,
    Option(metavar="NAME", help="How peers divide the map: can (default), delaunay or springs."),
]
Indicator = Annotated[
    str | None, balancing("NAME", "What draws joiners: load (the default), cache, misses or none.")
]
Split = Annotated[
    str | None, balancing("NAME", "Where can cuts a zone: median (the default) or midpoint.")
]
Balance = Annotated[
    bool | None,
    Option(
        "--balance/--no-balance",
        help="Whether peers move after the load. Default: they do.",
        rich_help_panel=_BALANCING,
    ),
]
Overload = Annotated[
    str | None, balancing("N/UNIT", "The load at which a peer calls for one more. Default: 100/s.")
]
Density = Annotated[
    list[str] | None,
    balancing(
        "WHAT[=WEIGHT]",
        "What draws delaunay's foci: load (the default), data or a polygon file. May be repeated.",
    ),
]
Alpha = Annotated[
    float | None, balancing("N", "For springs: 0 follows the load, 1 the data. Default: 0.5.")
]
Beta = Annotated[float | None, balancing("N", "How hard springs contract. Default: 4.")]
State = Annotated[
    Path | None,
    Option(metavar="DIR", help="Where the peer keeps its key and invite. Default: a free folder."),
]
Name = Annotated[
    str | None, Option(metavar="TEXT", help="What other members see. Default: the host name.")
]
Port = Annotated[
    int | None,
    port_option(f"For clients. Default: the first free from {settings.FIRST_GATEWAY_PORT}."),
]
Host = Annotated[
    str, Option(metavar="ADDRESS", help="Where to serve clients, who need no invite to read.")
]
AskedPort = Annotated[
    int | None, port_option("The gateway to ask. Default: the peer that runs on this machine.")
]
Peers = Annotated[
    list[str] | None,
    Option(
        metavar="HOST:PORT",
        help="A member's address, for networks that filter mDNS. May be repeated.",
        rich_help_panel=_PEERS,
    ),
]
Listen = Annotated[
    str | None,
    Option(
        metavar="HOST:PORT",
        help=f"Default: every interface, first free port from {settings.FIRST_PEER_PORT}.",
        rich_help_panel=_PEERS,
    ),
]
NoMdns = Annotated[
    bool, Option("--no-mdns", help="Neither advertise nor search.", rich_help_panel=_PEERS)
]
Memory = Annotated[str, Option(metavar="SIZE", help="The cache's budget.", rich_help_panel=_CACHE)]
MaxAge = Annotated[
    list[str] | None,
    Option(
        metavar="[LAYER=]DURATION",
        help="Fetch older data again. Default: the overlay's, 1h unless its founder chose. "
        "May be repeated.",
        rich_help_panel=_CACHE,
    ),
]
AskedAge = Annotated[
    str | None,
    Option(metavar="DURATION", help="Take nothing older; 0 fetches anew.", rich_help_panel=_CACHE),
]
OnlyIfCached = Annotated[
    bool, Option("--only-if-cached", help="Fetch no features.", rich_help_panel=_CACHE)
]
Partial = Annotated[
    bool,
    Option("--partial", help="Leave out ground that cannot be had.", rich_help_panel=_CACHE),
]
Replacement = Annotated[
    str,
    Option(
        metavar="lru|focused|movement",
        help="Evict what was used least recently, what lies far from the peer's focus, "
        "or what its user has left behind.",
        rich_help_panel=_CACHE,
    ),
]
NoLocalCopies = Annotated[
    bool,
    Option("--no-local-copies", help="Keep only this peer's own ground.", rich_help_panel=_CACHE),
]
NoWidening = Annotated[
    bool,
    Option("--no-widening", help="Fetch only what queries ask for.", rich_help_panel=_CACHE),
]
Summaries = Annotated[
    str,
    Option(
        metavar="on-change|periodic",
        help="Tell neighbours what the cache gains and loses, or all that it holds every 10 s.",
        rich_help_panel=_CACHE,
    ),
]
NoPersist = Annotated[
    bool, Option("--no-persist", help="Keep the cache in memory only.", rich_help_panel=_CACHE)
]
Cors = Annotated[
    list[str] | None,
    Option(metavar="ORIGIN", help="Let web pages from there read the replies. May be repeated."),
]
AllowHost = Annotated[
    list[str] | None,
    Option(metavar="NAME", help="Answer clients that use this host name too. May be repeated."),
]
Credentials = Annotated[
    Path | None,
    server("FILE", "A private file of keys or passwords. Default: $PARCELMESH_AUTH_*."),
]
Authority = Annotated[Path | None, server("FILE", "A certificate authority to trust as well.")]
Encoding = Annotated[str | None, _reading("NAME", "The code page, such as cp1252.")]
Delimiter = Annotated[str | None, _reading("CHARACTER", "Between a CSV file's columns, or tab.")]
Decimal = Annotated[str | None, _reading(".|,", "The decimal mark.")]
DateOrder = Annotated[str | None, _reading("dmy|mdy", "How to read 01/02/2024.")]
XColumn = Annotated[str | None, _reading("NAME", "The longitude or easting.")]
YColumn = Annotated[str | None, _reading("NAME", "The latitude or northing.")]
WktColumn = Annotated[str | None, _reading("NAME", "The geometry, as WKT.")]
TextColumns = Annotated[
    list[str] | None, _reading("NAME", "Keep as written. May be repeated.", "--text-column")
]
Crs = Annotated[str | None, _reading("CODE", "The coordinate system, such as EPSG:3763.")]
SwapXy = Annotated[bool, _reading("", "The file has latitude or northing first.", "--swap-xy")]
NoBrowser = Annotated[bool, Option("--no-browser", help="Only print the page's address.")]
# How the demo ties its children's lives to its own, in a way that every platform has.
UntilEof = Annotated[bool, Option("--until-eof", hidden=True)]


def settings_from(given: Mapping[str, Any]) -> Settings:
    """Read the flags that `start` and `join` share, by their parameter names."""
    options = Options(
        state=given["state"],
        name=given["name"],
        host=given["host"],
        port=given["port"],
        listen=given["listen"],
        peers=given["peer"] or (),
        mdns=not given["no_mdns"],
        memory=given["memory"],
        replacement=given["replacement"],
        max_age=given["max_age"],
        local_copies=not given["no_local_copies"],
        widening=not given["no_widening"],
        persist=not given["no_persist"],
        summaries=given["summaries"],
        credentials=given["credentials"],
        ca=given["ca"],
        cors=given["cors"] or (),
        allow_host=given["allow_host"] or (),
    )
    # Defaults are left out, so that `join` can tell them from what was typed again.
    context = given["context"]
    untyped = {
        "peers" if name == "peer" else name.removeprefix("no_")
        for name in context.params
        if context.get_parameter_source(name).name == "DEFAULT"
    }
    typed = {name: value for name, value in options.items() if name not in untyped}
    return settings.settings_from(cast(Options, typed))


def file_options_from(given: Mapping[str, Any]) -> FileOptions:
    """Read the flags that `start` and `backend` share, by their parameter names."""
    return settings.file_options_from(
        {name: given[name] for name in given if name in FileOptions.__struct_fields__}
    )
