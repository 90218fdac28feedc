"""Looking for one feature in the other peers' caches. An id has no owner, so all are asked."""

from functools import partial
from itertools import islice

from ...cache.freshness import held_feature
from ...cache.parcels.store import Store
from ...cache.source import Bundle
from ...cache.timing.clock import Clock
from ...cache.timing.tasks import gather
from ..identity import PeerId
from ..invalidation.log import Log, includes
from ..node import Node
from ..wire import Message
from .asking import Asker
from .messages import Answer
from .packing import pack, unpack

MAX_PEERS_ASKED = 32


class AskHeldFeature(Message, tag="ask-held-feature"):
    id: int
    layer: str
    feature_id: str


class Canvasser:
    def __init__(self, node: Node, store: Store, asker: Asker, log: Log, clock: Clock) -> None:
        self._node = node
        self._store = store
        self._asker = asker
        self._log = log
        self._clock = clock
        node.on(AskHeldFeature, self._on_ask)

    async def copies(self, layer: str, feature_id: str) -> list[Bundle]:
        """One bundle from each peer that answers, empty if it has no copy."""
        others = (peer for peer in self._node.chart.peers if peer != self._node.id)
        peers = list(islice(others, MAX_PEERS_ASKED))
        asked_at, progress = self._clock(), self._log.progress
        question = partial(AskHeldFeature, layer=layer, feature_id=feature_id)
        replies = await gather([partial(self._asker.call, peer, question) for peer in peers])
        return [
            unpack(bundle, peer, asked_at)
            for peer, reply in zip(peers, replies, strict=True)
            if isinstance(reply, Answer) and includes(reply.progress, progress)
            for bundle in reply.bundles
        ]

    def _on_ask(self, sender: PeerId, ask: AskHeldFeature) -> None:
        held = pack(held_feature(self._store, ask.layer, ask.feature_id), self._clock())
        self._node.send(sender, Answer(ask.id, (), [held], self._log.progress))
