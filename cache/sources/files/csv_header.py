"""The header of a CSV file: its line, its delimiter, and the columns that hold the place."""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from ...errors import RequestError
from .decoding import shown
from .options import FileOptions

MAX_TITLE_ROWS = 50
MAX_CELL_CHARACTERS = 2**30
MAX_NAMES_SHOWN = 12
DELIMITERS = "\t;,|"
"""A tie goes to the first, which leaves the commas of a lone WKT column alone."""

_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_SEP_LINE = re.compile(r'\s*"?sep=([^\r\n])"?[\t;,]*(?=[\r\n])', re.IGNORECASE)
_WKT = re.compile(r"wkt|(the|wkt)?geom(etry|etria|etrie)?(wkt)?|shape")
_HEIGHT = re.compile(r"(point|coord)?z(coord(inate)?)?")


class _Axis(NamedTuple):
    degrees: re.Pattern[str]
    """The plain names, squashed, of a column in degrees."""
    word: re.Pattern[str]
    """A word that suggests the same within a longer name, as in `stop_lat`."""
    grid: re.Pattern[str]
    """The names, squashed, of a column in any system."""


_X = _Axis(
    re.compile(r"lon|lng|long|longitude?|longitudine|längengrad"),
    re.compile(r"\b(lon|lng|longitude)\b"),
    re.compile(r"(point|utm|coord(inate)?)?x(coord(inate)?)?|easting|rechtswert"),
)
_Y = _Axis(
    re.compile(r"lat|latitude?|latitudine|breitengrad"),
    re.compile(r"\b(lat|latitude)\b"),
    re.compile(r"(point|utm|coord(inate)?)?y(coord(inate)?)?|northing|hochwert"),
)


class Header(NamedTuple):
    line: int
    delimiter: str
    names: list[str]
    has_title: bool = False


def rows_of(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not empty, trimmed, each with the line on which it starts."""
    csv.field_size_limit(MAX_CELL_CHARACTERS)  # The default is too small for a coastline.
    lines = (match[0] for match in _LINE.finditer(text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        start = next(islice(_LINE.finditer(text), line - 1, None))[0].strip()
        raise RequestError(
            f"line {line}, {shown(start)}, has a quote that does not close at the end of its "
            "cell; close it, and double any quote within the text."
        ) from error


def find_header(text: str, options: FileOptions) -> Header:
    """The fullest of the first rows that name a place, under any delimiter."""
    stated = _SEP_LINE.match(text)
    delimiters = _delimiter_given(options) or (stated[1] if stated else DELIMITERS)
    rows: list[Header] = []
    for delimiter in delimiters:
        with suppress(RequestError):  # Quotes make sense only under the true delimiter.
            for line, cells in islice(rows_of(text, delimiter), bool(stated), MAX_TITLE_ROWS):
                rows.append(Header(line, delimiter, cells))
    if not rows:
        list(islice(rows_of(text, delimiters[0]), 1))
        raise RequestError("it is empty; give a file with a header and rows.")
    named = [row for row in rows if _names_a_place(row.names, options)]
    header = max(named or rows, key=lambda row: (_filled(row), -row.line))
    above = [row for row in rows if row.delimiter == header.delimiter and row.line < header.line]
    if not named or any(_filled(row) >= max(2, _filled(header)) for row in above):
        raise _no_place(max(rows, key=lambda row: (_filled(row), -row.line)), options)
    return header._replace(has_title=bool(above))


def wkt_columns(names: Sequence[str], options: FileOptions) -> list[int]:
    if options.wkt_column:
        return _called(names, options.wkt_column)
    return [] if options.x_column or options.y_column else _matching(names, _WKT)


def axis_columns(names: Sequence[str], options: FileOptions) -> tuple[list[int], list[int]]:
    """The candidates for x and for y."""
    if options.wkt_column:
        return [], []
    return _candidates(names, _X, options.x_column), _candidates(names, _Y, options.y_column)


def height_columns(names: Sequence[str]) -> list[int]:
    return _matching(names, _HEIGHT)


def says_degrees(name: str) -> bool:
    return any(
        axis.degrees.fullmatch(_squashed(name)) or axis.word.search(_words(name))
        for axis in (_X, _Y)
    )


def index_of(names: Sequence[str], wanted: str) -> int | None:
    return next(iter(_called(names, wanted)), None)


def listed(names: Sequence[str]) -> str:
    return ", ".join(map(shown, names[:MAX_NAMES_SHOWN])) + ", …" * (len(names) > MAX_NAMES_SHOWN)


def _delimiter_given(options: FileOptions) -> str | None:
    given = options.delimiter
    if given and given.lower() in ("tab", "\\t"):
        return "\t"
    if given is not None and (len(given) != 1 or given in '"\r\n'):
        raise RequestError(f"--delimiter {shown(given)} cannot be; give one character, or `tab`.")
    return given


def _filled(row: Header) -> int:
    return sum(map(bool, row.names))


def _names_a_place(names: Sequence[str], options: FileOptions) -> bool:
    return bool(wkt_columns(names, options)) or all(axis_columns(names, options))


def _candidates(names: Sequence[str], axis: _Axis, given: str | None) -> list[int]:
    if given:
        return _called(names, given)
    in_degrees = _matching(names, axis.degrees) or [
        index for index, name in enumerate(names) if axis.word.search(_words(name))
    ]
    return in_degrees + _matching(names, axis.grid)


def _called(names: Sequence[str], wanted: str) -> list[int]:
    """Case and spacing count only where they tell two columns apart."""
    plain = wanted.casefold().split()
    return [index for index, name in enumerate(names) if name == wanted] or [
        index for index, name in enumerate(names) if name.casefold().split() == plain
    ]


def _matching(names: Sequence[str], pattern: re.Pattern[str]) -> list[int]:
    return [index for index, name in enumerate(names) if pattern.fullmatch(_squashed(name))]


def _words(name: str) -> str:
    """`decimalLatitude (WGS84)` is `decimal latitude`."""
    spaced = re.sub(r"\([^()]*\)|\[[^][]*\]|(?<=[a-z])(?=[A-Z])", " ", name)
    return " ".join(re.findall(r"[^\W_]+", spaced.lower()))


def _squashed(name: str) -> str:
    return _words(name).replace(" ", "")


def _no_place(row: Header, options: FileOptions) -> RequestError:
    given = [name for name in (options.x_column, options.y_column, options.wkt_column) if name]
    missing = [name for name in given if not _called(row.names, name)]
    cause = f"has no column {shown(missing[0])}" if missing else "names no coordinates"
    split = " (and --delimiter, if that is several columns)" * (_filled(row) == 1)
    return RequestError(
        f"line {row.line} ({listed(row.names)}) {cause}; name the header's columns with "
        f"--x-column and --y-column, or --wkt-column{split}."
    )
