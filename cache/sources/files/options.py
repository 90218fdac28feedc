"""What a user may say about files that do not say it themselves."""

from typing import Literal

import msgspec


class FileOptions(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """Each is needed only where a file is ambiguous, and the refusal then names its flag."""

    encoding: str | None = None
    """`--encoding`: the code page of text that is not Unicode, such as cp1252."""
    delimiter: str | None = None
    """`--delimiter`: the character between the columns of a CSV file, or `tab`."""
    decimal: Literal[".", ","] | None = None
    """`--decimal`: the decimal mark of a CSV file, which settles whether 1.234 is 1234."""
    date_order: Literal["dmy", "mdy"] | None = None
    """`--date-order`: whether 01/02/2024 in a CSV file has the day or the month first."""
    x_column: str | None = None
    """`--x-column`: the CSV column that holds the longitude or easting."""
    y_column: str | None = None
    """`--y-column`: the CSV column that holds the latitude or northing."""
    wkt_column: str | None = None
    """`--wkt-column`: the CSV column that holds the geometry as WKT."""
    text_columns: tuple[str, ...] = ()
    """`--text-column`, repeated: CSV columns kept as written, though they look like numbers."""
    crs: str | None = None
    """`--crs`: the coordinate system of files that name none, such as EPSG:3763."""
    swap_xy: bool = False
    """`--swap-xy`: the files give the latitude or northing first."""
