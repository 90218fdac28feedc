"""`status`."""

import json
from typing import Any

import msgspec

from ..bootstrap.local_peer import STATUS_SECONDS, Gateway
from ..cache.errors import ParcelmeshError
from .terminal import ID_DIGITS_SHOWN, show_facts, show_table, size_text


class _Peer(msgspec.Struct):
    id: str
    name: str
    state: str
    addresses: list[str]
    indicator: float
    gravity: float
    neighbours: list[str]


class _Status(msgspec.Struct):
    id: str
    overlay: str
    topology: str
    backend: str | None
    backend_holders: list[str]
    backend_failure: str | None
    peers: list[_Peer]
    cache: dict[str, int]
    queries: dict[str, int]


def show_status(gateway: Gateway, *, as_json: bool) -> None:
    document = gateway.get("/status", dict[str, Any], STATUS_SECONDS)
    if as_json:
        print(json.dumps(document, indent=2))
        return
    try:
        status = msgspec.convert(document, _Status)
    except msgspec.ValidationError as error:
        raise ParcelmeshError(
            f"The server at {gateway.url} is not a peer of this version; "
            "give --port a gateway's port, or use --json to see what it says."
        ) from error
    cache, queries = status.cache, status.queries
    facts = {
        "Overlay": f"{status.overlay}, {status.topology} topology",
        "Gateway": gateway.url,
        "Back-end": status.backend or "reached through the peer that holds it",
        "Uplink": _uplink_text(status),
        "Cache": f"{cache['features']:,} features in {cache['parcels']:,} parcels, "
        f"{size_text(cache['size_bytes'])} of {size_text(cache['budget_bytes'])}",
        "Reads": f"{queries['reads']:,} for clients, {queries['served_for_peers']:,} for peers, "
        f"{queries['backend_fetches']:,} from the back-end",
    }
    show_facts(facts)
    print()
    headings = ["Peer", "Id", "State", "Address", "Load", "Gravity", "Links"]
    peers = sorted(status.peers, key=lambda peer: (peer.name, peer.id))
    show_table(headings, (_row(peer, status.id) for peer in peers))


def _uplink_text(status: _Status) -> str:
    if status.id in status.backend_holders:
        return "the back-end is reachable"
    own = f". {status.backend_failure}" if status.backend_failure else ""
    if status.backend_holders:
        return f"the back-end is reachable through another peer{own}"
    return f"offline: no peer reaches the back-end{own}"


def _row(peer: _Peer, own_id: str) -> list[str]:
    return [
        f"{peer.name} (this peer)" if peer.id == own_id else peer.name,
        peer.id[-ID_DIGITS_SHOWN:],
        peer.state,
        "".join(peer.addresses[:1]),
        f"{peer.indicator:.2f}",
        f"{peer.gravity:.2f}",
        str(len(peer.neighbours)),
    ]
