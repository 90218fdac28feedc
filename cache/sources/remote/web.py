"""Bounded, polite requests to one host, whatever the service there speaks."""

import copy
import random
from collections.abc import Collection, Mapping
from datetime import UTC, datetime
from http import HTTPStatus
from typing import NamedTuple

import httpx2
import msgspec
import trio
from httpx2 import URL

from ...errors import BackendError, BackendTimeoutError, DeniedError, UnavailableError
from .credentials import NO_CREDENTIALS, Credentials, split_credentials
from .pacing import LocalPacer, Pace, Pacer, retry_after
from .paging import HeavyError
from .urls import name_of, pairs_of, shown, stays_on, value_of, with_defaults

CONNECT_SECONDS = 5.0
REQUEST_SECONDS = 60.0
"""For one reply, from when its turn comes."""
QUEUE_SECONDS = 300.0
MAX_ATTEMPTS = 3
FIRST_PAUSE_SECONDS = 0.25
MAX_REDIRECTS = 5
MAX_BODY_BYTES = 128 * 2**20
MAX_WAITING_REQUESTS = 1024
MAX_QUOTED_CHARACTERS = 200
MAX_SEARCHED_CHARACTERS = 64 << 10
PASSING_STATUSES: Mapping[int, type[BackendError]] = {
    429: BackendError,
    502: HeavyError,  # A proxy's word for a server that died while it made the reply.
    503: BackendError,
    504: BackendTimeoutError,
}

Form = Mapping[str, str | int]


class Reply(NamedTuple):
    url: URL
    body: bytes


class RefusedError(BackendError):
    """The server's status says that this request, as it stands, will not succeed."""

    def __init__(self, message: str, code: int, body: bytes = b"") -> None:
        super().__init__(message)
        self.code = code
        self.body = body
        """The server's own account, such as an exception report. Show it through `Site.quoted`."""


class _PassingError(Exception):
    """A failure that the next attempt may not meet."""

    def __init__(self, error: BackendError) -> None:
        super().__init__()
        self.error = error


class _Question(NamedTuple):
    form: Form | None
    accept: str
    back_off_seconds: float
    """If this attempt fails."""


class Site:
    """The host of `home`. Its query string and credentials go to it always, and nowhere else."""

    def __init__(
        self,
        client: httpx2.AsyncClient,
        home: URL,
        credentials: Credentials = NO_CREDENTIALS,
        pacer: Pacer | None = None,
    ) -> None:
        public, in_url = split_credentials(home)
        self.home = public.copy_with(query=None)
        self._client = client
        self._own_pairs = pairs_of(public)
        self._credentials = in_url.over(credentials)
        self._pacer = pacer or LocalPacer(Pace())
        self._room = trio.Semaphore(MAX_WAITING_REQUESTS)
        self._random = random.Random()

    def always_sends(self, names: Collection[str]) -> bool:
        return any(name_of(pair) in names for pair in self._own_pairs)

    def without(self, names: Collection[str]) -> "Site":
        """The same site and limits, no longer sending these parameters, named in lower case."""
        site = copy.copy(self)
        site._own_pairs = [pair for pair in self._own_pairs if name_of(pair) not in names]
        return site

    def parameter(self, name: str) -> list[str]:
        """The values that the user's address has for a parameter, named in lower case."""
        return [value_of(pair) for pair in self._own_pairs if name_of(pair) == name]

    def resolve(self, base: URL, link: str) -> URL | None:
        """Where a link leads, unless it leaves this host or drops encryption."""
        try:
            url = base.join(link)
            return url if stays_on(base, url) and stays_on(self.home, url) else None
        except (httpx2.InvalidURL, ValueError):
            return None

    async def get(self, url: URL, accept: str) -> Reply:
        """The whole body of a successful reply."""
        return await self._ask(url, None, accept)

    async def post(self, url: URL, form: Form, accept: str) -> Reply:
        """As `get`, for a question too long for a URL. It may be repeated, so it must only read."""
        return await self._ask(url, form, accept)

    def hold(self, seconds: float) -> None:
        """Pause every peer's requests, for a server that asks for that in the body of a reply."""
        self._pacer.hold(seconds)

    def complaint_in(self, body: bytes) -> str:
        """What a JSON error says, bracketed for a message, without our credentials."""
        try:
            document = msgspec.json.decode(body, type=dict[str, object])
        except (ValueError, RecursionError):
            return ""
        for member in ("description", "detail", "message", "error", "title"):
            if isinstance(text := document.get(member), str):
                return self.quoted(text)
        return ""

    def quoted(self, text: str) -> str:
        """A server's words, shortened and bracketed for a message, without our credentials."""
        text = self._credentials.hidden_in(text[:MAX_SEARCHED_CHARACTERS])
        return f" ({text[:MAX_QUOTED_CHARACTERS].rstrip('.')!r})"

    async def _ask(self, url: URL, form: Form | None, accept: str) -> Reply:
        if not self._room.value:
            raise self._crowded()
        async with self._room:
            attempt = 1
            while True:
                back_off = FIRST_PAUSE_SECONDS * 2 ** (attempt - 1) * self._random.uniform(0.5, 1)
                try:
                    return await self._attempt(url, _Question(form, accept, back_off))
                except _PassingError as failure:
                    if attempt == MAX_ATTEMPTS:
                        raise failure.error from None
                await trio.sleep(back_off)
                attempt += 1

    async def _attempt(self, url: URL, question: _Question) -> Reply:
        target: URL | None = url
        for _ in range(MAX_REDIRECTS + 1):
            if target is None or not stays_on(self.home, target):
                raise DeniedError(
                    f"{shown(url)} redirects to another host, which is never followed; "
                    "give the address that it leads to, if you trust it."
                )
            # A redirect that dropped the box would answer another question.
            url = with_defaults(target, pairs_of(url))
            response, body = await self._in_turn(url, question)
            body = self._credentials.removed_from(body)
            if response.status_code == HTTPStatus.OK:
                return Reply(url, body)
            if not response.has_redirect_location:
                raise self._failure_of(url, response, body)
            target = self.resolve(url, response.headers["location"])
        raise BackendError(f"{shown(url)} redirects in a circle; check the address in a browser.")

    async def _in_turn(self, url: URL, question: _Question) -> tuple[httpx2.Response, bytes]:
        started = False
        with trio.move_on_after(QUEUE_SECONDS) as patience:
            async with self._pacer.turn():
                started, patience.relative_deadline = True, REQUEST_SECONDS
                return await self._exchange(url, question)
        if not started:
            raise self._crowded()
        raise BackendTimeoutError(
            f"{shown(url)} did not finish its reply in {REQUEST_SECONDS:g} seconds; "
            "ask for a smaller box, or try again later."
        )

    async def _exchange(self, url: URL, question: _Question) -> tuple[httpx2.Response, bytes]:
        given = {name.lower() for name in question.form or ()}
        own_pairs = [pair for pair in self._own_pairs if name_of(pair) not in given]
        try:
            async with self._client.stream(
                "GET" if question.form is None else "POST",
                with_defaults(url, [*own_pairs, *self._credentials.pairs]),
                data=question.form,
                headers=[("Accept", question.accept), *self._credentials.all_headers()],
                timeout=httpx2.Timeout(None, connect=CONNECT_SECONDS),
            ) as response:
                self._heed(response, question.back_off_seconds)
                return response, await _body_of(response)
        except (httpx2.ConnectError, httpx2.ConnectTimeout, httpx2.ProxyError) as error:
            raise self._unreachable(error) from error
        except (httpx2.RequestError, httpx2.InvalidURL) as error:
            message = f"The reply from {shown(url)} was cut off or garbled; try again later."
            raise _PassingError(HeavyError(message)) from error

    def _heed(self, response: httpx2.Response, back_off_seconds: float) -> None:
        """Within the turn, so that the next request in line cannot slip out first."""
        if response.status_code in PASSING_STATUSES:
            seconds = retry_after(response.headers, datetime.now(UTC))
            if seconds or response.status_code == HTTPStatus.TOO_MANY_REQUESTS:
                self.hold(max(seconds, back_off_seconds))

    def _crowded(self) -> UnavailableError:
        return UnavailableError(
            f"Too many requests are waiting for {shown(self.home)}; try again shortly."
        )

    def _unreachable(self, error: httpx2.TransportError) -> UnavailableError:
        reason = self._credentials.hidden_in(_reason_for(error))
        remedy = "check the address, the network and any proxy variables"
        if "certificate" in reason.lower():
            remedy = "if your organisation has its own authority, give its certificate with --ca"
        return UnavailableError(f"Cannot reach {shown(self.home)} ({reason}); {remedy}.")

    def _failure_of(self, url: URL, response: httpx2.Response, body: bytes) -> Exception:
        code = response.status_code
        cause = f"{shown(url)} answered with status {code}{self.complaint_in(body)}"
        if code in PASSING_STATUSES:
            return _PassingError(PASSING_STATUSES[code](f"{cause}; try again later."))
        if code in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
            if self._credentials:
                return DeniedError(f"{cause}; check the key or password.")
            return DeniedError(f"{cause}; give a key or password with --credentials.")
        if code == HTTPStatus.PROXY_AUTHENTICATION_REQUIRED:
            return DeniedError(f"{cause}; put the proxy's user and password in HTTP_PROXY.")
        remedy = "try again later" if response.is_server_error else "check the address in a browser"
        return RefusedError(f"{cause}; {remedy}.", code, body)


def _reason_for(error: BaseException) -> str:
    """Under trio, a failed handshake has its words only in an inner cause."""
    inner = error.__cause__ or error.__context__
    return str(error) or (_reason_for(inner) if inner else "no connection")


async def _body_of(response: httpx2.Response) -> bytes:
    chunks: list[bytes] = []
    size = 0
    async for chunk in response.aiter_bytes():
        size += len(chunk)
        if size > MAX_BODY_BYTES:
            raise RefusedError(
                f"A reply from {shown(response.url)} exceeds {MAX_BODY_BYTES // 2**20} MiB; "
                "download such data and share the file instead.",
                HTTPStatus.REQUEST_ENTITY_TOO_LARGE,
            )
        chunks.append(chunk)
    return b"".join(chunks)
