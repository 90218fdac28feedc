"""The checks, in the order in which a peer would meet the same obstacles."""

from typing import NamedTuple

import trio

from ...cache.errors import ParcelmeshError
from ...overlay.charter import Charter
from ...overlay.wire import PROTOCOL_VERSION
from ..meeting.mdns import Sighting
from ..settings import Settings
from . import calling, machine, meeting
from .findings import Case, Finding
from .intake import Tell, take_case
from .supply import check_backend

LOCAL_SECONDS = 20.0  # for peers on this machine that accept a request and never answer


class Visit(NamedTuple):
    settings: Settings
    invite: str | None
    source: str | None
    wait_seconds: float
    """For a first answer to mDNS."""


async def examine(visit: Visit, tell: Tell) -> None:
    """Findings are told as they are made. Every step has a deadline."""
    case, source = Case(visit.settings), visit.source
    with trio.move_on_after(LOCAL_SECONDS) as patience:
        case = await trio.to_thread.run_sync(_look_here, visit, tell, abandon_on_cancel=True)
    if patience.cancelled_caught:
        text = "A peer, a disk or the name service hangs; restart the peers on this machine."
        return tell(Finding("Peer", "problem", text))
    charter = await _meet(case, visit.wait_seconds, tell)
    if case.overlay:
        charter, source = case.overlay.charter, source or case.overlay.source
    if finding := await check_backend(case, source, charter):
        tell(finding)


def _look_here(visit: Visit, tell: Tell) -> Case:
    case = take_case(visit.settings, visit.invite, tell)
    for finding in (machine.check_interfaces(case), *machine.check_ports(case)):
        tell(finding)
    return case


async def _meet(case: Case, wait_seconds: float, tell: Tell) -> Charter | None:
    sightings: list[Sighting] | None = None
    if not case.settings.mdns:
        tell(Finding("Multicast", "ok", "Not tried, because the peer goes without mDNS."))
    else:
        try:
            sightings = await calling.listen(wait_seconds)
        except ParcelmeshError as error:
            tell(Finding("Multicast", "problem", str(error)))
    calls, charter = await calling.call_all(case, calling.leads_of(case, sightings or ()))
    if sightings is not None:
        tell(meeting.judge_multicast(sightings, calls, machine.own_hosts()))
    for finding in meeting.judge_calls(case, sightings or (), calls):
        tell(finding)
    if isinstance(charter, ParcelmeshError):
        tell(Finding("Version", "problem", str(charter)))
        return None
    if charter:
        tell(
            Finding(
                "Version", "ok", f"The overlay speaks protocol {PROTOCOL_VERSION}, as this does."
            )
        )
    return charter
