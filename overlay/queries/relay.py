"""The back-end as a peer without a route to it sees it: through a peer that has one."""

from collections.abc import Mapping
from dataclasses import replace

from ...cache.clock import Clock
from ...cache.errors import UnavailableError
from ...cache.layers import Layer
from ...cache.source import Bundle, Want
from ..identity import PeerId
from ..node import Node
from .asking import Asker
from .messages import Answer, AskFeature, AskLayers, Failed, Layers, Role
from .packing import unpack, unpack_failure

MAX_PEERS_TRIED = 3


class Relay:
    def __init__(self, node: Node, asker: Asker, clock: Clock) -> None:
        self._node = node
        self._asker = asker
        self._clock = clock

    async def layers(self) -> Mapping[str, Layer]:
        """Any peer that has answered a query knows them, so the holder need not be there."""
        others = self._holders() + list(self._node.chart.neighbours(self._node.id))
        for peer in list(dict.fromkeys(others))[:MAX_PEERS_TRIED]:
            reply = await self._asker.call(peer, AskLayers)
            if isinstance(reply, Layers):
                return {layer.name: layer for layer in reply.layers}
        raise _no_holder()

    async def read(self, want: Want) -> list[Bundle]:
        bundles: list[Bundle] = []
        failure = None
        for holder in self._holders():
            collected = await self._asker.collect(want, Role.RELAY, {holder: want.cells})
            bundles += collected.bundles
            if not collected.missing:
                return bundles
            want = replace(want, cells=tuple(collected.missing))
            failure = collected.failure or failure
        raise failure or _no_holder()

    async def find(self, layer: str, feature_id: str) -> Bundle:
        for holder in self._holders():
            asked_at = self._clock()
            reply = await self._asker.call(holder, lambda id: AskFeature(id, layer, feature_id))
            if isinstance(reply, Answer):
                return unpack(reply.bundles[0], asked_at)
            if isinstance(reply, Failed):
                raise unpack_failure(reply)
        raise _no_holder()

    def _holders(self) -> list[PeerId]:
        others = [peer for peer in self._node.backend_holders() if peer != self._node.id]
        return others[:MAX_PEERS_TRIED]


def _no_holder() -> UnavailableError:
    return UnavailableError(
        "No peer holds this data, and the peer that shares the source cannot be reached; "
        "start that peer again."
    )
