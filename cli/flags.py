"""Flags, and groups of flags, that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Context, Option
from typer.core import TyperCommand

from ..bootstrap import settings
from .configuration import ClientConfig, is_typed

if TYPE_CHECKING:
    from ..bootstrap.client.local_peer import Whereabouts
    from ..cache.sources.files.options import FileOptions

CACHE = "Cache"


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


def offering(*words: str) -> Callable[[], list[str]]:
    """For a shell to complete. Their own modules load too slowly, and refuse any other word."""
    return lambda: list(words)


def condition(metavar: str, description: str, *names: str) -> Any:
    return Option(*names, metavar=metavar, help=description, rich_help_panel="Conditions")


def _reading(metavar: str, description: str, *names: str) -> Any:
    panel = "Reading files, where they are ambiguous"
    return Option(*names, metavar=metavar, help=description, rich_help_panel=panel)


Topology = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="How peers divide the map: can (default), delaunay or springs.",
        autocompletion=offering("can", "delaunay", "springs"),
    ),
]
Port = Annotated[
    int | None,
    port_option(f"For clients. Default: the first free from {settings.FIRST_GATEWAY_PORT}."),
]
Host = Annotated[
    str, Option(metavar="ADDRESS", help="Where to serve clients, who need no invite to read.")
]
AskedAge = Annotated[
    str | None,
    Option(metavar="DURATION", help="Take nothing older; 0 fetches anew.", rich_help_panel=CACHE),
]
OnlyIfCached = Annotated[
    bool, Option("--only-if-cached", help="Fetch no features.", rich_help_panel=CACHE)
]
Partial = Annotated[
    bool,
    Option("--partial", help="Leave out ground that cannot be had.", rich_help_panel=CACHE),
]
NoLocalCopies = Annotated[
    bool,
    Option("--no-local-copies", help="Keep only this peer's own ground.", rich_help_panel=CACHE),
]
Cors = Annotated[
    list[str] | None,
    Option(metavar="ORIGIN", help="Let web pages from there read the replies. May be repeated."),
]
AllowHost = Annotated[
    list[str] | None,
    Option(metavar="NAME", help="Answer clients that use this host name too. May be repeated."),
]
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
UntilEof = Annotated[bool, Option("--until-eof", hidden=True, is_eager=True)]


def local_peer(
    context: Context,
    port: Annotated[
        int | None, port_option("The gateway to ask. Default: the peer that runs on this machine.")
    ] = None,
    state: Annotated[
        Path | None, Option(metavar="DIR", help="Ask the peer that runs from this folder.")
    ] = None,
    config: ClientConfig = None,
) -> "Whereabouts":
    from ..bootstrap.client.local_peer import Whereabouts

    # A typed folder comes before a port from the settings, and their port 0 is no place.
    is_moot = not is_typed(context, "port") and (port == 0 or is_typed(context, "state"))
    return Whereabouts(None if is_moot else port, state)


def file_options(
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    date_order: DateOrder = None,
    x_column: XColumn = None,
    y_column: YColumn = None,
    wkt_column: WktColumn = None,
    text_columns: TextColumns = None,
    crs: Crs = None,
    swap_xy: SwapXy = False,
) -> "FileOptions":
    return settings.file_options_from(dict(locals()))
