"""Flags that several commands share."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ..bootstrap import settings
from ..bootstrap.settings import Options, Settings

_PEERS = "Reaching other peers"
_CACHE = "Cache"


def port_option(description: str) -> Any:
    return Option(metavar="PORT", min=0, max=settings.MAX_PORT, help=description)


def declaration(metavar: str, description: str) -> Any:
    return Option(metavar=metavar, help=description, rich_help_panel="Declarations, repeatable")


def condition(metavar: str, description: str, *names: str) -> Any:
    return Option(*names, metavar=metavar, help=description, rich_help_panel="Conditions")


Topology = Annotated[
    str | None,
    Option(metavar="NAME", help="How peers divide the map: can (the default) or delaunay."),
]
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
    str | None,
    Option(
        metavar="DURATION",
        help="Fetch older data again. Default: the overlay's, 1h unless its founder chose.",
        rich_help_panel=_CACHE,
    ),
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
# How the demo ties its children's lives to its own, in a way that every platform has.
UntilEof = Annotated[bool, Option("--until-eof", hidden=True)]


def settings_from(given: Mapping[str, Any]) -> Settings:
    """Read the flags that `start` and `join` share, by their parameter names."""
    return settings.settings_from(
        Options(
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
        )
    )
