"""What the cells of a CSV file mean. A column is of one kind: all of it is read so, or none."""

import math
import re
from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

from ...errors import RequestError
from .decoding import shown

MAX_INTEGER_DIGITS = 15
"""Longer ones are ids, which clients that hold numbers as doubles would round."""
MAX_STRAY_WORDS = 10
NULLS = frozenset(
    ["", "-", "\\N", "NA", "N/A", "n/a", "#N/A", "NULL", "null", "None", "NaN", "nan"]
)
"""What stands for nothing among numbers, dates and coordinates. Among words it is a word."""

_BOOLEANS = {"true": True, "false": False}
_GROUPERS = " \u00a0\u202f'\u2019"
_MINUS = "\u2212"
_TIME = (
    r"(?:[ T](?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?P<fraction>\.\d+)?)?"
    r"(?: ?(?P<half>[AP])M)?(?P<zone>Z|[+-]\d\d(?::?\d\d)?)?)?"
)
_YEAR_FIRST = re.compile(rf"(?P<year>\d{{4}})([-/.])(?P<a>\d\d?)\2(?P<b>\d\d?){_TIME}", re.ASCII)
_YEAR_LAST = re.compile(rf"(?P<a>\d\d?)([-/.])(?P<b>\d\d?)\2(?P<year>\d{{4}}){_TIME}", re.ASCII)


def _number_pattern(mark: str, other: str) -> re.Pattern[str]:
    """No leading zero or plus, as codes have; no bare spaces, as telephone numbers have."""
    grouped = rf"[1-9]\d{{0,2}}(?:(?:[{other}{_GROUPERS[1:]}]\d{{3}})+|(?: \d{{3}})+(?=[{mark}]))"
    whole = rf"(?:0|[1-9]\d{{0,{MAX_INTEGER_DIGITS - 1}}}|{grouped})"
    rest = rf"[{mark}]\d+(?:[eE][+-]?\d\d?)?"
    return re.compile(rf"[-{_MINUS}]?(?:{whole}(?:{rest}|[eE][+-]\d\d?)?|{rest})", re.ASCII)


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PLAIN = {
    mark: str.maketrans(mark + _MINUS, ".-", other + _GROUPERS) for mark, other in (".,", ",.")
}


class Column(NamedTuple):
    name: str
    cells: list[str]
    lines: Sequence[int]

    def at(self, row: int) -> str:
        """The start of a message."""
        return f"line {self.lines[row]} has {shown(self.cells[row])} under {shown(self.name)}"


def marks_of(column: Column) -> str:
    """The decimal marks under which every cell is a number: none, one or both."""
    cells = [cell for cell in column.cells if cell not in NULLS]
    return "".join(
        mark for mark, number in _NUMBERS.items() if cells and all(map(number.fullmatch, cells))
    )


def marks_in(column: Column) -> str:
    """The marks that occur."""
    text = "".join(column.cells)
    return "".join(mark for mark in _NUMBERS if mark in text)


def word_among_numbers(column: Column) -> int | None:
    """The row of a cell that alone, or nearly, keeps a column from being one of numbers."""
    rows: list[int] = []
    numbers = 0
    for row, cell in enumerate(column.cells):
        if any(number.fullmatch(cell) for number in _NUMBERS.values()):
            numbers += 1
        elif cell not in NULLS:
            rows.append(row)
            if len(rows) > MAX_STRAY_WORDS:
                return None
    return rows[0] if 0 < len(rows) <= numbers else None


def numbers_of(column: Column, marks: str) -> list[Any]:
    """`marks` are those still possible; both will do only if no cell has either."""
    if len(marks) > 1 and marks_in(column):
        for row, cell in enumerate(column.cells):
            if "." in cell or "," in cell:
                point, comma = (float(cell.translate(_TO_PLAIN[mark])) for mark in ".,")
                raise RequestError(
                    f"{column.at(row)}, which is {point:g} with a decimal point and {comma:g} "
                    "with a decimal comma; give --decimal . or --decimal , to say which."
                )
    table = _TO_PLAIN[marks[0]]
    plain = [None if cell in NULLS else cell.translate(table) for cell in column.cells]
    kind = int if all(cell.lstrip("-").isdigit() for cell in plain if cell) else float
    return [cell and kind(cell) for cell in plain]


def coordinates_of(column: Column, marks: str) -> list[float]:
    """NaN where there is none. Without `marks`, either mark is decimal, and nothing is grouped."""
    if marks:
        return [math.nan if number is None else number for number in numbers_of(column, marks)]
    numbers: list[float] = []
    for row, cell in enumerate(column.cells):
        try:
            number = float(cell.replace(",", ".").replace(_MINUS, "-").removesuffix("°"))
        except ValueError:
            number = math.nan
        if not math.isfinite(number) and cell not in NULLS:
            raise RequestError(
                f"{column.at(row)}, which is not a coordinate; write it as a decimal number, "
                "or leave it empty."
            )
        numbers.append(number)
    return numbers


def texts_of(column: Column) -> list[Any]:
    return [cell or None for cell in column.cells]


def booleans_of(column: Column) -> list[Any] | None:
    if any(cell.lower() not in _BOOLEANS for cell in column.cells if cell not in NULLS):
        return None
    values = [_BOOLEANS.get(cell.lower()) for cell in column.cells]
    return values if any(value is not None for value in values) else None


def dates_of(column: Column, order: str | None) -> list[Any] | None:
    """In ISO 8601, if all cells are dates or times. `order` is asked only where they leave it."""
    matches: dict[str, re.Match[str]] = {}
    for cell in column.cells:
        if cell not in NULLS and cell not in matches:
            if not (match := _YEAR_FIRST.fullmatch(cell) or _YEAR_LAST.fullmatch(cell)):
                return None
            matches[cell] = match
    timed = any(match["hour"] for match in matches.values())
    readings: dict[str, dict[str, str]] = {}
    for each in ("dmy", "mdy"):
        try:
            readings[each] = {cell: _iso(match, each, timed) for cell, match in matches.items()}
        except ValueError:
            continue
    if not matches or not readings:
        return None
    if len(readings) > 1 and order is None:
        for row, cell in enumerate(column.cells):
            day_first, month_first = readings["dmy"].get(cell), readings["mdy"].get(cell)
            if day_first != month_first:
                raise RequestError(
                    f"{column.at(row)}, which is {day_first} with --date-order dmy and "
                    f"{month_first} with --date-order mdy; give one of them, or --text-column."
                )
    reading = readings.get(order or "") or next(iter(readings.values()))
    return [reading.get(cell) for cell in column.cells]


def _iso(match: re.Match[str], order: str, timed: bool) -> str:
    # Nobody who writes dates with points puts the month first.
    is_day_first = match.re is _YEAR_LAST and (order == "dmy" or match[2] == ".")
    month, day = (match["b"], match["a"]) if is_day_first else (match["a"], match["b"])
    hour, minute, second = (int(match[part] or 0) for part in ("hour", "minute", "second"))
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] == "P")
    moment = datetime(int(match["year"]), int(month), int(day), hour, minute, second)
    if not timed:
        return moment.date().isoformat()
    zone = match["zone"] or ""
    if len(zone) > 1:
        zone = f"{zone[:3]}:{zone[3:].lstrip(':') or '00'}"
    return f"{moment.isoformat()}{match['fraction'] or ''}{zone}"
