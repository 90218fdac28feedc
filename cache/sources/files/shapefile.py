"""What GDAL lets pass in a Shapefile: missing parts, and text in an unknown code page."""

import codecs
import re
import struct
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ...errors import RequestError
from .decoding import is_encoding, undecodable

SIDECAR_SUFFIXES = (".shx", ".dbf", ".prj", ".cpg")
MAX_TEXT_BYTES = 254
AS_BYTES = "ISO-8859-1"
"""Text that GDAL reads as this encodes back to the bytes in the file."""

_SHAPES_HEADER = struct.Struct(">24xI72x")  # The length in 16-bit words.
_TABLE_HEADER = struct.Struct("<4xIHH17xB2x")  # Rows, header bytes, row bytes, language.
_INDEX_ROW = struct.Struct(">II")  # A record's offset and length, in words.
_RECORD_HEADER_BYTES = 8
_SHAPE_TYPE, _PART_COUNT = slice(0, 4), slice(36, 40)
_NO_LANGUAGE, _ANSI_LANGUAGE = 0, 87

Columns = dict[str, list[Any]]


def refuse_partial(path: Path) -> None:
    """GDAL would serve what is left of one, without attributes or without some geometry."""
    _length_of(path)
    index, table = _required(path, ".shx", "index"), _required(path, ".dbf", "attributes")
    shapes = (_length_of(index) - _SHAPES_HEADER.size) // _INDEX_ROW.size
    rows, header_bytes, row_bytes, _ = _header_of(table, _TABLE_HEADER)
    _refuse_shorter(table, header_bytes + rows * row_bytes)
    if rows != shapes:
        raise RequestError(
            f"it has {shapes} shapes, and {table.name} has {rows} rows; export them again together."
        )


def refuse_lost_shapes(path: Path, rows: Iterable[int]) -> None:
    """GDAL gave these rows no geometry, as it does for damaged ones too."""
    index = _required(path, ".shx", "index").read_bytes()
    with path.open("rb") as file:
        for row in rows:
            offset, words = _INDEX_ROW.unpack_from(
                index, _SHAPES_HEADER.size + row * _INDEX_ROW.size
            )
            file.seek(2 * offset + _RECORD_HEADER_BYTES)
            record = file.read(min(2 * words, _PART_COUNT.stop))
            if any(record[_SHAPE_TYPE]) and record[_PART_COUNT] != bytes(4):
                raise RequestError(f"the shape of feature {row} is damaged; export it again.")


def names_language(path: Path) -> bool:
    """Whether only the table's header names the code page, in numbers that GDAL knows."""
    return _stated(path) is None and _language_of(path) not in (_NO_LANGUAGE, _ANSI_LANGUAGE)


def decoded(path: Path, columns: Columns, code_page: str | None) -> Columns:
    """Decode names and text that were read `AS_BYTES`, in the first encoding that fits them all.

    Text is hardly ever valid UTF-8 by accident, so that comes before all but a .cpg file.
    """
    stated = _stated(path)
    is_ansi = stated is None and _language_of(path) == _ANSI_LANGUAGE
    *first, last = filter(None, [stated, "utf-8", code_page or ("cp1252" if is_ansi else None)])
    for encoding in first:
        try:
            return _decoded_as(encoding, columns)
        except RequestError:
            continue
    return _decoded_as(last, columns)


def _decoded_as(encoding: str, columns: Columns) -> Columns:
    def decode(value: Any, row: int) -> Any:
        if not isinstance(value, str) or value.isascii():
            return value
        data = value.encode(AS_BYTES)
        try:
            # Writers cut a long text at the limit, even within a character.
            return codecs.getincrementaldecoder(encoding)().decode(data, len(data) < MAX_TEXT_BYTES)
        except UnicodeDecodeError as error:
            raise undecodable(f"row {row}" if row else "a column name", error, encoding) from error

    return {
        decode(name, 0): [decode(value, row) for row, value in enumerate(values, 1)]
        for name, values in columns.items()
    }


def _stated(path: Path) -> str | None:
    """The encoding in the .cpg file: `UTF-8`, `1252`, `ANSI 1252`, `88591` and the like."""
    sidecar = _beside(path, ".cpg")
    name = sidecar.read_text("utf-8-sig", "replace").strip() if sidecar else ""
    if iso := re.fullmatch(r"(?:ISO.?)?8859.?(\d+)", name, re.IGNORECASE):
        name = f"iso8859-{iso[1]}"
    elif numbered := re.fullmatch(r"(?:ANSI |OEM )?(\d+)", name, re.IGNORECASE):
        name = f"cp{numbered[1]}"
    return name if is_encoding(name) else None


def _language_of(path: Path) -> int:
    return _header_of(_required(path, ".dbf", "attributes"), _TABLE_HEADER)[-1]


def _beside(path: Path, suffix: str) -> Path | None:
    return next(filter(Path.exists, map(path.with_suffix, (suffix, suffix.upper()))), None)


def _required(path: Path, suffix: str, role: str) -> Path:
    if found := _beside(path, suffix):
        return found
    raise RequestError(f"it lacks its {role}; put its {suffix} file beside it.")


def _length_of(path: Path) -> int:
    (words,) = _header_of(path, _SHAPES_HEADER)
    _refuse_shorter(path, 2 * words)
    return 2 * words


def _header_of(path: Path, layout: struct.Struct) -> tuple[int, ...]:
    _refuse_shorter(path, layout.size)
    with path.open("rb") as file:
        return layout.unpack(file.read(layout.size))


def _refuse_shorter(path: Path, size_bytes: int) -> None:
    if path.stat().st_size < size_bytes:
        raise RequestError(f"its {path.suffix} file is cut short; copy it again.")
