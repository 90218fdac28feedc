"""Dates and timestamps, between RFC 3339 text and microseconds since 1970."""

import re
from datetime import UTC, datetime, timedelta

from ..errors import RequestError
from .expressions import Instant

MICROSECONDS_PER_DAY = 86_400_000_000
DATE_CHARACTERS = len("2024-05-01")

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_FIRST = (datetime.min.replace(tzinfo=UTC) - _EPOCH) // _MICROSECOND
_LAST = (datetime.max.replace(tzinfo=UTC) - _EPOCH) // _MICROSECOND
# `fromisoformat` alone would also take week numbers and bare digits for dates.
_TIME = re.compile(
    r"\d{4}-\d\d-\d\d(?:[Tt ]\d\d:\d\d(?::(\d\d)(?:\.\d+)?)?(?:[Zz]|[+-]\d\d(?::?\d\d)?)?)?",
    re.ASCII,
)


def microseconds_of(text: str) -> int | None:
    """`None` for text that is no time. Without an offset it is in UTC."""
    found = _TIME.fullmatch(text)
    if found is None:
        return None
    if found[1] == "60":  # a leap second
        text = f"{text[: found.start(1)]}59{text[found.end(1) :]}"
    try:
        moment = datetime.fromisoformat(text.upper())
    except ValueError:
        return None
    return ((moment if moment.tzinfo else moment.replace(tzinfo=UTC)) - _EPOCH) // _MICROSECOND


def instant_of(text: str) -> Instant:
    microseconds = microseconds_of(text)
    if microseconds is None or not _FIRST <= microseconds <= _LAST:
        raise RequestError(
            f"{text[:80]!r} is not a date or a timestamp; "
            "write it as 2024-05-01 or 2024-05-01T09:30:00Z."
        )
    return Instant(microseconds, len(text) == DATE_CHARACTERS)


def in_kind(instant: Instant, is_date: bool) -> Instant:
    """The same moment as a date or a timestamp, where it can be one."""
    at_midnight = instant.microseconds % MICROSECONDS_PER_DAY == 0
    return Instant(instant.microseconds, is_date and at_midnight)


def text_of(instant: Instant) -> str:
    if not _FIRST <= instant.microseconds <= _LAST:
        raise ValueError("CQL2 cannot write a time outside the years 1 to 9999")
    text = (_EPOCH + instant.microseconds * _MICROSECOND).isoformat()
    return text[:DATE_CHARACTERS] if instant.is_date else text.replace("+00:00", "Z")
