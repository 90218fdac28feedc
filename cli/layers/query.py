"""`query`: all the pages of an answer as one document."""

import contextlib
import os
import shutil
import sys
import tempfile
from collections import Counter
from collections.abc import Generator, Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

import msgspec

from ...bootstrap.client.caveats import Caveats, members_for
from ...bootstrap.client.local_peer import Whereabouts
from ...bootstrap.client.pages import Page, Question, read_pages
from ...cache.errors import ParcelmeshError, RequestError
from .explain import Explanation

FORMATS = ("geojson", "table", "csv", "gpkg")
SUFFIXES = {
    ".geojson": "geojson",
    ".json": "geojson",
    ".txt": "table",
    ".csv": "csv",
    ".gpkg": "gpkg",
}


def parse_where(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise RequestError(f"--where cannot read {text[:80]!r}; give NAME=VALUE.")
    return name, value


def run_query(question: Question, peer: Whereabouts, form: str | None, output: Path | None) -> None:
    form = _chosen_format(form, output)
    gateway, explanation, caveats = peer.find(), Explanation(), Caveats()

    def pages() -> Iterator[Page]:
        for page in read_pages(gateway, question):
            explanation.add(page)
            caveats.add(page)
            yield page

    try:
        if output is None:
            _write_stream(form, pages(), question, sys.stdout.buffer)
        else:
            _write_file(form, pages(), question, output)
    except BrokenPipeError:
        raise  # `head` has seen enough, and Typer leaves quietly
    except OSError as error:
        raise ParcelmeshError(
            f"Cannot write to {output or 'standard output'} ({error.strerror or error}); "
            "choose a folder that exists, has room and that you can write to."
        ) from error
    finally:
        for sentence in caveats.sentences():
            print(sentence, file=sys.stderr)
    if question.explain:
        explanation.show(question.layer, gateway)


def _chosen_format(form: str | None, output: Path | None) -> str:
    if form is None:
        form = "geojson" if output is None else SUFFIXES.get(output.suffix.lower())
    if form is None:
        raise RequestError(
            f"The name {output} shows no format; end it in {', '.join(SUFFIXES)}, or give --format."
        )
    if form not in FORMATS:
        raise RequestError(f"There is no format {form[:80]!r}; use one of: {', '.join(FORMATS)}.")
    if form == "gpkg" and output is None:
        raise RequestError("A GeoPackage needs a file; add --output FILE.gpkg.")
    return form


def _write_file(form: str, pages: Iterable[Page], question: Question, output: Path) -> None:
    with _replacing(output) as draft:
        if form == "gpkg":
            from .geopackage import refuse_if_open, write_geopackage
            from .sheet import Sheet

            refuse_if_open(output)
            write_geopackage(Sheet.of(pages, question), question.layer, draft)
        else:
            with draft.open("wb") as out:
                _write_stream(form, pages, question, out)


def _write_stream(form: str, pages: Iterable[Page], question: Question, out: BinaryIO) -> None:
    if form == "geojson":
        _write_geojson(pages, question, out)
    else:
        from .sheet import Sheet
        from .text_formats import csv_lines, table_lines

        lines = csv_lines if form == "csv" else table_lines
        out.writelines(line.encode() for line in lines(Sheet.of(pages, question)))
    out.flush()


def _write_geojson(pages: Iterable[Page], question: Question, out: BinaryIO) -> None:
    """A failure leaves the output empty or unclosed, so that it never parses as an answer."""
    origins: Counter[str] = Counter()
    distances: list[float] = []
    count, caveats = 0, Caveats()
    for number, page in enumerate(pages):
        if number == 0:
            out.write(b'{"type":"FeatureCollection","features":[')
        if page.features:
            out.write((b",\n" if count else b"\n") + b",\n".join(map(bytes, page.features)))
        count += len(page.features)
        origins.update(page.cache)
        distances += page.distances
        caveats.add(page)
    closing: dict[str, object] = {"numberReturned": count, "cache": dict(origins)}
    closing |= members_for(caveats.age, caveats.stale, caveats.missing())
    if question.near is not None:
        closing["distances"] = distances
    out.write(b"\n],%s\n" % msgspec.json.encode(closing)[1:])


@contextlib.contextmanager
def _replacing(path: Path) -> Generator[Path]:
    """A draft that takes the file's place only if the block succeeds."""
    if path.exists() and not path.is_file():
        raise RequestError(f"{path} is not a plain file; give --output the name of one.")
    path = Path(os.path.realpath(path))  # write through a link, not over it
    # A folder, as SQLite keeps its journal beside the draft.
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".parcelmesh-") as folder:
        draft = Path(folder, "draft.gpkg")  # the only writer that minds the suffix is GDAL
        yield draft
        with draft.open("r+b") as written:
            os.fsync(written.fileno())
        with contextlib.suppress(FileNotFoundError):
            shutil.copymode(path, draft)
        draft.replace(path)
