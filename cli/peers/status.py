"""`status`."""

import contextlib
import json
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from rich.console import Console, Group, RenderableType
from rich.text import Text

from ...bootstrap.client.local_peer import STATUS_SECONDS, Gateway, Whereabouts
from ...bootstrap.client.reported import PeerReport, Report, report_in
from ...cache.errors import ParcelmeshError
from ..terminal import ID_DIGITS_SHOWN, fact_lines, printable, size_text, table_of

WATCH_EVERY_SECONDS = 1.0

_STATE_STYLES = {"alive": "green", "suspect": "yellow", "dead": "red"}


class _Look(NamedTuple):
    gateway: Gateway
    document: dict[str, Any]


def show_status(peer: Whereabouts, *, as_json: bool) -> None:
    look = _look_at(peer)
    if as_json:
        print(json.dumps(look.document, indent=2))
    else:
        _print(Console(), _frame(look))


def watch_status(peer: Whereabouts, every_seconds: float | None, *, as_json: bool) -> None:
    """Until Ctrl-C. A terminal is redrawn; anything else gets one reading after another."""
    from rich.live import Live

    looks, console = _looks_at(peer, every_seconds or WATCH_EVERY_SECONDS), Console()
    with contextlib.suppress(KeyboardInterrupt):
        if as_json:
            for look in looks:
                line = look.document if isinstance(look, _Look) else {"error": str(look)}
                print(json.dumps(line), flush=True)
        elif console.is_terminal and not console.is_dumb_terminal:
            with Live(console=console, screen=True, auto_refresh=False) as screen:
                for look in looks:
                    screen.update(_dated(look), refresh=True)
        else:
            for look in looks:
                _print(console, Group(_dated(look), ""))


def _print(console: Console, frame: RenderableType) -> None:
    console.print(frame, soft_wrap=not console.is_terminal)  # a script reads whole lines


def _look_at(peer: Whereabouts) -> _Look:
    gateway = peer.find()
    return _Look(gateway, gateway.get("/status", dict[str, Any], STATUS_SECONDS))


def _looks_at(peer: Whereabouts, every_seconds: float) -> Iterator[_Look | ParcelmeshError]:
    while True:
        try:
            look = _look_at(peer)
            folder = report_in(look.document, look.gateway).folder
        except ParcelmeshError as error:
            yield error
        else:
            if peer.port is None:  # it may come back at another port, and is not the only peer
                peer = Whereabouts(state=Path(folder))
            yield look
        time.sleep(every_seconds)


def _dated(look: _Look | ParcelmeshError) -> RenderableType:
    heading = Text(f"{time.strftime('%H:%M:%S')}  Ctrl-C stops watching.", "dim")
    if isinstance(look, _Look):
        return Group(heading, _frame(look))
    return Group(heading, Text(printable(f"Waiting for the peer. {look}"), "yellow"))


def _frame(look: _Look) -> RenderableType:
    report = report_in(look.document, look.gateway)
    headings = ["Peer", "Id", "State", "Address", "Req/s", "Load", "Gravity", "Links"]
    peers = sorted(report.peers, key=lambda peer: (peer.state == "dead", peer.name, peer.id))
    table = table_of(headings, (_row(peer, report.id) for peer in peers), numbers=4)
    return Group(*map(Text, fact_lines(_facts(report, look.gateway))), "", table)


def _facts(report: Report, gateway: Gateway) -> dict[str, str]:
    cache, queries, states = report.cache, report.queries, Counter(p.state for p in report.peers)
    counts = ", ".join(f"{states[state]:,} {state}" for state in _STATE_STYLES if states[state])
    facts = {
        "Overlay": f"{report.overlay}, {report.topology} topology; peers: {counts}",
        "Gateway": gateway.url,
        "Health": _health_text(report),
        "Back-end": report.backend or "reached through the peer that holds it",
        "Uplink": _uplink_text(report),
        "Cache": f"{cache['features']:,} features in {cache['parcels']:,} parcels, "
        f"{size_text(cache['size_bytes'])} of {size_text(cache['budget_bytes'])}",
        "Queries": _answers_text(report),
        "Reads": f"{queries['reads']:,} for clients, {queries['served_for_peers']:,} for peers, "
        f"{queries['backend_fetches']:,} from the back-end",
    }
    return {label: text for label, text in facts.items() if text}


def _health_text(report: Report) -> str:
    if (health := report.health) is None:
        return ""
    hours, minutes = divmod(int(report.uptime_seconds) // 60, 60)
    reasons = f" ({', '.join(health.reasons)})" if health.reasons else ""
    return f"{health.status}{reasons}; version {report.version}, up {hours} h {minutes:02} min"


def _answers_text(report: Report) -> str:
    if (answers := report.answers) is None or not answers.queries:
        return ""
    return (
        f"{answers.queries:,}, of which {answers.hits / answers.queries:.0%} without the back-end; "
        f"{1000 * answers.seconds / answers.queries:,.1f} ms on average"
    )


def _uplink_text(report: Report) -> str:
    if report.id in report.backend_holders:
        return "the back-end is reachable"
    own = f". {report.backend_failure}" if report.backend_failure else ""
    if report.backend_holders:
        return f"the back-end is reachable through another peer{own}"
    return f"offline: no peer reaches the back-end{own}"


def _row(peer: PeerReport, own_id: str) -> list[str | Text]:
    state = "overloaded" if peer.wants_help else peer.state
    return [
        f"{peer.name} (this peer)" if peer.id == own_id else peer.name,
        peer.id[-ID_DIGITS_SHOWN:],
        Text(printable(state), _STATE_STYLES.get(state, "yellow")),
        "".join(peer.addresses[:1]),
        "" if peer.requests is None else f"{peer.requests:.1f}",
        f"{peer.indicator:.2f}",
        f"{peer.gravity:.2f}",
        str(len(peer.neighbours)),
    ]
