"""Bounded requests to one host, whatever the service there speaks."""

import copy
import random
from collections.abc import Collection, Mapping
from http import HTTPStatus
from typing import NamedTuple
from urllib.parse import unquote_plus, urlencode

import httpx2
import msgspec
import trio
from httpx2 import URL

from ...errors import BackendError, BackendTimeoutError, RequestError, UnavailableError

CONNECT_SECONDS = 5.0
REQUEST_SECONDS = 60.0
"""For one reply, with its queueing, redirects and retries."""
MAX_ATTEMPTS = 3
FIRST_PAUSE_SECONDS = 0.25
MAX_PAUSE_SECONDS = 20.0
MAX_REDIRECTS = 5
MAX_BODY_BYTES = 128 * 2**20
MAX_CONCURRENT_REQUESTS = 4
MAX_WAITING_REQUESTS = 1024
MAX_QUOTED_CHARACTERS = 200
PASSING_STATUSES = (429, 502, 503, 504)

Form = Mapping[str, str | int]


class Reply(NamedTuple):
    url: URL
    body: bytes
    content_type: str = ""
    """The header as it came, with any charset."""


class RefusedError(BackendError):
    """The server's status says that this request, as it stands, will not succeed."""

    def __init__(self, message: str, code: int, body: bytes = b"") -> None:
        super().__init__(message)
        self.code = code
        self.body = body
        """The server's own account, such as an exception report. Show it through `Site.quoted`."""


class DeniedError(BackendError):
    """The address is closed to us, or leads to another host."""


class _PassingError(Exception):
    """A failure that the next attempt may not meet."""

    def __init__(self, error: BackendError, pause_seconds: float = 0.0) -> None:
        super().__init__()
        self.error = error
        self.pause_seconds = pause_seconds


def parse_url(text: str) -> URL:
    try:
        url = URL(text.strip())
        if url.host and (url.port or 0) < 2**16:
            return url.copy_with(fragment=None)
    except (httpx2.InvalidURL, UnicodeError):
        pass
    raise RequestError("The back-end's URL is malformed; give it as https://HOST[:PORT]/PATH.")


def shown(url: URL) -> str:
    """A URL without the parts that may hold a key."""
    return str(url.copy_with(userinfo=b"", query=None))


def with_defaults(url: URL, pairs: Collection[str]) -> URL:
    """Add those `name=value` pairs whose names the URL lacks, encoding nothing anew."""
    present = _pairs_of(url)
    names = {_name_of(pair) for pair in present}
    query = "&".join(present + [pair for pair in pairs if _name_of(pair) not in names])
    return url.copy_with(query=query.encode() or None)


def with_parameters(url: URL, parameters: Mapping[str, str | int]) -> URL:
    query = urlencode(parameters, safe=",").encode()
    return with_defaults(url.copy_with(query=query or None), _pairs_of(url))


def _pairs_of(url: URL) -> list[str]:
    return [pair for pair in url.query.decode().split("&") if pair]


def _name_of(pair: str) -> str:
    return unquote_plus(pair.partition("=")[0]).lower()


class Site:
    """The host of `home`. Its query string and user go with every request, and nowhere else."""

    def __init__(self, client: httpx2.AsyncClient, home: URL) -> None:
        self.home = home.copy_with(userinfo=b"", query=None)
        self._client = client
        self._own_pairs = _pairs_of(home)
        self._auth = (home.username, home.password) if home.userinfo else None
        self._slots = trio.Semaphore(MAX_CONCURRENT_REQUESTS)
        self._random = random.Random()

    def always_sends(self, names: Collection[str]) -> bool:
        return any(_name_of(pair) in names for pair in self._own_pairs)

    def without(self, names: Collection[str]) -> "Site":
        """The same site and limits, no longer sending these parameters, named in lower case."""
        site = copy.copy(self)
        site._own_pairs = [pair for pair in self._own_pairs if _name_of(pair) not in names]
        return site

    def parameter(self, name: str) -> list[str]:
        """The values that the user's address has for a parameter, named in lower case."""
        pairs = (pair for pair in self._own_pairs if _name_of(pair) == name)
        return [unquote_plus(pair.partition("=")[2]) for pair in pairs]

    def resolve(self, base: URL, link: str) -> URL | None:
        """Where a link leads, unless it leaves this host or drops encryption."""
        try:
            url = base.join(link)
            origin = (url.scheme, url.host, url.port)
        except (httpx2.InvalidURL, ValueError):
            return None
        same = origin == (base.scheme, self.home.host, base.port)
        secured = origin == ("https", self.home.host, None) and base.port is None
        return url if same or secured else None

    async def get(self, url: URL, accept: str) -> Reply:
        """The whole body of a successful reply."""
        return await self._ask(url, None, accept)

    async def post(self, url: URL, form: Form, accept: str) -> Reply:
        """As `get`, for a question too long for a URL. It may be repeated, so it must only read."""
        return await self._ask(url, form, accept)

    async def _ask(self, url: URL, form: Form | None, accept: str) -> Reply:
        if self._slots.statistics().tasks_waiting >= MAX_WAITING_REQUESTS:
            raise UnavailableError(
                f"Too many requests are waiting for {shown(self.home)}; try again shortly."
            )
        with trio.move_on_after(REQUEST_SECONDS):
            async with self._slots:
                return await self._get_patiently(url, form, accept)
        raise BackendTimeoutError(
            f"{shown(url)} did not finish its reply in {REQUEST_SECONDS:g} seconds; "
            "ask for a smaller box, or try again later."
        )

    def complaint_in(self, body: bytes) -> str:
        """What a JSON error says, bracketed for a message, with nothing of our query in it."""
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
        for pair in self._own_pairs:
            value = pair.split("=", 1)[-1] or pair
            text = text.replace(value, "...").replace(unquote_plus(value), "...")
        return f" ({text[:MAX_QUOTED_CHARACTERS].rstrip('.')!r})"

    async def _get_patiently(self, url: URL, form: Form | None, accept: str) -> Reply:
        attempt = 1
        while True:
            try:
                return await self._get_once(url, form, accept)
            except _PassingError as failure:
                if attempt == MAX_ATTEMPTS or failure.pause_seconds > MAX_PAUSE_SECONDS:
                    raise failure.error from None
                back_off = FIRST_PAUSE_SECONDS * 2 ** (attempt - 1) * self._random.uniform(0.5, 1)
                # The slot stays taken, so that a struggling server gets fewer requests.
                await trio.sleep(max(back_off, failure.pause_seconds))
                attempt += 1

    async def _get_once(self, url: URL, form: Form | None, accept: str) -> Reply:
        for _ in range(MAX_REDIRECTS + 1):
            given = {name.lower() for name in form or ()}
            own_pairs = [pair for pair in self._own_pairs if _name_of(pair) not in given]
            response, body = await self._exchange(with_defaults(url, own_pairs), form, accept)
            if response.status_code == HTTPStatus.OK:
                return Reply(url, body, response.headers.get("content-type", ""))
            if not response.has_redirect_location:
                raise self._failure_of(url, response, body)
            target = self.resolve(url, response.headers["location"])
            if target is None:
                raise DeniedError(
                    f"{shown(url)} redirects to another host, which is never followed; "
                    "give the address that it leads to, if you trust it."
                )
            # A redirect that dropped the box would answer another question.
            url = with_defaults(target, _pairs_of(url))
        raise BackendError(f"{shown(url)} redirects in a circle; check the address in a browser.")

    async def _exchange(
        self, url: URL, form: Form | None, accept: str
    ) -> tuple[httpx2.Response, bytes]:
        try:
            async with self._client.stream(
                "GET" if form is None else "POST",
                url,
                data=form,
                headers={"Accept": accept, "User-Agent": "parcelmesh"},
                auth=self._auth,
                timeout=httpx2.Timeout(None, connect=CONNECT_SECONDS),
            ) as response:
                return response, await _body_of(response)
        except (httpx2.ConnectError, httpx2.ConnectTimeout, httpx2.ProxyError) as error:
            reason = str(error) or "no connection"
            raise UnavailableError(
                f"Cannot reach {shown(self.home)} ({reason}); check the address and the network."
            ) from error
        except (httpx2.RequestError, httpx2.InvalidURL) as error:
            message = f"The reply from {shown(url)} was cut off or garbled; try again later."
            raise _PassingError(BackendError(message)) from error

    def _failure_of(self, url: URL, response: httpx2.Response, body: bytes) -> Exception:
        code = response.status_code
        cause = f"{shown(url)} answered with status {code}{self.complaint_in(body)}"
        if code in PASSING_STATUSES:
            kind = BackendTimeoutError if code == HTTPStatus.GATEWAY_TIMEOUT else BackendError
            delay = response.headers.get("retry-after", "")
            pause_seconds = float(delay) if delay.isdecimal() else 0.0
            return _PassingError(kind(f"{cause}; try again later."), pause_seconds)
        if code in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
            return DeniedError(f"{cause}; check the key or password in the URL.")
        remedy = "try again later" if response.is_server_error else "check the address in a browser"
        return RefusedError(f"{cause}; {remedy}.", code, body)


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
