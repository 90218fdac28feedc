"""What a peer takes from its state folder, and what it puts there."""

import contextlib
import dataclasses
import secrets
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, cast

import msgspec
import trio

from ..cache.sources.files.options import FileOptions
from ..cache.timing.beats import sleep_to_beat
from ..overlay.charter import Charter
from ..overlay.identity import Identity
from ..overlay.transport.interface import Address
from .claims import claim_folder
from .meeting.invite import Invite, InviteError
from .settings import Options, Settings, settings_from
from .state import (
    Key,
    Membership,
    Record,
    StateError,
    StateFolder,
    Token,
    default_folders,
    remembered_overlays,
)
from .storage.notebook import Note, Notebook

SEED_BYTES = 32
TOKEN_BYTES = 24
MAX_REMEMBERED_ADDRESSES = 32
REMEMBER_EVERY_SECONDS = 1.0
PATH_OPTIONS = ("state", "credentials", "ca")  # the last two are kept with the overlay


class _Options(Note, frozen=True):
    key = "options"
    given: dict[str, Any]


class _Contacts(Note, frozen=True):
    key = "peers"
    addresses: tuple[tuple[str, int], ...]


@dataclasses.dataclass(frozen=True, slots=True)
class Overlay:
    """A peer's ties to one overlay."""

    invite: Invite
    charter: Charter
    source: str | None = dataclasses.field(repr=False)
    """The file or URL that this peer was started with; `None` for one that joined."""
    files: FileOptions = dataclasses.field(default_factory=FileOptions)
    notes: str | None = None
    """The fingerprint of a replaced invite, under which this peer began its notes."""

    @property
    def notes_label(self) -> str:
        return self.notes or self.invite.fingerprint


def claim_state(
    path: Path | None, suits: Callable[[Membership], bool]
) -> AbstractContextManager[StateFolder]:
    """Hold the folder at `path`; with none, a free default folder, one that suits if possible."""
    if path is not None:
        refusal = f"Another peer is using {path}; stop it, or give --state another folder."
        return claim_folder([StateFolder(path)], refusal=refusal)
    suitable = [folder for folder, saved in remembered_overlays() if suits(saved)]
    refusal = "Every default state folder is in use; give this peer its own with --state."
    return claim_folder([*suitable, *default_folders()], refusal=refusal)


def identity_in(folder: StateFolder) -> Identity:
    if (key := folder.read(Key)) is None:
        key = Key(secrets.token_bytes(SEED_BYTES))
        folder.write(key)
    if len(key.seed) != SEED_BYTES:
        raise folder.damaged(Key)
    return Identity.from_seed(key.seed)


def token_in(folder: StateFolder) -> str:
    """It lasts over restarts, so that a webhook can keep it."""
    with contextlib.suppress(StateError):  # a damaged one must not keep the peer from starting
        if (saved := folder.read(Token)) and saved.token:
            return saved.token
    token = secrets.token_hex(TOKEN_BYTES)
    folder.write(Token(token))
    return token


def recall_overlay(folder: StateFolder) -> Overlay | None:
    if (saved := folder.read(Membership)) is None:
        return None
    try:
        invite, charter = Invite.parse(saved.invite), msgspec.convert(saved.charter, Charter)
    except (InviteError, msgspec.ValidationError) as error:
        raise folder.damaged(Membership) from error
    return Overlay(invite, charter, saved.source, saved.files, saved.notes)


def remember_overlay(
    folder: StateFolder, overlay: Overlay, settings: Settings, nursery: trio.Nursery
) -> None:
    charter = msgspec.to_builtins(overlay.charter)
    credentials, ca = (path and str(path) for path in (settings.credentials, settings.authority))
    record = Membership(
        str(overlay.invite), charter, overlay.source, overlay.files, credentials, ca, overlay.notes
    )
    if (saved := folder.read(Membership)) and saved.invite == record.invite:
        write_when_possible(folder, record, nursery)
    else:
        folder.write(record)


def with_recalled_paths(folder: StateFolder, settings: Settings) -> Settings:
    """A returning peer reads the same credentials and certificates, as long as they exist."""
    if (saved := folder.read(Membership)) is None:
        return settings
    credentials, authority = (
        Path(name) if name and Path(name).exists() else None
        for name in (saved.credentials, saved.ca)
    )
    return dataclasses.replace(
        settings,
        credentials=settings.credentials or credentials,
        authority=settings.authority or authority,
    )


def remember_options(notebook: Notebook, settings: Settings) -> None:
    given, passing = settings.given or {}, {*PATH_OPTIONS, *settings.configured}
    notebook.put(_Options({name: given[name] for name in given if name not in passing}))


def with_recalled_options(folder: StateFolder, settings: Settings) -> Settings:
    """Those of the last run, except where this run has been given its own."""
    if settings.given is None or (overlay := recall_overlay(folder)) is None:
        return settings
    saved = Notebook(folder.path, overlay.notes_label).read(_Options) or _Options({})
    known = {name: saved.given[name] for name in saved.given if name in Options.__annotations__}
    recalled = settings_from(cast(Options, known | dict(settings.given)))
    return dataclasses.replace(recalled, configured=settings.configured)


def recall_addresses(notebook: Notebook) -> list[Address]:
    contacts = notebook.read(_Contacts)
    return [Address(*pair) for pair in contacts.addresses] if contacts else []


async def keep_addresses(notebook: Notebook, current: Callable[[], Iterable[Address]]) -> None:
    """Earlier addresses stay while there is room: the last to leave must find the others again."""
    while True:
        latest = tuple(dict.fromkeys([*current(), *recall_addresses(notebook)]))
        notebook.put(_Contacts(latest[:MAX_REMEMBERED_ADDRESSES]))
        await sleep_to_beat(REMEMBER_EVERY_SECONDS)


def write_when_possible(folder: StateFolder, record: Record, nursery: trio.Nursery) -> None:
    """A full disk must not keep a peer from starting. The notebook warns of it."""

    async def keep_trying() -> None:
        while True:
            await trio.sleep(REMEMBER_EVERY_SECONDS)
            with contextlib.suppress(StateError):
                return await trio.to_thread.run_sync(folder.write, record)

    try:
        folder.write(record)
    except StateError:
        nursery.start_soon(keep_trying)
