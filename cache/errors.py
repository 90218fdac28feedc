"""Failures that users see. Each message is one sentence with the cause and the remedy."""

from typing import ClassVar


class ParcelmeshError(Exception):
    """Base of every expected failure; `status` is the HTTP status that reports it."""

    status: ClassVar[int] = 500


class RequestError(ParcelmeshError):
    """The caller's input is wrong."""

    status = 400


class NotFoundError(RequestError):
    """No such layer or feature."""

    status = 404


class ChangedError(RequestError):
    """The rest of an answer would not fit its earlier pages."""

    status = 409


class BackendError(ParcelmeshError):
    """The back-end answered, but not with data that is known to be complete."""

    status = 502


class UnavailableError(BackendError):
    """This peer has no route to the back-end, or too much work in flight."""

    status = 503


class EditedError(BackendError):
    """A strict fetch kept being overtaken by writes. A query tries again, and ends in a 503."""

    status = 425  # only so that it is recognised after crossing the wire


class DeniedError(BackendError):
    """The address is closed to this peer, or leads to another host."""


class BackendTimeoutError(BackendError):
    """The back-end did not finish in time."""

    status = 504


def error_for_status(status: int, message: str) -> ParcelmeshError:
    """Rebuild an error that crossed the wire or HTTP."""
    for kind in (
        RequestError,
        NotFoundError,
        BackendError,
        EditedError,
        UnavailableError,
        BackendTimeoutError,
    ):
        if kind.status == status:
            return kind(message)
    return ParcelmeshError(message)
