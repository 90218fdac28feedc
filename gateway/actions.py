"""Routes that change a peer's state, open only to those who can read its token."""

import hmac
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar
from urllib.parse import unquote

import msgspec
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Match, Route
from starlette.types import ASGIApp, Receive, Scope, Send

from ..cache.errors import RequestError
from .ogc.parameters import MAX_ECHO_CHARACTERS
from .replies import error_reply, failure_reply, json_reply

MAX_BODY_BYTES = 64 << 10

_Arguments = TypeVar("_Arguments", bound=msgspec.Struct)


class TooLargeError(RequestError):
    status = 413


class NoArguments(msgspec.Struct, forbid_unknown_fields=True):
    pass


@dataclass(frozen=True, slots=True)
class Action(Generic[_Arguments]):
    method: str
    path: str
    """Such as `/collections/{layer}/invalidate`."""
    arguments: type[_Arguments]
    """Filled from the members of a JSON body and from the query's parameters."""
    handle: Callable[[Mapping[str, str], _Arguments], Awaitable[object]]
    """From the path's named segments and the arguments to a JSON reply. It is cancelled if the
    client leaves."""
    max_body_bytes: int = MAX_BODY_BYTES


def with_actions(actions: Sequence[Action[Any]], token: str, app: ASGIApp) -> ASGIApp:
    """Requests that are for none of the actions go on to `app`."""
    routes = [Route(each.path, _Guarded(each, token), methods=[each.method]) for each in actions]
    methods = {method for route in routes for method in route.methods or ()}

    async def dispatch(scope: Scope, receive: Receive, send: Send) -> None:
        if scope.get("method") in methods:
            routed = {**scope, "path": routing_path(scope)}
            for route in routes:
                match, found = route.matches(routed)
                if match is Match.FULL:
                    return await route.handle({**routed, **found}, receive, send)
        return await app(scope, receive, send)

    return dispatch


def routing_path(scope: Scope) -> str:
    """Undecoded, which lets a layer's name or a feature's id hold a slash."""
    return scope["raw_path"].decode(errors="replace").rstrip("/") or "/"


@dataclass(frozen=True, slots=True)
class _Guarded:
    action: Action[Any]
    token: str

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope, receive)
        response = self._refusal(request) or await self._reply_to(request)
        response.headers["Cache-Control"] = "no-store"
        await response(scope, receive, send)

    def _refusal(self, request: Request) -> Response | None:
        if _is_from_foreign_page(request):
            return error_reply(
                403, "Another web page may not change a peer; use its own, or the command line."
            )
        if bears_token(request, self.token):
            return None
        return error_reply(
            401,
            "This needs the peer's token; send 'Authorization: Bearer TOKEN', "
            "with the token from token.json in its state folder.",
            {"WWW-Authenticate": "Bearer"},
        )

    async def _reply_to(self, request: Request) -> Response:
        try:
            body = await read_body(request, self.action.max_body_bytes)
            arguments = _arguments(self.action.arguments, body, request.query_params.multi_items())
            segments = {name: unquote(text) for name, text in request.path_params.items()}
            return json_reply(await self.action.handle(segments, arguments))
        except Exception as failure:
            return failure_reply(failure)


def _is_from_foreign_page(request: Request) -> bool:
    """`KnownHosts` has checked the host. A reverse proxy may have added TLS."""
    host = request.headers.get("Host")
    own = (f"http://{host}", f"https://{host}") if host else ()
    return any(origin not in own for origin in request.headers.getlist("Origin"))


def bears_token(request: Request, token: str) -> bool:
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    is_same = hmac.compare_digest(given.strip().encode(), token.encode())
    return is_same and scheme.lower() == "bearer"


async def read_body(request: Request, max_bytes: int) -> bytes:
    """The server sees to the deadline, and cancels this if the client leaves."""
    too_large = f"The body is over {max_bytes:,} bytes; send less."
    if float(request.headers.get("Content-Length", 0)) > max_bytes:
        raise TooLargeError(too_large)
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > max_bytes:
            raise TooLargeError(too_large)
    return bytes(body)


def _arguments(kind: type[_Arguments], body: bytes, query: list[tuple[str, str]]) -> _Arguments:
    try:
        members = msgspec.json.decode(body.strip() or b"{}", type=dict[str, Any])
    except (ValueError, RecursionError):
        raise RequestError("The body is not a JSON object; send one, or no body.") from None
    known = {field.encode_name for field in msgspec.structs.fields(kind)}
    for name, text in query:
        if name in members or name not in known:
            raise RequestError(
                f"The parameter {name[:MAX_ECHO_CHARACTERS]!r} is unknown or repeated; "
                f"give each of these at most once: {', '.join(sorted(known)) or 'none'}."
            )
        members[name] = text
    try:
        return msgspec.convert(members, kind, strict=False)
    except msgspec.ValidationError as error:
        reason = str(error)[: 2 * MAX_ECHO_CHARACTERS]
        raise RequestError(f"The arguments are not valid ({reason}); correct them.") from None
