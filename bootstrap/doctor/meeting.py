"""What sightings and calls mean. No I/O."""

from collections.abc import Collection, Iterator, Sequence

from ...overlay.transport.interface import StrangerError
from ..meeting.mdns import Sighting
from .calling import Call
from .findings import Case, Finding
from .machine import is_far

MAX_NAMED = 5

_LET_THROUGH = "let UDP port 5353 through, or join with --peer HOST:PORT"


def judge_multicast(
    sightings: Sequence[Sighting], calls: Sequence[Call], own_hosts: Collection[str]
) -> Finding:
    """Only a peer on another machine shows that multicast crosses the LAN."""
    if heard := sum(is_far(each.addresses[0].host, own_hosts) for each in sightings):
        return Finding("Multicast", "ok", f"mDNS shows {_count(heard, 'peer')} on other machines.")
    reached = [call.answer[1] for call in calls if call.answer]
    if running := [address for address in reached if is_far(address.host, own_hosts)]:
        text = (
            f"The peer at {running[0]} runs, but mDNS does not show it: multicast is filtered, "
            f"or it has --no-mdns; {_LET_THROUGH}."
        )
        return Finding("Multicast", "warning", text)
    text = (
        "mDNS shows no peer on another machine. If one runs, multicast is filtered, "
        f"as by a firewall, a VPN or Wi-Fi that isolates its clients; {_LET_THROUGH}."
    )
    return Finding("Multicast", "warning", text)


def judge_calls(
    case: Case, sightings: Sequence[Sighting], calls: Sequence[Call]
) -> Iterator[Finding]:
    answered = {call.answer[0]: call for call in calls if call.answer}
    if case.report:
        answered.pop(case.report.id, None)
    if answered:
        names = _some([_label(call) for call in answered.values()])
        yield Finding("Members", "ok", f"{_count(len(answered), 'member')} answered: {names}.")
    failed = [call for call in calls if not call.answer and call.lead.peer not in answered]
    for call in failed:
        if call.lead.source != "the last run":
            yield _failure(case, call, has_others=bool(answered))
    if case.report and case.overlay:
        living = {peer.id for peer in case.report.peers if peer.state != "dead"}
        if unmet := [_label(call) for peer, call in answered.items() if peer not in living]:
            text = f"The running peer has not met {_some(unmet)}; restart it with --peer and that."
            yield Finding("Members", "warning", text)
    is_alone = not answered and all(call.lead.source == "the last run" for call in failed)
    if case.invite and is_alone:
        yield _nobody(case, case.invite.fingerprint, sightings, failed)


def _failure(case: Case, call: Call, *, has_others: bool) -> Finding:
    lead, errors = (
        call.lead,
        [call.failures[at] for at in call.lead.addresses if at in call.failures],
    )
    if strangers := [error for error in errors if isinstance(error, StrangerError)]:
        if case.invite is None:
            return Finding("Members", "ok", f"A peer listens at {lead.addresses[0]}.")
        if lead.source == "--peer":
            return Finding("Invite", "problem", str(strangers[0]))
        errors = strangers
    if lead.source == "--peer":
        return Finding("Members", "warning" if has_others else "problem", str(errors[0]))
    text = (
        f"{_label(call)} is known from {lead.source}, but cannot be called. {errors[0]} "
        f"If it still runs, that machine must let TCP port {lead.addresses[0].port} in."
    )
    return Finding("Members", "problem", text)


def _nobody(
    case: Case, fingerprint: str, sightings: Sequence[Sighting], failed: Sequence[Call]
) -> Finding:
    """A peer that has been a member serves alone. A first `join` would fail."""
    remedy = "check that one runs, and give its address with --peer HOST:PORT"
    tried = f", not even at {_some([_label(call) for call in failed])}" if failed else ""
    others = {
        f"{each.overlay_name!r} with fingerprint {each.fingerprint}"
        for each in sightings
        if each.fingerprint != fingerprint
    }
    verdict = "warning" if case.overlay else "problem"
    if others:
        text = (
            f"It fits none of the overlays that other peers are in ({_some(sorted(others))}); "
            "to be in one of those, run 'parcelmesh join' with what 'invite' prints on a member."
        )
        return Finding("Invite", verdict, text)
    return Finding("Members", verdict, f"No other member was found{tried}; {remedy}.")


def _label(call: Call) -> str:
    address = call.answer[1] if call.answer else call.lead.addresses[0]
    return f"{call.lead.name!r} at {address}" if call.lead.name else str(address)


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:MAX_NAMED]) + " and more" * (len(names) > MAX_NAMED)


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"
