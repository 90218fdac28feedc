"""Replies in, bytes out, with no I/O."""

import re
import time
from collections.abc import Sequence
from email.utils import formatdate
from functools import lru_cache
from http import HTTPStatus

from .incoming import Head

MAX_JOINED_BYTES = 256 << 10  # past this, a second send is cheaper than the copy
CONTINUE = b"HTTP/1.1 100 Continue\r\n\r\n"

_FIELDS = re.compile(rb"(?:[-!#$%&'*+.^_`|~0-9A-Za-z]++: [\t -~\x80-\xff]*+\r\n)*+")


class Outgoing:
    """One reply. An application that breaks its framing gets a `ValueError`."""

    def __init__(
        self, request: Head, status: int, headers: Sequence[tuple[bytes, bytes]], *, closes: bool
    ) -> None:
        fields = b"".join([b"%b: %b\r\n" % (name, value) for name, value in headers])
        if not _FIELDS.fullmatch(fields) or fields.count(b"\n") != len(headers):
            raise ValueError("A header of the reply holds characters that it may not.")
        length = dict(headers).get(b"content-length")  # ASGI has names in lower case
        self._has_body = request.method != "HEAD" and status not in (204, 304)
        self._owed_bytes = int(length) if length and self._has_body else None
        is_open_ended = self._has_body and self._owed_bytes is None
        self._is_chunked = is_open_ended and request.version == "1.1"
        self.closes = closes or not request.keeps_alive or (is_open_ended and not self._is_chunked)
        self.status = status
        self.is_whole = False
        if self._is_chunked:
            fields += b"transfer-encoding: chunked\r\n"
        if self.closes:
            fields += b"connection: close\r\n"
        elif request.version == "1.0":
            fields += b"connection: keep-alive\r\n"
        self._unsent_head = _opening(status, int(time.time())) + fields + b"\r\n"

    def framed(self, body: bytes, *, is_last: bool) -> tuple[bytes, ...]:
        """What to send for this part of the body. The head goes with the first."""
        if self.is_whole:
            raise ValueError("The reply goes on after its end.")
        if not self._has_body:
            body = b""
        elif self._owed_bytes is not None:
            self._owed_bytes -= len(body)
            if self._owed_bytes < 0 or (is_last and self._owed_bytes):
                raise ValueError("The reply is not as long as its Content-Length.")
        elif self._is_chunked:
            body = b"%x\r\n%b\r\n" % (len(body), body) if body else b""
            body += b"0\r\n\r\n" if is_last else b""
        self.is_whole = is_last
        head, self._unsent_head = self._unsent_head, b""
        return (head + body,) if len(body) <= MAX_JOINED_BYTES else (head, body)


@lru_cache(maxsize=8)
def _opening(status: int, second: int) -> bytes:
    date = formatdate(second, usegmt=True)
    return f"HTTP/1.1 {status:d} {HTTPStatus(status).phrase}\r\ndate: {date}\r\n".encode()
