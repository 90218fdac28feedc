"""Exchanging summaries with the neighbours, on heartbeats."""

import random
from collections.abc import Sequence

from ....cache.parcels.store import Store
from ....cache.source import Parcel
from ....cache.timing.clock import Clock
from ...identity import PeerId
from ...node import Node
from ...topologies.interface import Chart
from ..messages import Rewind
from .holdings import Holdings
from .summaries import Listener, Summariser

TOPIC = "holds"


class Neighbourhood:
    def __init__(
        self,
        node: Node,
        store: Store,
        holdings: Holdings,
        clock: Clock,
        rng: random.Random,
        *,
        periodic: bool,
    ) -> None:
        self.bytes_sent = 0
        self._node = node
        self._clock = clock
        self._listener = Listener(holdings)
        # A restarted peer's journal must not be taken for its last one.
        self._summariser = Summariser(
            store.parcels, store.parcels_at, rng.getrandbits(31), periodic=periodic
        )
        store.watch(self._note_change)
        store.watch_drops(lambda layer, parcel: self._note_change(layer, [parcel]))
        node.ride_heartbeats(TOPIC, self._say, self._hear)
        node.on(Rewind, self._summariser.rewind)
        node.on_chart(self._follow_chart)

    def _note_change(self, layer: str, parcels: Sequence[Parcel]) -> None:
        for parcel in parcels:
            self._summariser.changed(layer, parcel.cell)

    def _say(self, peer: PeerId) -> bytes | None:
        if not self._is_neighbour(peer):
            return None
        payload = self._summariser.say(peer, self._clock())
        self.bytes_sent += len(payload or b"")
        return payload

    def _hear(self, peer: PeerId, payload: bytes) -> None:
        if self._is_neighbour(peer) and (gap := self._listener.hear(peer, payload, self._clock())):
            self._node.send(peer, gap)

    def _is_neighbour(self, peer: PeerId) -> bool:
        return peer in self._node.chart.neighbours(self._node.id)

    def _follow_chart(self, before: Chart, after: Chart) -> None:
        for peer in before.neighbours(self._node.id):
            if peer not in after.neighbours(self._node.id):
                self._summariser.part_from(peer)
                self._listener.part_from(peer)
