"""CSV and the table. Values come from strangers, so none may act as a formula or an escape code."""

import re
from collections.abc import Iterator

from rich.cells import cell_len, set_cell_size
from shapely import Point
from shapely.geometry.base import BaseGeometry

from ..terminal import printable
from .sheet import Sheet, as_text, free_name

MAX_CELL_WIDTH = 48  # terminal columns

# Leading apostrophes count, so that a reader can always take the added one off again.
_FORMULA = re.compile(r"'*(?:[\t\r\n]|\s*[-=+@\uff0d\uff1d\uff0b\uff20])")
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]")


def csv_lines(sheet: Sheet) -> Iterator[str]:
    """Text is always quoted, which tells it from null; `csv` cannot do so before Python 3.12."""
    headings = [*sheet.columns, free_name("WKT", sheet.columns)]
    yield ",".join(map(_csv_field, headings)) + "\r\n"
    for row, geometry in zip(sheet.rows, sheet.geometries, strict=True):
        values = [*map(row.get, sheet.columns), _wkt(geometry)]
        yield ",".join(map(_csv_field, values)) + "\r\n"


def table_lines(sheet: Sheet) -> Iterator[str]:
    """Never wrapped or squeezed to the terminal: a layer can have hundreds of columns."""
    filled = {name for row in sheet.rows for name, value in row.items() if value is not None}
    names = [name for name in sheet.columns if name in filled or not sheet.rows]
    lines = [[_cell(name) for name in (*names, free_name("geometry", names))]]
    for row, geometry in zip(sheet.rows, sheet.geometries, strict=True):
        is_point = isinstance(geometry, Point)
        shape = _wkt(geometry) if is_point or geometry is None else geometry.geom_type
        lines.append([*(_cell(row.get(name)) for name in names), _cell(shape)])
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        yield "  ".join(map(set_cell_size, line, widths)).rstrip() + "\n"


def _csv_field(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, int | float):
        return as_text(value)
    text = _CONTROL.sub("\N{REPLACEMENT CHARACTER}", as_text(value)).replace('"', '""')
    return f'"\'{text}"' if _FORMULA.match(text) else f'"{text}"'


def _cell(value: object) -> str:
    text = "" if value is None else printable(as_text(value))
    if cell_len(text) > MAX_CELL_WIDTH:
        return set_cell_size(text, MAX_CELL_WIDTH - 1) + "\N{HORIZONTAL ELLIPSIS}"
    return text


def _wkt(geometry: BaseGeometry | None) -> str | None:
    return None if geometry is None else geometry.wkt
