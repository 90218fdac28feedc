"""Bytes in, requests out, with no I/O.

httptools checks the syntax. It knows no limits, cannot pause between pipelined requests, and
skips the body of one that offers an upgrade. So each head and each chunked body gets a parser of
its own, which is never fed past a blank line: that is where both end.
"""

import re
from contextlib import suppress
from itertools import islice

from httptools import HttpParserError, HttpParserUpgrade, HttpRequestParser

from ...cache.filters.limits import MAX_CHARACTERS
from . import limits
from .limits import RefusalError, malformed

_BLANK_LINE = b"\r\n\r\n"
_CHUNKED_HEAD = b"POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n"
_ABSOLUTE_TARGET = re.compile(rb"https?://([^/?#@]+)/?(.*)", re.IGNORECASE)
_BARE_PERCENT = re.compile(rb"%(?![0-9A-Fa-f]{2})")
_SINGLE_HEADERS = frozenset((b"host", b"content-length", b"transfer-encoding"))


class Head:
    """A request's line and headers. The parser calls the `on_` methods."""

    def __init__(self) -> None:
        self.method = ""
        self.target = b""
        self.version = "1.1"
        self.headers: list[tuple[bytes, bytes]] = []
        self.keeps_alive = False
        self.expects_continue = False
        self.is_whole = False

    def on_url(self, part: bytes) -> None:
        self.target += part

    def on_header(self, name: bytes, value: bytes) -> None:
        self.headers.append((name.lower(), value.rstrip(b" \t")))

    def on_headers_complete(self) -> None:
        self.is_whole = True


class _Chunks:
    """Takes no trailers, which could otherwise pass for headers."""

    def __init__(self) -> None:
        self.data = bytearray()
        self.is_whole = False

    def on_body(self, part: bytes) -> None:
        self.data += part

    def on_message_complete(self) -> None:
        self.is_whole = True


class Incoming:
    """One request. It takes its own bytes from the front of the connection's buffer."""

    def __init__(self, buffer: bytearray) -> None:
        self.head = Head()
        self.taken_bytes = 0
        self._buffer = buffer
        self._parser = HttpRequestParser(self.head)
        self._head_bytes = 0
        self._awaited_bytes = 0
        self._chunks: _Chunks | None = None

    @property
    def has_more_body(self) -> bool:
        return not self._chunks.is_whole if self._chunks else self._awaited_bytes > 0

    def read_head(self) -> bool:
        """Whether it is whole now."""
        while not self.head.is_whole:
            if not self._parse_some():
                return False
            self._check_head_size()
        self._head_bytes = self.taken_bytes
        self._settle_head()
        return True

    def read_body(self) -> bytes:
        """What has arrived of it since the last call."""
        if self._chunks is None:
            data = bytes(self._take(self._awaited_bytes))
            self._awaited_bytes -= len(data)
            return data
        while not self._chunks.is_whole and self._parse_some():
            _check_body_size(self.taken_bytes - self._head_bytes)
        data = bytes(self._chunks.data)
        self._chunks.data.clear()
        return data

    def _take(self, count: int) -> bytearray:
        taken = self._buffer[:count]
        del self._buffer[:count]
        self.taken_bytes += len(taken)
        return taken

    def _parse_some(self) -> bool:
        if not (count := _up_to_blank_line(self._buffer)):
            return False
        try:
            with suppress(HttpParserUpgrade):
                self._parser.feed_data(self._take(count))
        except HttpParserError as error:
            raise malformed(str(error)) from None
        return True

    def _check_head_size(self) -> None:
        target_bytes = len(self.head.target)
        if target_bytes > limits.MAX_TARGET_BYTES:
            raise RefusalError(
                414,
                f"The address is longer than {limits.MAX_TARGET_BYTES:,} bytes; "
                f"shorten it, and keep a filter within {MAX_CHARACTERS:,} characters.",
            )
        if (
            self.taken_bytes - target_bytes > limits.MAX_HEADER_BYTES
            or len(self.head.headers) > limits.MAX_HEADERS
        ):
            raise RefusalError(
                431,
                f"The request has more than {limits.MAX_HEADERS} headers, or more than "
                f"{limits.MAX_HEADER_BYTES:,} bytes of them; send fewer or shorter ones.",
            )

    def _settle_head(self) -> None:
        head, parser = self.head, self._parser
        head.method = parser.get_method().decode()
        version = parser.get_http_version()
        if version not in ("1.0", "1.1"):
            raise malformed(f"its version is {version}")
        head.version = version
        named = dict(head.headers)
        if len(named) < len(head.headers):
            singles = [name for name, _ in head.headers if name in _SINGLE_HEADERS]
            if len(set(singles)) < len(singles):
                raise malformed("it repeats Host, Content-Length or Transfer-Encoding")
        if version == "1.1" and b"host" not in named:
            raise malformed("it has no Host")
        head.keeps_alive = _keeps_alive(head) if b"connection" in named else version == "1.1"
        _settle_target(head)
        if b"content-length" in named or b"transfer-encoding" in named:
            self._expect_body(named)

    def _expect_body(self, named: dict[bytes, bytes]) -> None:
        is_old = self.head.version == "1.0"
        if (coding := named.get(b"transfer-encoding")) is None:
            # The parser has seen to it that this is a number of 64 bits, but for leading zeros.
            self._awaited_bytes = int(named[b"content-length"].lstrip(b"0") or b"0")
            _check_body_size(self._awaited_bytes)
        elif coding.lower() != b"chunked" or b"content-length" in named or is_old:
            raise malformed("its body needs either a Content-Length or plain chunks")
        else:
            self._chunks = _Chunks()
            self._parser = HttpRequestParser(self._chunks)
            self._parser.feed_data(_CHUNKED_HEAD)
        if self.has_more_body and any(
            name == b"content-encoding" and value.lower() not in (b"", b"identity")
            for name, value in self.head.headers
        ):
            raise RefusalError(415, "The body is compressed; send it with no Content-Encoding.")
        is_expecting = named.get(b"expect", b"").lower() == b"100-continue"
        self.head.expects_continue = is_expecting and not is_old


def _up_to_blank_line(buffer: bytearray) -> int:
    """How many bytes may be parsed. What could be the start of a blank line has to wait."""
    if (found := buffer.find(_BLANK_LINE)) >= 0:
        return found + len(_BLANK_LINE)
    for count in (3, 2, 1):
        if buffer.endswith(_BLANK_LINE[:count]):
            return len(buffer) - count
    return len(buffer)


def _keeps_alive(head: Head) -> bool:
    """The parser forgets this as soon as a request ends."""
    values = b",".join(value for name, value in head.headers if name == b"connection")
    options = {option.strip() for option in values.lower().split(b",")}
    return b"close" not in options and (head.version == "1.1" or b"keep-alive" in options)


def _settle_target(head: Head) -> None:
    if not head.target.isascii():
        raise malformed("its address is not percent-encoded")
    _check_target_parts(head.target)
    if head.target.startswith(b"/") or head.target == b"*":
        return
    if (absolute := _ABSOLUTE_TARGET.fullmatch(head.target)) is None:
        raise malformed("its address is not a path")
    # As sent to a proxy. RFC 9112 has its host take the place of the header.
    others = [header for header in head.headers if header[0] != b"host"]
    head.headers, head.target = [(b"host", absolute[1]), *others], b"/" + absolute[2]


def _check_target_parts(target: bytes) -> None:
    """Decoding it holds the event loop."""
    if len(target.partition(b"?")[0]) > limits.MAX_PATH_BYTES:
        excess = f"{limits.MAX_PATH_BYTES:,} bytes of path; shorten it"
    elif target.count(b"&") >= limits.MAX_PARAMETERS:
        excess = f"{limits.MAX_PARAMETERS:,} parameters; give fewer"
    elif any(islice(_BARE_PERCENT.finditer(target), limits.MAX_BARE_PERCENTS, None)):
        excess = f"{limits.MAX_BARE_PERCENTS:,} bare percent signs; write each as %25"
    else:
        return
    raise RefusalError(414, f"The address has more than {excess}.")


def _check_body_size(count: int) -> None:
    if count > limits.MAX_SENT_BODY_BYTES:
        raise RefusalError(
            413, f"The body is over {limits.MAX_SENT_BODY_BYTES:,} bytes; send less."
        )
