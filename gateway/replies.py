"""What replies share: JSON bodies, the `Cache-Status` header, and the form of errors."""

import logging
from collections.abc import Mapping
from http import HTTPStatus
from typing import cast

import msgspec
from starlette.responses import Response

from ..cache.errors import ParcelmeshError
from ..cache.query import Page
from ..cache.source import Origin
from .ogc.documents import JSON

RETRY_AFTER_SECONDS = 5  # as often as a back-end that is down is tried
BUG = "The request hit a bug in parcelmesh; report it with the peer's log."

logger = logging.getLogger(__name__)


def json_reply(document: object, media_type: str = JSON) -> Response:
    return Response(msgspec.json.encode(document), media_type=media_type)


def cache_status(origin: Origin, stale: bool) -> str:
    """RFC 9211, with the whole overlay as one cache: what another peer held is a hit."""
    if origin is Origin.BACKEND:
        return "parcelmesh; fwd=miss"
    return f"parcelmesh; hit; detail={'stale-' * stale}{origin.name.lower()}"


def page_cache_status(page: Page) -> str:
    if not page.used_backend:
        return cache_status(Origin.PEERS if page.used_peers else Origin.LOCAL, page.stale)
    if page.stale:
        return "parcelmesh; fwd=partial; detail=stale"
    if page.origins.local or page.origins.peers:
        return "parcelmesh; fwd=partial"
    return cache_status(Origin.BACKEND, stale=False)


def error_reply(status: int, sentence: str, headers: Mapping[str, str] | None = None) -> Response:
    body = {"code": HTTPStatus(status).phrase.replace(" ", ""), "description": sentence}
    if status == HTTPStatus.SERVICE_UNAVAILABLE:
        headers = {"Retry-After": str(RETRY_AFTER_SECONDS), **(headers or {})}
    return Response(msgspec.json.encode(body), status, headers, JSON)


def failure_reply(failure: Exception) -> Response:
    """The reply for anything that a handler raised. Only a bug is logged."""
    if isinstance(failure, ExceptionGroup):
        # Tasks that failed together; a bug among them must not hide behind an expected failure.
        group = cast("ExceptionGroup[Exception]", failure)
        _, bugs = group.split(ParcelmeshError)
        if bugs is None:
            return failure_reply(group.exceptions[0])
        failure = bugs
    if isinstance(failure, ParcelmeshError):
        return error_reply(failure.status, str(failure))
    logger.error("A request failed unexpectedly.", exc_info=failure)
    return error_reply(500, BUG)
