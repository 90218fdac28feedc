"""Telling whether a shared file is still the one whose features were stored."""

import contextlib
from pathlib import Path

from .database import checksum

SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")


def stamp_of(path: Path) -> str:
    """Take it before reading the file, so that an edit in between counts as a change."""
    parts = [path]
    if path.suffix.lower() == ".shp":
        parts += [path.with_suffix(s) for part in SHAPEFILE_PARTS for s in (part, part.upper())]
    facts: list[tuple[int, int]] = []
    # A GeoPackage that is open in an editor has its latest changes beside it.
    for part in [*parts, Path(f"{path}-wal")]:
        with contextlib.suppress(OSError, ValueError):
            if (status := part.stat()).st_size:
                facts.append((status.st_size, status.st_mtime_ns))
    return f"{checksum(repr(facts).encode()):x}"
