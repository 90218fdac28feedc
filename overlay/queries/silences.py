"""Which peers have just failed to answer, so that the next read does not wait for them again."""

import math
from collections.abc import Iterable

import trio

from ..identity import PeerId
from ..membership.messages import Ack, Probe
from ..node import Node
from .ledger import SILENCE_SECONDS

GRACE_SECONDS = 0.45  # from a challenge until just before the ledger gives up
BYSTANDER_GRACE_SECONDS = 0.75  # for a peer that had no question before its challenge
REMEMBERED_SECONDS = 5.0  # by when a peer that stays silent has lost its ground
MAX_CHALLENGED_PEERS = 64
HOLDERS_CHALLENGED = 4


class Silences:
    """A challenged peer is probed on every tick, and one answer clears it."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._silent_from: dict[PeerId, float] = {}
        self._replied_at: dict[PeerId, float] = {}
        self._acked_at: dict[PeerId, float] = {}
        node.on(Ack, self._on_ack)
        node.on_tick(self._probe_again)
        node.on_tick(self._forget_old_words)

    def __contains__(self, peer: PeerId) -> bool:
        return peer in self._silent_from and self._silent_from[peer] <= trio.current_time()

    def challenge(self, overdue: Iterable[PeerId]) -> None:
        for peer in overdue:
            self._challenge(peer, GRACE_SECONDS)
        # Peers often vanish together, and the query may need these next: they know the layers,
        # and the first that lives grants the turns at the back-end.
        for peer in self._node.backend_holders()[:HOLDERS_CHALLENGED]:
            self._challenge(peer, BYSTANDER_GRACE_SECONDS)

    def note_reply(self, peer: PeerId) -> None:
        self._replied_at[peer] = trio.current_time()
        self._clear(peer)

    def replied_at(self, peer: PeerId) -> float:
        return self._replied_at.get(peer, -math.inf)

    def acked_at(self, peer: PeerId) -> float:
        return self._acked_at.get(peer, -math.inf)

    def _clear(self, peer: PeerId) -> None:
        self._silent_from.pop(peer, None)

    def _challenge(self, peer: PeerId, grace_seconds: float) -> None:
        due = trio.current_time() + grace_seconds
        if peer in self._silent_from:
            self._silent_from[peer] = min(due, self._silent_from[peer])
        elif peer != self._node.id and len(self._silent_from) < MAX_CHALLENGED_PEERS:
            self._silent_from[peer] = due
            self._node.doubt(peer)
            self._node.send(peer, Probe(self._node.id, peer))

    def _on_ack(self, sender: PeerId, ack: Ack) -> None:
        # Unlike a heartbeat, it shows that the peer also hears this one.
        if ack.origin == self._node.id:
            self._clear(ack.target)
            if sender == ack.target:  # One that came another way says nothing about this link.
                self._acked_at[sender] = trio.current_time()

    def _forget_old_words(self) -> None:
        for times in (self._replied_at, self._acked_at):
            for peer in [
                p for p, at in times.items() if at + SILENCE_SECONDS < trio.current_time()
            ]:
                del times[peer]

    def _probe_again(self) -> None:
        for peer, since in list(self._silent_from.items()):
            if trio.current_time() >= since + REMEMBERED_SECONDS:
                self._clear(peer)
            else:
                self._node.send(peer, Probe(self._node.id, peer))
