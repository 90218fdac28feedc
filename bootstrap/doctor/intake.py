"""Putting the case together: the running peer, its folder and its invite."""

import contextlib
import dataclasses
import os
import shutil
import tempfile
from collections.abc import Callable
from importlib import metadata
from pathlib import Path

from ...cache.errors import ParcelmeshError
from .. import memory
from ..client.local_peer import Whereabouts
from ..client.reported import Report, report_of
from ..meeting.invite import Invite, InviteError
from ..settings import Settings
from ..state import Membership, StateFolder, remembered_overlays
from ..storage import notebook
from .findings import Case, Finding

Tell = Callable[[Finding], None]


def take_case(settings: Settings, invite_text: str | None, tell: Tell) -> Case:
    """Blocks. What is wrong is told, and the case goes on without it."""
    case = Case(settings, report=_running_peer(settings, tell))
    if invite_text is not None:
        try:
            case = dataclasses.replace(case, invite=Invite.parse(invite_text))
        except InviteError as error:
            tell(Finding("Invite", "problem", str(error)))
    whose = "It" if case.invite else "The one in the state folder"
    try:
        if folder := _folder_of(case):
            case = _with_folder(case, folder, tell)
    except ParcelmeshError as error:
        tell(Finding("State", "problem", str(error)))
    except OSError as error:
        remedy = "run this as the user whose peer it is"
        tell(Finding("State", "problem", f"It cannot be read ({error.strerror}); {remedy}."))
    if case.invite:
        fingerprint = case.invite.fingerprint
        text = f"{whose} is for the overlay with fingerprint {fingerprint}."
        tell(Finding("Invite", "ok", text))
    elif invite_text is None:
        remedy = "give it, to have its overlay looked for"
        tell(Finding("Invite", "warning", f"There is none to go by; {remedy}."))
    if case.report and not case.report.mdns and "mdns" not in (settings.given or {}):
        case = dataclasses.replace(case, settings=dataclasses.replace(case.settings, mdns=False))
    return case


def _running_peer(settings: Settings, tell: Tell) -> Report | None:
    port = None if settings.state else settings.port or None
    try:
        gateway = Whereabouts(port, settings.state).find()
        report = report_of(gateway)
    except ParcelmeshError:
        tell(Finding("Peer", "ok", "None answers, so this is what a new one would meet."))
        return None
    tell(Finding("Peer", "ok", f"It runs at {gateway.url}, in the overlay {report.overlay!r}."))
    if report.version != (installed := metadata.version("parcelmesh")):
        running = report.version or "an older version"
        text = f"The peer runs {running}, and {installed} is installed; restart it."
        tell(Finding("Version", "warning", text))
    if report.health and (reason := report.health.reasons.get("disk")):
        tell(Finding("State", "problem", reason))
    return report


def _folder_of(case: Case) -> StateFolder | None:
    """As `join` would choose it."""
    if case.settings.state:
        return StateFolder(case.settings.state)
    if case.report:
        return StateFolder(Path(case.report.folder))
    suitable = (
        folder
        for folder, saved in remembered_overlays()
        if case.invite is None or saved.invite == str(case.invite)
    )
    return next(suitable, None)


def _with_folder(case: Case, folder: StateFolder, tell: Tell) -> Case:
    nearest = next(path for path in (folder.path, *folder.path.absolute().parents) if path.exists())
    if not case.report and not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        text = f"{folder.path} cannot be written; give --state a folder that you can write to."
        tell(Finding("State", "problem", text))
    if (overlay := memory.recall_overlay(folder)) is None:
        return case
    if case.invite not in (None, overlay.invite):
        text = (
            f"The peer in {folder.path} holds another, for the overlay {overlay.charter.name!r}; "
            "stop it, and run 'parcelmesh join' with this one."
        )
        tell(Finding("Invite", "problem" if case.report else "warning", text))
        return case
    # From a copy, because opening a notebook mends it.
    with tempfile.TemporaryDirectory(prefix="parcelmesh-") as scratch:
        for name in (Membership.file, notebook.FILE, f"{notebook.FILE}-journal"):
            with contextlib.suppress(FileNotFoundError):
                shutil.copyfile(folder.path / name, Path(scratch, name))
        settings = memory.with_recalled_options(StateFolder(Path(scratch)), case.settings)
        addresses = memory.recall_addresses(notebook.Notebook(Path(scratch), overlay.notes_label))
    settings = memory.with_recalled_paths(folder, settings)
    return Case(settings, overlay.invite, overlay, case.report, tuple(addresses))
