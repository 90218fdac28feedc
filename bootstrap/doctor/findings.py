"""What the doctor is told, and what it says."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from ...overlay.transport.interface import Address
from ..client.reported import Report
from ..meeting.invite import Invite
from ..memory import Overlay
from ..settings import Settings


class Finding(NamedTuple):
    topic: str
    verdict: Literal["ok", "warning", "problem"]
    """A problem keeps this peer from others or from data. A warning may be just as intended."""
    text: str
    """Unless all is well, with the remedy."""


@dataclass(frozen=True, slots=True)
class Case:
    """A peer that runs, one that has stopped, or one that is about to join."""

    settings: Settings
    invite: Invite | None = None
    overlay: Overlay | None = None
    """What its folder holds, unless that is of another invite."""
    report: Report | None = None
    """If it runs."""
    remembered: tuple[Address, ...] = ()
    """Where members were."""
