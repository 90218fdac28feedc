"""Reading a user's credentials, from a private file or the environment."""

import os
import re
import stat
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from httpx2 import URL

from ..cache.errors import RequestError
from ..cache.sources.remote.credentials import NO_CREDENTIALS, Credentials
from ..cache.sources.remote.urls import parse_url, stays_on
from ..cache.texts import decoded, read_small

PREFIX = "PARCELMESH_AUTH_"
NAMES = ("host", "header", "bearer", "query", "basic")
MAX_FILE_BYTES = 64 << 10
MAX_VALUE_CHARACTERS = 8 << 10

_QUOTES = ('""', "''", "\u201c\u201d", "\u2018\u2019")
_DEBRIS = str.maketrans("\u00a0", " ", "\ufeff\u200b\x1a")
"""A no-break space; a byte-order mark, a zero-width space and Ctrl-Z."""
_COMMENT = re.compile(r"\s+[#;]")
_LINE = re.compile(rf"(?:(?:export|set)\s+)?(?:{PREFIX})?(\w+)\s*[=:](.*)", re.IGNORECASE)
_HEADER = re.compile(r"([\w.-]+)\s*:\s*([!-~][ -~]*)", re.ASCII)
_OWN_HEADERS = ("host", "accept", "connection", "content-length", "transfer-encoding")


@dataclass(frozen=True, slots=True)
class Access:
    credentials: Credentials = NO_CREDENTIALS
    server: URL | None = None
    """Whom they are for, if their owner said so."""

    def credentials_for(self, url: URL, *, typed: bool) -> Credentials:
        """Only to a server that this peer's user named: here, or by typing the URL."""
        if self.server is not None:
            return self.credentials if stays_on(self.server, url) else NO_CREDENTIALS
        if self.credentials and not typed:
            raise RequestError(
                "The credentials do not say which server they are for, and an overlay may not "
                f"choose that; add the line 'host = HOST' to their file, or set {PREFIX}HOST."
            )
        return self.credentials


class _Entry(NamedTuple):
    place: str
    """For messages, which never repeat a value."""
    name: str
    value: str


def read_access(path: Path | None, environment: Mapping[str, str]) -> Access:
    """A file stands alone: the host in it must not draw the environment's credentials."""
    if path is None:
        values = {name: _bare(environment.get(PREFIX + name.upper(), "")) for name in NAMES}
        return _access_from(_Entry(PREFIX + n.upper(), n, v) for n, v in values.items() if v)
    access = _access_from(_entries_in(path))
    if not access.credentials:
        raise RequestError(f"{path} holds no credentials; add a line such as 'bearer = TOKEN'.")
    return access


def _entries_in(path: Path) -> Iterator[_Entry]:
    data = read_small(path, "credentials file", MAX_FILE_BYTES)
    if os.name == "posix" and path.stat().st_mode & (stat.S_IRWXG | stat.S_IRWXO):
        raise RequestError(f"Other users can open {path}; make it private with 'chmod 600'.")
    try:
        text = decoded(data)
    except UnicodeError:
        raise RequestError(f"{path} is in an old code page; save it as UTF-8.") from None
    for number, line in enumerate(map(_bare, text.splitlines()), start=1):
        if line and not line.startswith(("#", ";")):
            place, match = f"Line {number} of {path}", _LINE.fullmatch(line)
            if not match or match[1].lower() not in NAMES:
                raise RequestError(
                    f"{place} is not understood; write NAME = VALUE with one of {', '.join(NAMES)}."
                )
            yield _uncommented(_Entry(place, match[1].lower(), match[2].strip()))


def _uncommented(entry: _Entry) -> _Entry:
    value = _bare(entry.value)
    if value == entry.value and (comment := _COMMENT.search(value)):
        before = value[: comment.start()]
        value = _bare(before)
        if value == before and entry.name not in ("host", "bearer"):  # Those have no spaces.
            raise RequestError(
                f"{entry.place} may end in a comment or not; put the value in quotes."
            )
    return entry._replace(value=value)


def _bare(text: str) -> str:
    text = text.translate(_DEBRIS).strip()
    return text[1:-1] if len(text) > 1 and text[0] + text[-1] in _QUOTES else text


def _access_from(entries: Iterable[_Entry]) -> Access:
    credentials, server = NO_CREDENTIALS, None
    settled: set[str] = set()
    for entry in entries:
        if not (0 < len(entry.value) <= MAX_VALUE_CHARACTERS and entry.value.isprintable()):
            raise _malformed(entry, f"one line of 1 to {MAX_VALUE_CHARACTERS:,} characters")
        if entry.name == "host":
            server, subject = _server_in(entry), "the host"
        else:
            added, subject = _credentials_in(entry)
            credentials = credentials.over(added)
        if subject in settled:
            raise RequestError(f"{entry.place} sets {subject} a second time; keep one of the two.")
        settled.add(subject)
    return Access(credentials, server)


def _server_in(entry: _Entry) -> URL:
    try:
        return parse_url(entry.value if "://" in entry.value else f"https://{entry.value}")
    except RequestError:
        raise _malformed(entry, "HOST[:PORT], or a URL") from None


def _credentials_in(entry: _Entry) -> tuple[Credentials, str]:
    """With the part of a request that they take up."""
    if entry.name == "basic":
        user, colon, password = entry.value.partition(":")
        if not colon:
            raise _malformed(entry, "USER:PASSWORD")
        return Credentials(login=(user, password)), "the header authorization"
    if entry.name == "query":
        name, _, value = map(_bare, entry.value.partition("="))
        if not (name and value):
            raise _malformed(entry, "NAME=VALUE, such as token=abc")
        pair = f"{quote(name, safe='$')}={quote(value, safe='')}"
        return Credentials(pairs=(pair,)), f"the parameter {name.lower()}"
    text, form = entry.value, "NAME: VALUE in ASCII, such as X-Api-Key: abc"
    if entry.name == "bearer":
        token = re.sub(r"(?i)^bearer\s+", "", text.strip())
        text, form = f"Authorization: Bearer {token}", "the token alone, in ASCII"
    header = _HEADER.fullmatch(text.strip())
    if not header or header[1].lower() in _OWN_HEADERS:
        raise _malformed(entry, form)
    return Credentials(((header[1], _bare(header[2]).strip()),)), f"the header {header[1].lower()}"


def _malformed(entry: _Entry, form: str) -> RequestError:
    return RequestError(f"{entry.place} is not a valid {entry.name!r}; give {form}.")
