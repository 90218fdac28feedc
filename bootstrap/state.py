"""The state folder: what a peer remembers between runs.

`invite` and `status` read it too, so this file imports nothing that is slow to load.
"""

import os
import tempfile
from pathlib import Path
from typing import Any, ClassVar, TypeVar

import msgspec
import platformdirs

from ..cache.errors import ParcelmeshError
from ..cache.sources.files.options import FileOptions
from ..cache.texts import decoded

FORMAT_VERSION = 1
MAX_DEFAULT_FOLDERS = 64
HOME_VARIABLE = "PARCELMESH_HOME"


class StateError(ParcelmeshError):
    """A state folder cannot be used."""


def newer_format(path: Path, found: int, known: int) -> StateError:
    return StateError(
        f"{path} has format {found}, and this parcelmesh reads {known}; "
        "upgrade parcelmesh, or give --state another folder."
    )


class Record(msgspec.Struct, frozen=True, kw_only=True):
    file: ClassVar[str]
    version: int = FORMAT_VERSION


class Key(Record, frozen=True):
    file = "identity.json"
    seed: bytes


class Token(Record, frozen=True):
    """Whoever can read this may change the peer's state through its gateway."""

    file = "token.json"
    token: str


class Membership(Record, frozen=True):
    file = "overlay.json"
    invite: str
    charter: dict[str, Any]
    source: str | None
    """The file or URL that this peer was started with, credentials included."""
    files: FileOptions = msgspec.field(default_factory=FileOptions)
    credentials: str | None = None
    ca: str | None = None
    """These two are paths."""
    notes: str | None = None
    """The fingerprint that `peer.sqlite` goes by, if that of an invite since replaced."""


class Running(Record, frozen=True):
    """A crash leaves this behind, so a reader checks that `id` is who answers there."""

    file = "gateway.json"
    id: str
    host: str
    port: int


_Record = TypeVar("_Record", bound=Record)


class StateFolder:
    def __init__(self, path: Path) -> None:
        self.path = path

    def read(self, kind: type[_Record]) -> _Record | None:
        path = self.path / kind.file
        try:
            data = decoded(path.read_bytes()).strip()
            version = msgspec.json.decode(data, type=Record).version
            if version != FORMAT_VERSION:
                raise newer_format(path, version, FORMAT_VERSION)
            return msgspec.json.decode(data, type=kind)
        except FileNotFoundError:
            return None
        except OSError as error:
            raise self.unusable(error) from error
        except (ValueError, RecursionError) as error:
            raise self.damaged(kind) from error

    def write(self, record: Record) -> None:
        """A crash leaves the old file or the new one, and only the owner can read either."""
        try:
            descriptor, draft = tempfile.mkstemp(dir=self.path, prefix=f".{record.file}.")
            try:
                with os.fdopen(descriptor, "wb") as file:
                    file.write(msgspec.json.encode(record))
                    file.flush()
                    os.fsync(descriptor)
                Path(draft).replace(self.path / record.file)
            finally:
                Path(draft).unlink(missing_ok=True)
        except OSError as error:
            raise self.unusable(error) from error

    def remove(self, kind: type[Record]) -> None:
        (self.path / kind.file).unlink(missing_ok=True)

    def damaged(self, kind: type[Record]) -> StateError:
        return StateError(
            f"{self.path / kind.file} is damaged; delete it, or give --state another folder."
        )

    def unusable(self, error: OSError) -> StateError:
        return StateError(
            f"The state folder {self.path} cannot be used ({error.strerror}); "
            "give --state a folder that you can write to."
        )


def default_folders() -> list[StateFolder]:
    """Where this user's peers live unless told otherwise. Most of them do not exist."""
    home = os.environ.get(HOME_VARIABLE) or platformdirs.user_state_dir("parcelmesh", False)
    return [StateFolder(Path(home, f"peer-{n + 1}")) for n in range(MAX_DEFAULT_FOLDERS)]


def remembered_overlays() -> list[tuple[StateFolder, Membership]]:
    """The default folders that hold an overlay, the one last started first."""
    found = [(f, saved) for f in default_folders() if (saved := f.read(Membership))]
    return sorted(found, key=lambda pair: -(pair[0].path / Membership.file).stat().st_mtime_ns)
