"""Recorded queries, from a CSV file."""

import csv
import io
import math
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from ..cache.errors import RequestError
from ..cache.geometry.boxes import WORLD, Box
from .scenario import MAX_EVENTS

COLUMNS = ("seconds", "west", "south", "east", "north")
MAX_TRACE_BYTES = 256 << 20


class Recorded(NamedTuple):
    seconds: float
    user: int | None
    box: Box


def read_trace(path: Path) -> list[Recorded]:
    """Rows of `seconds,west,south,east,north` and perhaps `user`, under a header, in any order.

    Times count from the earliest. Users are any text, and are numbered as they first appear.
    """
    # Excel's `sep=;` is blanked, not cut, so that lines keep their numbers.
    text = re.sub(r"\Asep=.", "", _text_of(path))
    delimiter = max(",;\t", key=text.lstrip().partition("\n")[0].count)
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, strict=True)
    decimal = "," if delimiter == ";" else "."
    users: dict[str, int] = {}
    rows: list[Recorded] = []
    try:
        filled = (fields for fields in reader if "".join(fields).strip())
        header = [name.strip().lower() for name in next(filled, ())]
        if any(header.count(name) != 1 for name in COLUMNS):
            raise ValueError(f"the header must name each of {', '.join(COLUMNS)} once")
        for fields in filled:
            if len(fields) != len(header):
                raise ValueError(f"it has {len(fields)} fields, and the header {len(header)}")
            if len(rows) == MAX_EVENTS:
                raise ValueError(f"a trace may have {MAX_EVENTS:,} queries")
            rows.append(_recorded(dict(zip(header, fields, strict=True)), decimal, users))
    except (ValueError, csv.Error) as error:
        raise RequestError(
            f"Line {max(reader.line_num, 1)} of {path} will not do ({str(error)[:120]}); "
            "correct the trace."
        ) from error
    if not rows:
        raise RequestError(f"{path} holds no queries; give a trace with a row for each.")
    rows.sort(key=lambda row: row.seconds)
    return [row._replace(seconds=row.seconds - rows[0].seconds) for row in rows]


def _text_of(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_TRACE_BYTES + 1)
    except OSError as error:
        raise RequestError(f"Cannot read {path} ({error.strerror}); check the path.") from error
    if len(content) > MAX_TRACE_BYTES:
        raise RequestError(f"{path} is over {MAX_TRACE_BYTES >> 20} MiB; give a shorter trace.")
    is_wide = content.startswith((b"\xff\xfe", b"\xfe\xff"))
    # Only users' names can be other than ASCII, and they need only stay distinct.
    if is_wide:
        return content.decode("utf-16", "replace")
    return content.decode("utf-8-sig", "surrogateescape")


def _number(column: str, text: str, decimal: str) -> float:
    try:
        return float(text.replace(decimal, ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        raise ValueError(f"{text[:40]!r} under {column} is no number") from None


def _recorded(fields: dict[str, str], decimal: str, users: dict[str, int]) -> Recorded:
    seconds, *edges = (_number(name, fields[name], decimal) for name in COLUMNS)
    box = Box(*edges)
    if not math.isfinite(seconds):
        raise ValueError("its time is no number of seconds")
    if not (
        WORLD.west <= box.west <= box.east <= WORLD.east
        and WORLD.south <= box.south <= box.north <= WORLD.north
    ):
        raise ValueError("its box must run from west to east and south to north, in degrees")
    name = unicodedata.normalize("NFC", fields.get("user", "").strip())
    return Recorded(seconds, users.setdefault(name, len(users)) if name else None, box)
