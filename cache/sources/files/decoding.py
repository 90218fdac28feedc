"""From bytes to text. A code page is never guessed, because a wrong guess looks like data."""

import codecs
import json
import re
from contextlib import suppress

from ...errors import RequestError

MAX_SHOWN_CHARACTERS = 60
COMMON_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp850", "mac-roman")
MAX_READINGS_SHOWN = 3
MAX_STRAY_SHARE = 0.25

_WORD = re.compile(rb"[A-Za-z]{0,20}[\x80-\xff][A-Za-z\x80-\xff]{0,20}")


def shown(value: str) -> str:
    """A user's text, fit for a message."""
    return repr(value[:MAX_SHOWN_CHARACTERS] + "…" * (len(value) > MAX_SHOWN_CHARACTERS))


def is_encoding(name: str) -> bool:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        return False
    return True


def decode(data: bytes, code_page: str | None) -> str:
    """Unicode shows itself, by a mark or its form; `code_page` is for the rest.

    So one `--encoding` serves a set of files of which only some need it.
    """
    encoding = json.detect_encoding(data)  # It needs no JSON, only a start in ASCII or a mark.
    if code_page and encoding == "utf-8":
        if not data.isascii():
            with suppress(UnicodeError):
                return data.decode()
        encoding = code_page
    try:
        return data.decode(encoding).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = error.object[: error.start].decode(encoding, "replace").count("\n") + 1
        if encoding == code_page or (encoding == "utf-8" and not _is_mostly_utf8(data)):
            raise undecodable(f"line {line}", error, encoding) from error
        raise RequestError(
            f"line {line} is not valid {encoding.removesuffix('-sig').upper()}, as the rest "
            "of the file is; type that line again, or copy the file again."
        ) from error


def _is_mostly_utf8(data: bytes) -> bool:
    """Then no code page is right, and naming one would garble what is good."""
    text = data.decode(errors="replace")
    beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    return text.count("\ufffd") <= beyond_ascii * MAX_STRAY_SHARE


def undecodable(place: str, error: UnicodeDecodeError, encoding: str) -> RequestError:
    """Show what the word at fault would be in some code pages, so that a reader can choose."""
    near = error.object[max(0, error.start - 20) : error.start + 20]
    word = max(_WORD.findall(near), key=len, default=near)
    readings: dict[str, str] = {}
    for page in COMMON_CODE_PAGES:
        readings.setdefault(word.decode(page, "replace"), page)
    choices = [f"{shown(text)} in {page}" for text, page in readings.items()][:MAX_READINGS_SHOWN]
    return RequestError(
        f"{place} is not {codecs.lookup(encoding).name.upper()}, and could read "
        f"{' or '.join(choices)}; name the code page with --encoding, or save the file as UTF-8."
    )
