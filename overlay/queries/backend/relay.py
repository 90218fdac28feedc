"""The back-end as a peer without a route to it sees it: through a peer that has one."""

from dataclasses import replace

from ....cache.errors import UnavailableError
from ....cache.source import USUAL_TERMS, Bundle, Freshness, Want
from ....cache.timing.clock import Clock
from ...identity import PeerId
from ...node import Node
from ..asking import Asker
from ..messages import Answer, AskFeature, Failed
from ..packing import unpack, unpack_failure
from .catalogue import MAX_PEERS_TRIED, Catalogue, no_holder


class Relay:
    def __init__(self, node: Node, asker: Asker, catalogue: Catalogue, clock: Clock) -> None:
        self._node = node
        self._asker = asker
        self._clock = clock
        self.layers = catalogue.layers
        self.schema = catalogue.schema

    async def read(self, want: Want) -> list[Bundle]:
        bundles: list[Bundle] = []
        failure = None
        tried: set[PeerId] = set()
        # Holders are looked up anew each time, since they lose their routes together.
        while len(tried) < MAX_PEERS_TRIED and (
            left := [p for p in self.holders() if p not in tried]
        ):
            holder = left[0]
            tried.add(holder)
            collected = await self._asker.collect_through(holder, want)
            bundles += collected.bundles
            if not collected.missing:
                return bundles
            want = replace(want, cells=tuple(collected.missing))
            failure = collected.failure or failure
        raise failure or no_holder()

    async def find(self, layer: str, feature_id: str, terms: Freshness = USUAL_TERMS) -> Bundle:
        failure = None
        for holder in self.holders()[:MAX_PEERS_TRIED]:
            asked_at = self._clock()
            reply = await self._asker.call(holder, lambda id: AskFeature(id, layer, feature_id))
            if isinstance(reply, Answer) and reply.bundles:
                return unpack(reply.bundles[0], holder, asked_at)
            if isinstance(reply, Failed):
                failure = unpack_failure(reply)
                if reply.status != UnavailableError.status:  # Else another may have a route.
                    break
        raise failure or no_holder()

    def holders(self) -> list[PeerId]:
        """The other peers that have a route to the back-end."""
        return [peer for peer in self._node.backend_holders() if peer != self._node.id]
