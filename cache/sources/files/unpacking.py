"""Gzip files and zip archives."""

import gzip
import zipfile
import zlib
from collections.abc import Collection
from pathlib import Path, PurePosixPath

from ...errors import RequestError

MAX_UNPACKED_BYTES = 4 * 2**30
CHUNK_BYTES = 2**24

_GZIP_MARK = b"\x1f\x8b"


def contents_of(path: Path) -> bytes:
    """Downloads gain and lose their compression without a change of name, so the bytes decide."""
    data = path.read_bytes()
    if not data.startswith(_GZIP_MARK):
        return data
    chunks: list[bytes] = []
    try:
        with gzip.open(path) as file:
            while chunk := file.read(CHUNK_BYTES):
                chunks.append(chunk)
                _refuse_too_much(file.tell())
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise RequestError(f"it is a damaged gzip file ({error}); copy it again.") from error
    return b"".join(chunks)


def unzip(path: Path, folder: Path, suffixes: Collection[str]) -> list[Path]:
    """Extract the members that have one of the suffixes, from any depth."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = [each for each in archive.infolist() if _is_wanted(each, suffixes)]
            _refuse_too_much(sum(member.file_size for member in members))
            if any(member.flag_bits & 1 for member in members):
                raise RequestError("it is locked with a password; unpack it first.")
            return sorted(Path(archive.extract(member, folder)) for member in members)
    except NotImplementedError as error:
        raise RequestError("its kind of compression is not supported; unpack it first.") from error
    except (EOFError, zlib.error, zipfile.BadZipFile) as error:
        raise RequestError(f"it is a damaged zip file ({error}); copy it again.") from error


def _is_wanted(member: zipfile.ZipInfo, suffixes: Collection[str]) -> bool:
    name = PurePosixPath(member.filename)
    is_finder_note = name.name.startswith("._")
    return name.suffix.lower() in suffixes and not member.is_dir() and not is_finder_note


def _refuse_too_much(size_bytes: int) -> None:
    if size_bytes > MAX_UNPACKED_BYTES:
        raise RequestError(
            f"it unpacks to more than {MAX_UNPACKED_BYTES:,} bytes; split it, or unpack it first."
        )
