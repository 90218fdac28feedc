"""Talking through a third peer where two cannot reach each other. No I/O."""

import math

from .identity import PeerId
from .wire import Message

DIRECT_SECONDS = 1.0
"""A peer that was heard this recently needs no detour."""
DETOUR_SECONDS = 10.0
"""A detour that has carried nothing for so long is forgotten."""


class Via(Message, tag="via"):
    """A message for `target`, passed on once by a peer that reaches both ends."""

    origin: PeerId
    target: PeerId
    payload: bytes
    bulk: bool = False


class Detours:
    def __init__(self) -> None:
        self._heard_at: dict[PeerId, float] = {}
        self._through: dict[PeerId, tuple[PeerId, float]] = {}

    def through(self, peer: PeerId) -> PeerId | None:
        detour = self._through.get(peer)
        return detour and detour[0]

    def heard_directly(self, peer: PeerId, now: float) -> None:
        self._heard_at[peer] = now
        self._through.pop(peer, None)

    def heard_through(self, peer: PeerId, third: PeerId, now: float) -> None:
        if now - self._heard_at.get(peer, -math.inf) > DIRECT_SECONDS:
            self._through[peer] = third, now

    def lose(self, third: PeerId) -> None:
        self._through = {peer: way for peer, way in self._through.items() if way[0] != third}

    def tick(self, now: float) -> list[PeerId]:
        """The peers whose direct link is worth trying again."""
        self._heard_at = {p: at for p, at in self._heard_at.items() if now - at <= DIRECT_SECONDS}
        self._through = {
            p: way for p, way in self._through.items() if now - way[1] < DETOUR_SECONDS
        }
        return list(self._through)
