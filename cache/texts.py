"""Reading the small text files that people edit by hand."""

import json
from pathlib import Path

from .errors import RequestError


def decoded(data: bytes) -> str:
    """UTF-8, -16 or -32, with or without a byte-order mark. Raises `UnicodeError` otherwise."""
    return data.decode(json.detect_encoding(data))


def read_small(path: Path, what: str, max_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise RequestError(
            f"The {what} {path} cannot be read ({error.strerror}); check the path."
        ) from error
    if len(data) > max_bytes:
        raise RequestError(f"The {what} {path} exceeds {max_bytes:,} bytes; check the path.")
    return data
