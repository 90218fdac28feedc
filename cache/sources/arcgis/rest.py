"""Requests to an ArcGIS server, which reports most failures under status 200."""

import re
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any, TypeVar
from urllib.parse import urlencode

import msgspec
import trio
from httpx2 import URL

from ...errors import BackendError, DeniedError
from ..remote.decoding import decoded_json
from ..remote.pacing import MAX_HOLD_SECONDS
from ..remote.paging import HeavyError
from ..remote.urls import shown, with_parameters
from ..remote.web import MAX_ATTEMPTS, RefusedError, Site

MAX_QUERY_BYTES = 1500
"""Longer questions are posted: IIS refuses over 2,048 bytes, and a token needs room too."""
UNSTATED_PAUSE_SECONDS = 2.0

_DENIALS = (401, 403, 498, 499)
_PAUSE = re.compile(r"retry after (\d{1,9}) sec", re.IGNORECASE)

Parameters = Mapping[str, str | int]


class GarbledError(HeavyError):
    """A reply is not the JSON that was asked for. A server that gives up may send a web page."""


class _Failure(msgspec.Struct):
    code: Any = None
    message: Any = None
    details: list[Any] | str | None = None

    @property
    def words(self) -> str:
        details = self.details if isinstance(self.details, list) else [self.details]
        return " ".join(dict.fromkeys(str(each) for each in (self.message, *details) if each))


class Document(msgspec.Struct, rename="camel"):
    """Any reply. Every member of a subclass needs a default, since an error has none of them."""

    error: _Failure | None = None


D = TypeVar("D", bound=Document)


class Rest:
    def __init__(self, site: Site) -> None:
        self._site = site

    async def ask(self, url: URL, parameters: Parameters, kind: type[D]) -> D:
        attempt = 1
        while True:
            body = await self._body(url, {"f": "json", **parameters})
            document = await trio.to_thread.run_sync(_decoded, url, body, kind)
            if (failure := document.error) is None:
                return document
            if failure.code == HTTPStatus.TOO_MANY_REQUESTS:
                self._hold(failure)
            if failure.code != HTTPStatus.TOO_MANY_REQUESTS or attempt == MAX_ATTEMPTS:
                raise self._error_for(url, failure)
            attempt += 1

    async def _body(self, url: URL, parameters: Parameters) -> bytes:
        try:
            if len(urlencode(parameters)) > MAX_QUERY_BYTES:
                return (await self._site.post(url, parameters, "application/json")).body
            return (await self._site.get(with_parameters(url, parameters), "application/json")).body
        except RefusedError as error:
            if error.code in _DENIALS:
                raise self._error_for(url, _Failure(error.code, "Token refused")) from error
            raise

    def _hold(self, failure: _Failure) -> None:
        stated = _PAUSE.search(failure.words)
        seconds = min(float(stated[1]), MAX_HOLD_SECONDS) if stated else UNSTATED_PAUSE_SECONDS
        self._site.hold(seconds)

    def _error_for(self, url: URL, failure: _Failure) -> BackendError:
        code = failure.code if isinstance(failure.code, int) else HTTPStatus.BAD_REQUEST.value
        cause = f"{shown(url)} answered with error {code}{self._site.quoted(failure.words)}"
        if code in _DENIALS:
            return DeniedError(f"{cause}; give this peer a current token for the service.")
        if code == HTTPStatus.TOO_MANY_REQUESTS:
            return BackendError(f"{cause}; try again later, with a lower --rate if this recurs.")
        if code == HTTPStatus.GATEWAY_TIMEOUT:
            return HeavyError(f"{cause}; ask for a smaller box, or try again later.")
        return RefusedError(f"{cause}; check the address in a browser, or try again later.", code)


def garbled(url: URL) -> GarbledError:
    return GarbledError(
        f"{shown(url)} sent something other than a complete ArcGIS reply; "
        "try again later, or tell its publisher."
    )


def _decoded(url: URL, body: bytes, kind: type[D]) -> D:
    try:
        return decoded_json(body, kind)
    except (ValueError, RecursionError) as error:
        raise garbled(url) from error
