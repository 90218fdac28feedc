"""The commands that run peers and look after them, and their flags."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from ...bootstrap.settings import Settings
from .. import flags
from ..configuration import ClientConfig, environment_for_children, origins_in
from ..groups import with_groups
from . import peer_flags
from .logs import log_flags

if TYPE_CHECKING:
    from ...bootstrap.client.local_peer import Whereabouts
    from ...bootstrap.founding.declarations import Declarations
    from ...bootstrap.founding.proposal import Proposal
    from ...cache.sources.files.options import FileOptions


def _invite_argument(description: str) -> Any:
    return Argument(metavar="[INVITE]", envvar="PARCELMESH_INVITE", help=description)


@with_groups(
    log_flags,
    settings=peer_flags.peer_settings,
    proposal=peer_flags.proposal,
    declarations=peer_flags.declarations,
    files=flags.file_options,
)
def start(
    settings: Settings,
    proposal: "Proposal",
    declarations: "Declarations",
    files: "FileOptions",
    source: Annotated[
        str, Argument(help="An OGC API - Features, WFS, ArcGIS or Overpass URL, or a file.")
    ],
    until_eof: flags.UntilEof = False,
) -> None:
    """Found an overlay in front of a service or a file, and print its invite.

    Started again with the same source, it keeps the invite and finds its overlay again.
    """
    from ...bootstrap.peer import start_overlay
    from .serving import serve

    opening = start_overlay(
        source, settings, dataclasses.replace(proposal, files=files), declarations
    )
    serve(opening, until_eof=until_eof)


@with_groups(log_flags, settings=peer_flags.peer_settings)
def join(
    settings: Settings,
    invite: Annotated[
        list[str] | None, _invite_argument("From any member. Without it, rejoin the last overlay.")
    ] = None,
    until_eof: flags.UntilEof = False,
) -> None:
    """Join an overlay, found by mDNS or at the address of one of its peers."""
    from ...bootstrap.peer import join_overlay
    from .serving import serve

    serve(join_overlay(" ".join(invite) if invite else None, settings), until_eof=until_eof)


def invite(
    state: Annotated[
        Path | None,
        Option(metavar="DIR", help="The peer's state folder. Default: the one last started."),
    ] = None,
    replace: Annotated[
        bool, Option("--replace", help="Make a new one, to shut a member out. Stop the peer first.")
    ] = False,
    config: ClientConfig = None,
) -> None:
    """Print the invite, and nothing else."""
    if replace:
        from ...bootstrap.meeting.replacing import replace_invite

        print(replace_invite(state))
        typer.echo(
            "Start this peer with 'parcelmesh join'. Stop every other and run 'parcelmesh join' "
            "with this invite; until then the old one still opens it.",
            err=True,
        )
    else:
        from ...bootstrap.client.local_peer import folder_with_invite

        print(folder_with_invite(state)[1])


def discover(
    wait: Annotated[float, Option(metavar="SECONDS", min=0, max=600, help="How long.")] = 2.0,
) -> None:
    """List the overlays on this LAN."""
    from .discover import show_overlays

    show_overlays(wait)


@with_groups(peer=flags.local_peer)
def status(
    peer: "Whereabouts",
    as_json: Annotated[bool, Option("--json", help="Print what /status gives.")] = False,
    watch: Annotated[bool, Option("--watch", "-w", help="Keep showing it, until Ctrl-C.")] = False,
    interval: Annotated[
        float | None,
        Option(metavar="SECONDS", min=0.1, max=3600, help="Watch at this pace, not 1."),
    ] = None,
) -> None:
    """Show the overlay as the peer on this machine sees it."""
    from .status import show_status, watch_status

    if watch or interval:
        watch_status(peer, interval, as_json=as_json)
    else:
        show_status(peer, as_json=as_json)


@with_groups(log_flags, settings=peer_flags.peer_settings)
def doctor(
    context: typer.Context,
    settings: Settings,
    invite: Annotated[
        list[str] | None, _invite_argument("Of the overlay to look for. Default: this peer's.")
    ] = None,
    source: Annotated[
        str | None, Option(metavar="URL", help="A back-end to try. Default: the overlay's.")
    ] = None,
    wait: Annotated[
        float, Option(metavar="SECONDS", min=0, max=600, help="For a first answer to mDNS.")
    ] = 3.0,
    as_json: Annotated[bool, Option("--json", help="One object a line for each finding.")] = False,
) -> None:
    """Say why peers do not meet, or data does not come. It changes nothing.

    It takes the flags of 'join', and works whether a peer runs or not.
    """
    from ...bootstrap.doctor.examination import Visit
    from .doctor import run_doctor

    places = [origin.place for origin in origins_in(context).values()]
    visit = Visit(settings, " ".join(invite) if invite else None, source, wait)
    run_doctor(visit, places, as_json=as_json)


@with_groups(peer=flags.local_peer)
def open_page(
    peer: "Whereabouts",
    only_print: Annotated[
        bool, Option("--print", help="Print the address, with its token, and open nothing.")
    ] = False,
) -> None:
    """Open the peer's map in a browser, with leave to seed and invalidate."""
    from .opening import run_open

    run_open(peer.find(), only_print=only_print)


@with_groups(peer=flags.local_peer)
def supervise(
    context: typer.Context,
    peer: "Whereabouts",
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
) -> None:
    """Start more peers while the overlay is busy, and retire them when it is not."""
    from .scaling import Limits
    from .supervise import run_supervise

    limits = Limits(least, most, load, cool_down)
    environment = environment_for_children(context)
    run_supervise(limits, peer, environment, join_flags or (), start_command, stop_command)
