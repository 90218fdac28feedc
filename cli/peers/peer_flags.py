"""The groups of flags that say how a peer runs, and what a founder asks for."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer
from typer import Option

from ...bootstrap import settings
from ...bootstrap.settings import Options, Settings
from .. import flags
from ..configuration import PeerConfig, is_typed, origins_in

if TYPE_CHECKING:
    from ...bootstrap.founding.declarations import Declarations
    from ...bootstrap.founding.proposal import Proposal

_PEERS = "Reaching other peers"
_BALANCING = "Following the load"
_SERVER = "Reaching the back-end"
_DECLARATIONS = "Declarations, repeatable"


def _in(panel: str, metavar: str | None, description: str, *names: str) -> Any:
    return Option(*names, metavar=metavar, help=description, rich_help_panel=panel)


def _choice(panel: str, metavar: str, description: str, *words: str) -> Any:
    offer = flags.offering(*words)
    return Option(metavar=metavar, help=description, rich_help_panel=panel, autocompletion=offer)


def _switch(panel: str, description: str) -> Any:
    return Option(help=description, rich_help_panel=panel)


_Peers = Annotated[
    list[str] | None,
    _in(_PEERS, "HOST:PORT", "A member, where mDNS is filtered. May be repeated.", "--peer"),
]
_Listen = Annotated[
    str | None,
    _in(_PEERS, "HOST:PORT", f"Default: 0.0.0.0, first free from {settings.FIRST_PEER_PORT}."),
]
_MaxAge = Annotated[
    list[str] | None,
    _in(
        flags.CACHE,
        "[LAYER=]DURATION",
        "Fetch older data again. Default: the overlay's, 1h unless its founder chose. "
        "May be repeated.",
    ),
]
_Replacement = Annotated[
    str,
    _choice(
        flags.CACHE,
        "NAME",
        "Evict what was used least recently (lru), what lies far from the peer's focus "
        "(focused), or what its user has left behind (movement).",
        "lru",
        "focused",
        "movement",
    ),
]
_Summaries = Annotated[
    str,
    _choice(
        flags.CACHE,
        "WHEN",
        "Tell neighbours what the cache gains and loses (on-change), "
        "or all that it holds every 10 s (periodic).",
        settings.DEFAULT_SUMMARIES,
        settings.PERIODIC_SUMMARIES,
    ),
]


def peer_settings(
    context: typer.Context,
    config: PeerConfig = None,
    state: Annotated[
        Path | None, Option(metavar="DIR", help="For its key and cache. Default: a free folder.")
    ] = None,
    name: Annotated[
        str | None, Option(metavar="TEXT", help="What other members see. Default: the host name.")
    ] = None,
    port: flags.Port = None,
    host: flags.Host = settings.LOOPBACK,
    peers: _Peers = None,
    listen: _Listen = None,
    mdns: Annotated[bool, _switch(_PEERS, "Advertise, and search for members.")] = True,
    memory: Annotated[str, _in(flags.CACHE, "SIZE", "Its budget.")] = settings.DEFAULT_MEMORY,
    max_age: _MaxAge = None,
    replacement: _Replacement = settings.DEFAULT_REPLACEMENT,
    local_copies: Annotated[bool, _switch(flags.CACHE, "Keep more than its own ground.")] = True,
    widening: Annotated[bool, _switch(flags.CACHE, "Fetch ahead of queries.")] = True,
    persist: Annotated[bool, _switch(flags.CACHE, "Keep it on disk too.")] = True,
    summaries: _Summaries = settings.DEFAULT_SUMMARIES,
    cors: flags.Cors = None,
    allow_host: flags.AllowHost = None,
    credentials: Annotated[
        Path | None,
        _in(_SERVER, "FILE", "A private file of keys or passwords. Default: $PARCELMESH_AUTH_*."),
    ] = None,
    ca: Annotated[Path | None, _in(_SERVER, "FILE", "A certificate authority to trust.")] = None,
) -> Settings:
    given, configured = dict(locals()), frozenset(origins_in(context))

    from ...cache.parcels.store import Store
    from ...gateway.cors import parse_origin
    from ...gateway.hosts import parse_host

    # Defaults are left out, so that `join` can tell them from what was given again.
    options = {
        name: given[name]
        for name in Options.__annotations__
        if given[name] is not None and (name in configured or is_typed(context, name))
    }
    chosen = settings.settings_from(cast(Options, options))
    # The peer would refuse these too, but too late to say which setting is at fault.
    Store(chosen.memory_bytes, chosen.replacement)
    for origin in chosen.cors_origins:
        parse_origin(origin)
    for each in chosen.allowed_hosts:
        parse_host(each)
    return replace(chosen, configured=configured)


def proposal(
    topology: flags.Topology = None,
    overlay_name: Annotated[
        str | None,
        Option(metavar="TEXT", help="What 'discover' shows. Default: the source's host or name."),
    ] = None,
    indicator: Annotated[
        str | None,
        _choice(
            _BALANCING,
            "NAME",
            "What draws joiners: load (the default), cache, misses or none.",
            "load",
            "cache",
            "misses",
            "none",
        ),
    ] = None,
    split: Annotated[
        str | None,
        _choice(
            _BALANCING,
            "NAME",
            "Where can cuts a zone: median (the default) or midpoint.",
            "median",
            "midpoint",
        ),
    ] = None,
    balance: Annotated[
        bool | None, _switch(_BALANCING, "Whether peers move after the load. Default: they do.")
    ] = None,
    overload: Annotated[
        str | None,
        _in(_BALANCING, "N/UNIT", "The load at which a peer calls for one more. Default: 100/s."),
    ] = None,
    density: Annotated[
        list[str] | None,
        _in(
            _BALANCING,
            "WHAT[=WEIGHT]",
            "What draws delaunay's foci: load (the default), data or a polygon file. "
            "May be repeated.",
        ),
    ] = None,
    alpha: Annotated[
        float | None,
        _in(_BALANCING, "N", "For springs: 0 follows the load, 1 the data. Default: 0.5."),
    ] = None,
    beta: Annotated[
        float | None, _in(_BALANCING, "N", "How hard springs contract. Default: 4.")
    ] = None,
    layer: Annotated[
        list[str] | None,
        _in(_SERVER, "NAME=SELECTOR", "For Overpass: 'cafes=\\[amenity=cafe]'. May be repeated."),
    ] = None,
    rate: Annotated[
        str | None, _in(_SERVER, "N/UNIT", "For all peers together: 30/min. Default: no limit.")
    ] = None,
    concurrency: Annotated[
        int | None, _in(_SERVER, "N", "Requests at once, from all peers. Default: 4; Overpass 1.")
    ] = None,
    whole_parcels: Annotated[
        bool, _in(_SERVER, None, "Filter here: more features, fewer requests.", "--whole-parcels")
    ] = False,
) -> "Proposal":
    from ...bootstrap.founding.density import read_density
    from ...bootstrap.founding.proposal import Proposal

    asked = Proposal(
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
    )
    asked.check()
    return asked


def declarations(
    types: Annotated[
        list[str] | None,
        _in(_DECLARATIONS, "[LAYER:]PATH", "The properties that hold the type: 'kind > type'."),
    ] = None,
    subtypes: Annotated[
        list[str] | None,
        _in(_DECLARATIONS, "[LAYER:]TYPE=LIST", "The subtypes of one type: amenity=cafe,bar."),
    ] = None,
    time: Annotated[
        list[str] | None,
        _in(_DECLARATIONS, "[LAYER:]START[,END]", "The properties that --datetime tests."),
    ] = None,
    strict: Annotated[
        list[str] | None,
        _in(_DECLARATIONS, "[LAYER]", "Check the back-end's version counters for every answer."),
    ] = None,
) -> "Declarations":
    from ...bootstrap.founding.declarations import Declarations

    return Declarations(types or (), subtypes or (), time or (), strict or ())
