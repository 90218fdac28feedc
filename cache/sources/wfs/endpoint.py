"""Requests to the address that the user gave, and the exception reports that may answer them."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from http import HTTPStatus
from typing import TypeVar
from xml.etree.ElementTree import Element

import trio

from ...errors import BackendError
from ..remote.paging import HeavyError
from ..remote.urls import shown, with_parameters
from ..remote.web import RefusedError, Site
from .documents import BrokenDocumentError, descendants, parse_xml

MAX_REPORT_BYTES = 2**16
"""How much of a broken reply's end is searched for a report."""

_ACCEPT = "application/xml, text/xml, application/json, */*;q=0.5"
_REQUEST_PARAMETERS = (
    *("service", "request", "version", "acceptversions", "acceptformats", "sections"),
    *("typename", "typenames", "outputformat", "srsname", "bbox", "resulttype", "sortby"),
    *("count", "maxfeatures", "startindex", "propertyname", "featureid", "resourceid"),
    *("storedquery_id", "format_options", "exceptions", "filter", "cql_filter"),
)
"""They belong to the request that the user happened to copy, or we send them in our own way."""
_REQUEST_FAULTS = (
    *("InvalidParameterValue", "MissingParameterValue", "OperationParsingFailed"),
    *("OptionNotSupported", "RequestNotWellFormed", "NotFound"),
)

Parameters = Mapping[str, str | int]
T = TypeVar("T")


class UnreadableError(BackendError):
    """The reply is not the document that was asked for."""


class _GivenUpError(UnreadableError, HeavyError):
    """A shorter one may be."""


class _Reported(Exception):
    def __init__(self, code: str, text: str) -> None:
        super().__init__()
        self.code = code
        self.text = text


def document_in(body: bytes) -> Element:
    """The XML of a reply that reports no exception, not even after its last feature."""
    root = parse_xml(body)
    if b"Exception" in body:
        for report in descendants(root, "ExceptionReport", "ServiceExceptionReport"):
            codes = (each.get("exceptionCode") or each.get("code") for each in report.iter())
            text = " ".join("".join(report.itertext()).split())
            raise _Reported(next(filter(None, codes), ""), text)
    return root


class Endpoint:
    def __init__(self, site: Site) -> None:
        self._site = site.without(_REQUEST_PARAMETERS)
        self.name = shown(site.home)
        self.own_filter = "".join(site.parameter("filter")[:1]).strip()
        self.own_cql = "".join(site.parameter("cql_filter")[:1]).strip()

    async def ask(self, request: str, parameters: Parameters, read: Callable[[bytes], T]) -> T:
        """`read` runs in a thread, and raises `ValueError` for a body that it cannot use."""
        url = with_parameters(self._site.home, {"SERVICE": "WFS", "REQUEST": request, **parameters})
        try:
            reply = await self._site.get(url, _ACCEPT)
        except RefusedError as error:
            if report := _report_ending(error.body):
                raise self._refusal(report, error.code) from error
            raise
        try:
            return await trio.to_thread.run_sync(read, reply.body)
        except _Reported as report:
            raise self._refusal(report, HTTPStatus.OK) from None
        except (ValueError, OverflowError, RecursionError) as error:
            if report := _report_ending(reply.body):
                raise self._refusal(report, HTTPStatus.OK) from error
            kind = _GivenUpError if isinstance(error, BrokenDocumentError) else UnreadableError
            raise kind(
                f"{self.name} gave an unusable reply to {request}{self._site.quoted(str(error))}; "
                "try again later, or tell its publisher."
            ) from error

    def _refusal(self, report: _Reported, status: int) -> RefusedError:
        if status == HTTPStatus.OK:
            is_ours = report.code in _REQUEST_FAULTS
            status = HTTPStatus.BAD_REQUEST if is_ours else HTTPStatus.INTERNAL_SERVER_ERROR
        return RefusedError(
            f"{self.name} reported an exception{self._site.quoted(report.text or report.code)}; "
            "try again later, or tell its publisher.",
            status,
        )


def _report_ending(body: bytes) -> _Reported | None:
    """A server that fails while it streams appends its report to whatever it has sent."""
    tail = body[-MAX_REPORT_BYTES:]
    first, last = tail.find(b"ExceptionReport"), tail.rfind(b"ExceptionReport>")
    if 0 < first < last:
        with suppress(ValueError):
            try:
                document_in(tail[tail.rfind(b"<", 0, first) : last] + b"ExceptionReport>")
            except _Reported as report:
                return report
    return None
