"""The way to the back-end: this peer's own route, or else another peer's."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

import trio

from ....cache.caching import Cache
from ....cache.errors import DeniedError, UnavailableError
from ....cache.freshness import Ageing
from ....cache.parcels.store import Store
from ....cache.source import Bundle, Source, Want
from ....cache.sources.breaker import Breaker
from ....cache.strict.mode import Steady, StrictLayers
from ...identity import PeerId
from ...node import Node
from ..asking import Asker
from ..messages import Answer, AskFeature, RouteLost
from ..packing import pack
from ..replying import Replier
from .catalogue import MAX_PEERS_TRIED, Catalogue
from .relay import Relay

T = TypeVar("T")


class Uplink:
    def __init__(
        self,
        node: Node,
        store: Store,
        backend: Source | None,
        asker: Asker,
        replier: Replier,
        nursery: trio.Nursery,
        ageing: Ageing,
    ) -> None:
        self._node = node
        self._replier = replier
        self._clock = clock = ageing.clock
        backend = backend and Steady(backend)
        self._breaker: Breaker | None = None
        if backend:
            turn = node.charter.pace.interval
            self._breaker = Breaker(
                backend, nursery, self._on_route_change, self._warn_others, turn
            )
        self.catalogue = Catalogue(node, store, self._breaker, asker, replier, ageing)
        self._relay = Relay(node, asker, self.catalogue, clock)
        # Two sets of shared fetches, or peers that relay for each other could wait in a circle.
        self._direct = Cache(store, self._breaker, nursery, clock=clock) if self._breaker else None
        self._relayed = Cache(store, self._relay, nursery, clock=clock)
        self.strict = StrictLayers(node.charter.declared, self._read_uncached, self.find)
        node.on(AskFeature, self._on_ask_feature)
        node.on(RouteLost, self._on_route_lost)

    @property
    def fetches_started(self) -> int:
        return self._relayed.fetches_started + (self._direct.fetches_started if self._direct else 0)

    @property
    def failure(self) -> str | None:
        """Why this peer's own route is down, if it has one and it is."""
        return self._breaker.failure if self._breaker else None

    async def with_last_chance(self, work: Callable[[], Awaitable[T]]) -> T:
        """Before work fails for want of the back-end, see whether that has come back."""
        began = trio.current_time()
        try:
            return await work()
        except UnavailableError:
            if self._breaker is None or not await self._breaker.has_returned(began):
                raise
        return await work()

    @property
    def has_turns_to_spare(self) -> bool:
        """Whether its own route is up, and one more fetch would leave users half the turns."""
        turns = self._node.charter.pace.concurrency // 2
        return self._direct is not None and not self.failure and self._direct.in_flight < turns

    async def fetch_ahead(self, want: Want) -> list[Bundle] | None:
        return await self._direct.fetch_ahead(want) if self._direct else None

    async def fill(self, want: Want) -> list[Bundle]:
        """From the store, and the remainder from the back-end by any route."""
        if self._direct is None:
            return await self._relayed.fill(want)
        try:
            return await self._direct.fill(want)
        except (UnavailableError, DeniedError):
            if not self._relay.holders():
                raise
        return await self._relayed.fill(want)

    async def fill_directly(self, want: Want) -> list[Bundle]:
        """For a peer that relays through this one."""
        if self._direct is None or self._breaker is None:
            raise _no_route()
        if self.strict.holds_counters(want.layer):
            return await self._breaker.read(want)
        return await self._direct.fill(want)

    async def find(self, layer: str, feature_id: str) -> Bundle:
        if self._breaker is not None:
            try:
                return await self._breaker.find(layer, feature_id)
            except (UnavailableError, DeniedError):
                if not self._relay.holders():
                    raise
        return await self._relay.find(layer, feature_id)

    async def _read_uncached(self, want: Want) -> list[Bundle]:
        if self._breaker is not None:
            try:
                return await self._breaker.read(want)
            except (UnavailableError, DeniedError):
                if not self._relay.holders():
                    raise
        return await self._relay.read(want)

    def _on_route_change(self, reachable: bool) -> None:
        self._node.set_has_backend(reachable)
        if not reachable:
            self._warn_others()

    def _warn_others(self) -> None:
        """Their routes are probably gone too, and they had better know before they are asked."""
        neighbours = self._node.chart.neighbours(self._node.id)
        for peer in dict.fromkeys([*self._relay.holders()[:MAX_PEERS_TRIED], *neighbours]):
            self._node.send(peer, RouteLost())

    def _on_route_lost(self, sender: PeerId, _: RouteLost) -> None:
        if self._breaker is not None:
            self._breaker.doubt()

    def _on_ask_feature(self, sender: PeerId, ask: AskFeature) -> None:
        asked_at = self._clock()

        async def feature() -> Answer:
            if self._breaker is None:
                raise _no_route()
            found = await self._breaker.find(ask.layer, ask.feature_id)
            return Answer(ask.id, (), [pack(found, asked_at)])

        self._replier.start(sender, ask.id, (), feature)


def _no_route() -> UnavailableError:
    return UnavailableError("A peer has no route to the back-end; try again shortly.")
