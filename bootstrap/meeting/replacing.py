"""Carrying an overlay on under a new invite, which only people may pass round.

Whoever has the old invite can pose as any number of members, so nothing of the new one crosses the
old overlay. Each peer changes over by one atomic write of `overlay.json`; no other file changes.
"""

import dataclasses
from pathlib import Path

import msgspec

from ...overlay.charter import Charter
from .. import memory
from ..claims import claim_folder
from ..client.local_peer import folder_with_invite
from ..memory import Overlay
from ..state import Membership
from .invite import Invite

LINEAGE_BYTES = 16


def replace_invite(state: Path | None) -> Invite:
    folder, _ = folder_with_invite(state)
    refusal = f"The peer in {folder.path} is running; stop it first, then replace the invite."
    with claim_folder([folder], refusal=refusal):
        saved, former = folder.read(Membership), memory.recall_overlay(folder)
        if saved is None or former is None:
            raise folder.damaged(Membership)
        invite, charter = Invite.generate(), saved.charter | {"lineage": _lineage_of(former)}
        folder.write(
            msgspec.structs.replace(
                saved, invite=str(invite), charter=charter, notes=former.notes_label
            )
        )
    return invite


def carried_on(former: Overlay | None, invite: Invite, charter: Charter) -> Overlay | None:
    """A joiner's former ties under the new invite, if that replaces the former's."""
    if former is None or charter.lineage != _lineage_of(former):
        return None
    # A member has no URL for a file, or for a server on another machine's loopback.
    url, former_url = charter.source_url, former.charter.source_url
    if url and former_url and url != former_url:
        return None
    charter = msgspec.structs.replace(charter, source_url=url or former_url)
    return dataclasses.replace(former, invite=invite, charter=charter, notes=former.notes_label)


def _lineage_of(overlay: Overlay) -> str:
    """Not the public fingerprint, with which a stranger's overlay could inherit a cache."""
    return overlay.charter.lineage or overlay.invite.derive("lineage", LINEAGE_BYTES).hex()
