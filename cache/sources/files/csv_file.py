"""CSV files with coordinate or WKT columns, as people and spreadsheets save them."""

import logging
import re
from array import array
from collections.abc import Sequence
from itertools import count
from typing import Any

import numpy as np
import shapely

from ...errors import RequestError
from ...features import Objects, objects
from ...schema import Schema
from . import csv_header, csv_values
from .csv_header import Header
from .csv_values import NULLS, Column
from .decoding import decode, shown
from .options import FileOptions
from .placing import in_wgs84, is_projected
from .tables import FileLayer, layer_of_columns

CSV_SUFFIXES = (".csv", ".tsv", ".tab", ".txt")

_END_OF_FILE_MARKS = "\x1a\0"
_WKT_START = re.compile(r"(MULTI)?(POINT|LINESTRING|POLYGON)|GEOMETRYCOLLECTION", re.IGNORECASE)
_log = logging.getLogger(__name__)


def read_csv(data: bytes, label: str, options: FileOptions) -> FileLayer:
    text = decode(data, options.encoding).rstrip(_END_OF_FILE_MARKS)
    header = csv_header.find_header(text, options)
    columns = _columns_under(header, text)
    del data, text
    lines = columns[0].lines
    place = _place_columns(columns, header.line, options)
    as_text = {csv_header.index_of(header.names, name) for name in options.text_columns}
    is_grid = bool(options.crs and is_projected(options.crs))
    # Degrees never reach a thousand, so 41.150 means one thing only.
    degrees = place[:2] if len(place) > 1 and not is_grid else []
    marks = [
        ""
        if at in as_text
        else (csv_values.marks_in if at in degrees else csv_values.marks_of)(each)
        for at, each in enumerate(columns)
    ]
    marks = _settled(marks, columns, place, header.delimiter, options.decimal)
    geometries = in_wgs84(
        _shapes(columns[place[0]])
        if len(place) == 1
        else _points([(columns[at], marks[at] if is_grid else "") for at in place]),
        None,
        options,
        lambda row: f"line {lines[row]}",
        implies_degrees=csv_header.says_degrees(columns[place[0]].name),
        allows_strays=False,
    )
    notes = [f"what stands above line {header.line} is taken as a title."] * header.has_title
    if len(unplaced := np.flatnonzero(shapely.is_missing(geometries))):
        notes.append(
            f"{len(unplaced)} of {len(lines)} rows, from line {lines[unplaced[0]]}, have no "
            "coordinates, and are served without geometry."
        )
    properties: dict[str, list[Any]] = {}
    for at, column in enumerate(columns):
        if at in as_text:
            properties[column.name] = csv_values.texts_of(column)
        elif at not in place and (header.names[at] or any(column.cells)):
            values = _typed(column, marks[at], options)
            if values is None and (row := csv_values.word_among_numbers(column)) is not None:
                notes.append(f"{column.at(row)}, so that whole column is text.")
            properties[column.name] = values or csv_values.texts_of(column)
        column.cells.clear()  # The text of a large file outweighs its features.
    for note in notes:
        _log.warning("%s: %s", label, note)
    return layer_of_columns(_ids(properties, len(lines)), geometries, properties, Schema({}))


def _columns_under(header: Header, text: str) -> list[Column]:
    lines = array("q")
    width = len(header.names)
    cells: list[str] = []
    for line, row in csv_header.rows_of(text, header.delimiter):
        # Files that were joined end to end repeat their header, and its byte-order mark.
        if line <= header.line or (row[-1] == header.names[-1] and _repeats(row, header)):
            continue
        if len(row) != width:
            row = _fitted(row, line, header)
        lines.append(line)
        cells += row
    names = _distinct(header.names)
    return [Column(name, cells[index::width], lines) for index, name in enumerate(names)]


def _repeats(row: list[str], header: Header) -> bool:
    return [row[0].lstrip("\ufeff").strip('"'), *row[1:]] == header.names


def _fitted(row: list[str], line: int, header: Header) -> list[str]:
    """Only empty cells may be added or dropped, at the end: others would shift the columns."""
    width = len(header.names)
    if any(row[width:]) or any(header.names[len(row) :]):
        raise RequestError(
            f"line {line}, {shown(header.delimiter.join(row))}, has {len(row)} "
            f"cell{'s' * (len(row) > 1)} where the header has {width}; complete or remove the "
            f"line, and put quotes round any value that holds {shown(header.delimiter)}."
        )
    return (row + [""] * width)[:width]


def _distinct(names: Sequence[str]) -> list[str]:
    """A column without a name is called by its position, and a second `a` is `a_2`."""
    distinct: dict[str, None] = {}
    for position, written in enumerate(names, 1):
        name = base = " ".join(written.split()) or f"column_{position}"
        suffixes = count(2)
        while name in distinct or (name != base and name in names):
            name = f"{base}_{next(suffixes)}"
        distinct[name] = None
    return list(distinct)


def _place_columns(columns: Sequence[Column], line: int, options: FileOptions) -> list[int]:
    """The index of the WKT column, or those of x, y and perhaps z."""
    names = [column.name for column in columns]
    wkts = csv_header.wkt_columns(names, options)
    xs, ys = csv_header.axis_columns(names, options)
    has_axes = bool(xs and ys)
    if has_axes or len(wkts) > 1:  # `shape` may well hold "round".
        wkts = [at for at in wkts if any(map(_WKT_START.match, columns[at].cells))] or (
            [] if has_axes else wkts
        )
    if len(wkts) == 1 and not has_axes:
        return wkts
    if not wkts and len(xs) == len(ys) == 1 and xs != ys:
        heights = csv_header.height_columns(names)
        is_numeric = len(heights) == 1 and csv_values.marks_of(columns[heights[0]])
        return xs + ys + (heights if is_numeric else [])
    candidates = [names[at] for at in sorted({*wkts, *xs, *ys})]
    raise RequestError(
        f"line {line} offers {csv_header.listed(candidates)} for the place; choose two with "
        "--x-column and --y-column, or one with --wkt-column."
    )


def _settled(
    marks: list[str],
    columns: Sequence[Column],
    place: Sequence[int],
    delimiter: str,
    decimal: str | None,
) -> list[str]:
    """Narrow the decimal marks that each column allows. One that allows both follows the rest."""
    certain = {each for each in marks if len(each) == 1}
    if delimiter == "," and decimal != "," and all(marks[at] != "," for at in place):
        # Points are the rule between commas, and beside them "1,2" is a list.
        numeric = (column for column, each in zip(columns, marks, strict=True) if len(each) > 1)
        if "." in certain or any(csv_values.marks_in(column) == "." for column in numeric):
            return ["." if "." in each else "" for each in marks]
    usual = decimal or (certain.pop() if len(certain) == 1 else ".,")
    return [usual if len(each) > 1 else each for each in marks]


def _typed(column: Column, marks: str, options: FileOptions) -> list[Any] | None:
    if marks:
        return csv_values.numbers_of(column, marks)
    return csv_values.booleans_of(column) or csv_values.dates_of(column, options.date_order)


def _points(axes: Sequence[tuple[Column, str]]) -> Objects:
    vertices = np.column_stack([csv_values.coordinates_of(*axis) for axis in axes])
    given = ~np.isnan(vertices)
    for row in np.flatnonzero(given.any(axis=1) & ~given[:, :2].all(axis=1))[:1].tolist():
        lacking, _ = axes[int(given[row].argmin())]
        raise RequestError(
            f"{lacking.at(row)}, beside another coordinate; give all of them or none."
        )
    points = np.full(len(vertices), None, dtype=object)
    whole = given.all(axis=1)
    flat = given[:, 0] & ~whole
    points[whole] = shapely.points(vertices[whole])
    points[flat] = shapely.points(vertices[flat, :2])
    return points


def _shapes(column: Column) -> Objects:
    texts = objects([None if cell in NULLS else cell for cell in column.cells])
    with np.errstate(all="ignore"):
        try:
            shapes = shapely.from_wkt(texts, on_invalid="fix")
        except NotImplementedError as error:
            raise RequestError(
                f"{shown(column.name)} holds curves, which GeoJSON lacks; make them lines, as "
                "`ogr2ogr -nlt CONVERT_TO_LINEAR` does."
            ) from error
    for row in np.flatnonzero(shapely.is_missing(shapes) & texts.astype(bool))[:1].tolist():
        raise RequestError(
            f"{column.at(row)}, which is not WKT; write it as in POINT (-8.6 41.1), or name "
            "another column with --wkt-column."
        )
    return shapes


def _ids(properties: dict[str, list[Any]], rows: int) -> Sequence[object]:
    """The column `id` where it tells all rows apart, or else the row, from 1."""
    index = csv_header.index_of(list(properties), "id")
    if index is not None:
        ids = list(properties.values())[index]
        if set(map(type, ids)) <= {int, str} and len(set(ids)) == rows:
            return ids
    return range(1, rows + 1)
