"""`/status` as commands read it. What has a default, an older peer may not report."""

from collections.abc import Mapping

import msgspec

from ...cache.errors import ParcelmeshError
from .local_peer import STATUS_SECONDS, Gateway


class PeerReport(msgspec.Struct):
    id: str
    name: str
    state: str
    addresses: list[str]
    indicator: float
    gravity: float
    neighbours: list[str]
    wants_help: bool = False
    requests: float | None = None


class Health(msgspec.Struct):
    status: str
    reasons: dict[str, str]


class Answers(msgspec.Struct):
    queries: int
    hits: int
    seconds: float


class Report(msgspec.Struct):
    id: str
    folder: str
    overlay: str
    topology: str
    addresses: list[str]
    backend: str | None
    backend_holders: list[str]
    backend_failure: str | None
    peers: list[PeerReport]
    cache: dict[str, int]
    queries: dict[str, int]
    mdns: bool = True
    version: str | None = None
    uptime_seconds: float = 0.0
    health: Health | None = None
    answers: Answers | None = None


def report_of(gateway: Gateway) -> Report:
    return report_in(gateway.get("/status", dict[str, object], STATUS_SECONDS), gateway)


def report_in(document: Mapping[str, object], gateway: Gateway) -> Report:
    try:
        return msgspec.convert(document, Report)
    except msgspec.ValidationError as error:
        raise ParcelmeshError(
            f"The server at {gateway.url} is not a peer of this version; "
            "give --port a gateway's port, or see what it says with 'status --json'."
        ) from error
