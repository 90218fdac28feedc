"""From a path to named layers: which reader a file needs, once it is unpacked."""

import logging
from collections import Counter
from collections.abc import Generator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from ...errors import RequestError
from .csv_file import CSV_SUFFIXES, read_csv
from .decoding import is_encoding, shown
from .geojson_file import GEOJSON_SUFFIXES, read_geojson
from .options import FileOptions
from .placing import is_projected
from .shapefile import SIDECAR_SUFFIXES
from .tables import FileLayer
from .unpacking import contents_of, unzip

GDAL_SUFFIXES = (".gpkg", ".shp", ".fgb")
ZIP_SUFFIXES = (".zip", ".shz")
ARCHIVED_SUFFIXES = (
    (*GDAL_SUFFIXES, *(suffix for suffix in GEOJSON_SUFFIXES if suffix != ".json")),
    (".csv", ".tsv"),
    (".json",),
    (".txt", ".tab"),
)
"""An archive is read for the first of these groups that it has. Later ones are often notes."""
FORMATS = "GeoJSON, GeoPackage, Shapefile, FlatGeobuf or CSV"

_log = logging.getLogger(__name__)

NamedLayers = list[tuple[str, FileLayer]]


def layers_in(path: Path, options: FileOptions) -> NamedLayers:
    """A file's only layer is named after it."""
    _refuse_unknown_values(options)
    try:
        path.open("rb").close()  # The system explains a missing file or a folder best.
        if path.suffix.lower() in ZIP_SUFFIXES:
            return _layers_in_zip(path, options)
        return _layers_in_file(path, str(path), options)
    except OSError as error:
        raise RequestError(
            f"Cannot read {path} ({error.strerror or error}); give the path of a vector file, "
            "or a URL that starts with http:// or https://."
        ) from error


def _refuse_unknown_values(options: FileOptions) -> None:
    if options.encoding is not None and not is_encoding(options.encoding):
        raise RequestError(
            f"--encoding {shown(options.encoding)} is unknown; give a name such as cp1252."
        )
    if options.crs is not None:
        is_projected(options.crs)


@contextmanager
def _blaming(label: str) -> Generator[None]:
    """Readers say what is wrong and on which line; this adds the file."""
    try:
        yield
    except RequestError as error:
        raise RequestError(f"{label}: {error}") from error


def _layers_in_file(path: Path, label: str, options: FileOptions) -> NamedLayers:
    is_gzipped = path.suffix.lower() == ".gz"
    plain = Path(path.stem) if is_gzipped else path
    suffix = plain.suffix.lower()
    with _blaming(label):
        if suffix in GEOJSON_SUFFIXES:
            return [(plain.stem, read_geojson(contents_of(path), label, options))]
        if suffix in CSV_SUFFIXES:
            return [(plain.stem, read_csv(contents_of(path), label, options))]
        if suffix not in GDAL_SUFFIXES:
            raise RequestError(
                f"its name does not end as that of a {FORMATS} file; rename it, or convert it "
                "to one of them."
            )
        from .ogr_file import read_layers  # Loading GDAL would slow every start.

        if is_gzipped:
            with TemporaryDirectory() as folder:
                (folder / plain).write_bytes(contents_of(path))
                layers = read_layers(folder / plain, label, options)
        else:
            layers = read_layers(path, label, options)
    return [(name if len(layers) > 1 else plain.stem, layer) for name, layer in layers.items()]


def _layers_in_zip(path: Path, options: FileOptions) -> NamedLayers:
    readable = [suffix for group in ARCHIVED_SUFFIXES for suffix in group]
    found: list[tuple[Path, str, FileLayer]] = []
    with TemporaryDirectory() as folder:
        with _blaming(str(path)):
            members = unzip(path, Path(folder), [*readable, *SIDECAR_SUFFIXES])
            chosen = _chosen_among(members)
        for member in members:
            inner = member.relative_to(folder)
            label = str(path / inner)
            if member in chosen:
                found += [(inner, *named) for named in _layers_in_file(member, label, options)]
            elif member.suffix.lower() in readable:
                _log.warning("%s is left out; unpack it to serve it too.", label)
    if len(found) == 1:
        stem = Path(path.stem)
        return [(stem.stem if stem.suffix.lower() in readable else stem.name, found[0][2])]
    uses = Counter(name for _, name, _ in found)
    return [
        ("_".join([*inner.parent.parts, name]) if uses[name] > 1 else name, layer)
        for inner, name, layer in found
    ]


def _chosen_among(members: list[Path]) -> list[Path]:
    for group in ARCHIVED_SUFFIXES:
        if chosen := [member for member in members if member.suffix.lower() in group]:
            return chosen
    raise RequestError(f"it holds no {FORMATS} file; give an archive that does.")
