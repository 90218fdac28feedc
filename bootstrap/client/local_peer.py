"""Finding and asking a peer on this machine, with a client that loads quickly."""

import contextlib
import http.client
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, TypeVar
from urllib.parse import urlsplit

import msgspec

from ...cache.errors import ParcelmeshError, RequestError, error_for_status
from ..settings import LOOPBACK, check_port, gateway_url
from ..state import Membership, Running, StateError, StateFolder, Token, remembered_overlays

STATUS_SECONDS = 5.0
MAX_REPLY_BYTES = 1 << 30
TOO_LONG = (http.client.REQUEST_URI_TOO_LONG, http.client.REQUEST_HEADER_FIELDS_TOO_LARGE)

_Reply = TypeVar("_Reply")


class _Identified(msgspec.Struct):
    id: str


class _Housed(_Identified):
    folder: str


class _Failure(msgspec.Struct):
    description: str


class Gateway:
    def __init__(self, url: str) -> None:
        self.url = url
        self._token: str | None = None

    def get(self, target: str, kind: type[_Reply], timeout_seconds: float) -> _Reply:
        """The JSON at a path and query. A failure raises with the gateway's own sentence."""
        return self.exchange(target, kind, timeout_seconds)[0]

    def post(self, target: str, body: object, kind: type[_Reply], timeout_seconds: float) -> _Reply:
        return self.act("POST", target, body, kind, timeout_seconds)

    def delete(self, target: str, kind: type[_Reply], timeout_seconds: float) -> _Reply:
        return self.act("DELETE", target, None, kind, timeout_seconds)

    def act(
        self, method: str, target: str, body: object, kind: type[_Reply], timeout_seconds: float
    ) -> _Reply:
        """A request that needs the peer's token. A body that is not `None` goes as JSON."""
        self._token = self._token or self.find_token()
        headers = {"Authorization": f"Bearer {self._token}", "Content-Type": "application/json"}
        encoded = None if body is None else msgspec.json.encode(body)
        return self._request(method, target, headers, encoded, kind, timeout_seconds)[0]

    def exchange(
        self, target: str, kind: type[_Reply], timeout_seconds: float, cache_control: str = ""
    ) -> tuple[_Reply, http.client.HTTPMessage]:
        """As `get`, with the reply's headers."""
        headers = {"Cache-Control": cache_control} if cache_control else {}
        return self._request("GET", target, headers, None, kind, timeout_seconds)

    def find_token(self) -> str:
        """The folder must name this gateway in turn, or any server could ask for any token."""
        peer = self.get("/status", _Housed, STATUS_SECONDS)
        folder = StateFolder(Path(peer.folder))
        with contextlib.suppress(StateError):
            running, saved = folder.read(Running), folder.read(Token)
            if (
                saved
                and running
                and (running.id, running.port) == (peer.id, urlsplit(self.url).port)
            ):
                return saved.token
        raise StateError(
            f"The token of the peer at {self.url} cannot be read from its state folder; "
            "run this as the user who started that peer."
        )

    def _request(
        self,
        method: str,
        target: str,
        headers: Mapping[str, str],
        content: bytes | None,
        kind: type[_Reply],
        timeout_seconds: float,
    ) -> tuple[_Reply, http.client.HTTPMessage]:
        connection = http.client.HTTPConnection(urlsplit(self.url).netloc, timeout=timeout_seconds)
        try:
            with contextlib.closing(connection):
                connection.request(method, target, content, headers)
                reply = connection.getresponse()
                body = reply.read(MAX_REPLY_BYTES)
            if reply.status in TOO_LONG:
                raise RequestError("The query is too long for the gateway; shorten its filter.")
            if reply.status != http.client.OK:
                failure = msgspec.json.decode(body, type=_Failure)
                raise error_for_status(reply.status, failure.description)
            return msgspec.json.decode(body, type=kind), reply.headers
        except OSError as error:
            raise ParcelmeshError(
                f"No peer answers at {self.url} ({error.strerror or error}); "
                "check --port, or run 'parcelmesh start' or 'parcelmesh join'."
            ) from error
        except (http.client.HTTPException, ValueError) as error:
            raise ParcelmeshError(
                f"What answers at {self.url} does not answer as a peer would; "
                "give --port the gateway's port, which 'start' and 'join' print."
            ) from error


class Whereabouts(NamedTuple):
    """Of a peer on this machine. With neither, it is the one last started from a default folder."""

    port: int | None = None
    state: Path | None = None

    def find(self) -> Gateway:
        if self.port is not None or self.state is None:
            return find_gateway(self.port)
        if gateway := _gateway_of(StateFolder(self.state)):
            return gateway
        raise ParcelmeshError(
            f"No peer runs from {self.state}; start it, or give --state another peer's folder."
        )


def find_gateway(port: int | None) -> Gateway:
    if port is not None:
        return Gateway(gateway_url(LOOPBACK, check_port(port)))
    for folder, _ in remembered_overlays():
        if gateway := _gateway_of(folder):
            return gateway
    raise ParcelmeshError(
        "No peer runs on this machine; run 'parcelmesh start' or 'parcelmesh join', "
        "or give --state or --port for one that has its own folder."
    )


def folder_with_invite(state: Path | None) -> tuple[StateFolder, str]:
    """With no folder given, a running peer comes before one that has stopped."""
    if state is not None:
        folder = StateFolder(state)
        saved = folder.read(Membership)
    else:
        known = remembered_overlays()
        running = ((folder, saved) for folder, saved in known if _gateway_of(folder))
        folder, saved = next(running, known[0] if known else (None, None))
    if folder is None or saved is None:
        raise StateError(
            f"There is no invite {f'in {state}' if state else 'on this machine'}; "
            "run 'parcelmesh start' first, or give --state the folder of a peer."
        )
    return folder, saved.invite


def _gateway_of(folder: StateFolder) -> Gateway | None:
    if running := folder.read(Running):
        gateway = Gateway(gateway_url(running.host, running.port))
        with contextlib.suppress(ParcelmeshError):
            if gateway.get("/status", _Identified, STATUS_SECONDS).id == running.id:
                return gateway
    return None
