"""The place in an answer where its next page starts. It holds all that any peer needs."""

import base64

import msgspec

from ..errors import RequestError
from ..geometry import cells
from ..source import LEAD_FEATURES

CURSOR_VERSION = 1
MAX_CURSOR_CHARACTERS = 600
BEFORE_ALL = -1


class Cursor(msgspec.Struct, frozen=True, array_like=True):
    version: int = CURSOR_VERSION
    passed: int = 0
    """How many features came before."""
    floor: int = 0
    """Where reading resumes: the start of a cell, so that the ground is not cut into crumbs."""
    position: int = BEFORE_ALL
    key: int = 0
    """With `position`, the last feature given."""
    lead: tuple[int, ...] = ()
    """The keys of the features given out of order, at the start."""
    strand: int = 0
    """Of the plan. The strands of an answer come one after another."""
    state: int = 0
    """In strict mode, the last write that the answer shows."""

    def encode(self) -> str:
        return base64.urlsafe_b64encode(msgspec.msgpack.encode(self)).decode().rstrip("=")

    @classmethod
    def decode(cls, text: str) -> "Cursor":
        try:
            packed = base64.urlsafe_b64decode(text[:MAX_CURSOR_CHARACTERS] + "==")
            cursor = msgspec.msgpack.decode(packed, type=cls)
        except (ValueError, msgspec.DecodeError):
            cursor = None
        if cursor is None or not cursor._is_sound():
            raise RequestError(
                "The cursor is not one that a peer gave out; use the next link as it is, "
                "or start again without it."
            )
        return cursor

    def _is_sound(self) -> bool:
        return (
            self.version == CURSOR_VERSION
            and 0 < self.passed < 1 << 62
            and BEFORE_ALL <= self.position < cells.END_POSITION
            and 0 <= self.floor <= max(self.position, 0)
            and self.strand >= 0
            and self.state >= 0
            and len(self.lead) <= LEAD_FEATURES
            and all(key >= 0 for key in (self.key, *self.lead))
        )
