"""The read path: own cache, owners, helpers, back-end. The whole overlay as one source."""

import random
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import msgspec
import trio

from ...cache import cells
from ...cache.cells import Cell
from ...cache.clock import Clock, elapsed_time
from ...cache.crowds import Crowded
from ...cache.freshness import Ageing
from ...cache.layers import Layer
from ...cache.parcel_index import as_one, remainder_after
from ...cache.schema import Schema
from ...cache.source import USUAL_TERMS, Bundle, Freshness, Source, Want
from ...cache.store import Store
from ...cache.tasks import gather, gather_lists
from ..identity import PeerId
from ..invalidation.log import Progress
from ..invalidation.spreading import Invalidator
from ..node import Node
from .asking import Asker, Collected
from .canvassing import Canvasser
from .large import LargeFeatures
from .messages import Answer, Ask, Role
from .neighbourhood import Neighbourhood
from .packing import check_cells, pack, want_of
from .registering import Registrar
from .replying import Replier
from .routing import Router, by_owner, hop_towards, owner_of
from .spares import Spares
from .uplink import Uplink

HELPER_ROUNDS = 2
MAX_PEERS_CANVASSED = 32


@dataclass(frozen=True, slots=True)
class SharingStats:
    reads: int
    served_for_peers: int
    served_as_owner: int
    """Requests for this peer's ground, its own user's included."""
    routed: int
    """Other peers' queries of which this one was the first owner."""
    route_hops: int
    """The hops that those took to get here, in all."""
    repeats_dropped: int
    recoveries: int
    """Reads in which some part went unanswered and was asked for again."""
    backend_fetches: int
    helpers_asked: int
    """Because the signature tree named them."""
    known_holdings: int
    summary_bytes_sent: int
    large_features_reused: int
    """Left out of replies to this peer, which had them."""
    large_bytes_saved: int


class SharedCache:
    def __init__(
        self,
        node: Node,
        store: Store,
        backend: Source | None,
        nursery: trio.Nursery,
        *,
        max_age: float,
        layer_ages: Mapping[str, float] | None = None,
        local_copies: bool = True,
        periodic_summaries: bool = False,
        helpers: bool = True,
        collaborative_replacement: bool = True,
        greedy: bool = False,
        clock: Clock = elapsed_time,
        rng: random.Random | None = None,
    ) -> None:
        """A peer with no `backend` reaches it through the peers that have one.

        A `greedy` one sends its queries to their first owner through neighbours alone.
        """
        self._node = node
        self._store = store
        self._local_copies = local_copies
        self._greedy = greedy
        self._clock = clock
        declared = node.charter.declared.items()
        by_layer = {name: each.max_age for name, each in declared if each.max_age is not None}
        self._ageing = Ageing(clock, max_age, {**by_layer, **(layer_ages or {})})
        self._ageing.govern(store)
        self.invalidator = Invalidator(node, store, nursery, clock)
        rng = rng or random.Random()
        self._large = LargeFeatures(store)
        self._asker = Asker(node, self.invalidator.log, self._large, clock, rng)
        self._replier = Replier(node, nursery)
        self._router = Router(node.id)
        self._holdings = Registrar(node, store, self._asker, nursery, clock).holdings
        self._neighbourhood = Neighbourhood(
            node, store, self._holdings, clock, rng, periodic=periodic_summaries
        )
        self._helper_rounds = HELPER_ROUNDS if helpers else 0
        self._spares = Spares(
            node.id, self._holdings, lambda cell: owner_of(node.chart, cell), store.merge_seconds
        )
        if collaborative_replacement:
            store.is_spare = self._spares.is_spare
        self.uplink = Uplink(
            node, store, backend, self._asker, self._replier, nursery, self._ageing
        )
        self._canvasser = Canvasser(node, store, self._asker, self.invalidator.log, clock)
        self._reads = self._served = self._owned = self._recoveries = self._helpers_asked = 0
        node.on(Ask, self._on_ask)

    def stats(self) -> SharingStats:
        return SharingStats(
            reads=self._reads,
            served_for_peers=self._served,
            served_as_owner=self._owned,
            routed=self._router.routed,
            route_hops=self._router.route_hops,
            repeats_dropped=self._router.repeats_dropped,
            recoveries=self._recoveries,
            backend_fetches=self.uplink.fetches_started,
            helpers_asked=self._helpers_asked,
            known_holdings=len(self._holdings),
            summary_bytes_sent=self._neighbourhood.bytes_sent,
            large_features_reused=self._large.saved.features,
            large_bytes_saved=self._large.saved.size_bytes,
        )

    async def layers(self) -> Mapping[str, Layer]:
        return self.uplink.strict.shown(await self.uplink.catalogue.layers())

    async def schema(self, layer: str) -> Schema:
        schema = await self.uplink.catalogue.schema(layer)
        # No counter vouches for a count.
        is_strict = layer in self.uplink.strict
        return msgspec.structs.replace(schema, count=None) if is_strict else schema

    async def find(self, layer: str, feature_id: str, terms: Freshness = USUAL_TERMS) -> Bundle:
        if layer in self.uplink.strict:  # one request, where checking a copy would take two
            return await self.uplink.find(layer, feature_id)
        await self.invalidator.caught_up()
        return await self._ageing.find(
            self.uplink.find, self._store, layer, feature_id, terms, self._canvasser.copies
        )

    async def read(self, want: Want) -> list[Bundle]:
        self._reads += 1
        want = await self.uplink.strict.versioned(want)
        self._spares.note_view(want)
        await self.invalidator.caught_up()
        return await self._ageing.read(self._from_anywhere, want)

    async def _from_anywhere(self, want: Want) -> list[Bundle]:
        held, remainder = self._store.probe(want)
        return held + await self._from_owners(as_one(want, remainder)) if remainder else held

    async def _from_owners(self, want: Want) -> list[Bundle]:
        shares = by_owner(self._node.chart, want.cells)
        mine = shares.pop(self._node.id, [])
        try:
            return await gather_lists(
                [partial(self._as_owner, want, mine), partial(self._from_others, want, shares)]
            )
        except Crowded as crowd:
            self._store.remember_crowd(want, crowd)
            raise

    async def _from_others(self, want: Want, shares: Mapping[PeerId, list[Cell]]) -> list[Bundle]:
        if not shares:
            return []
        asked = replace(want, clip=False) if self._local_copies else want
        first = next(iter(shares.values()))[0]
        hop = hop_towards(self._node.chart, self._node.id, first) if self._greedy else None
        spread = await self._asker.collect(asked, Role.ROUTE, shares, hop)
        bundles, missing, avoid = spread.bundles, list[Cell](), spread.unhelpful
        if spread.missing:
            # The query may never have reached its owners, so go to them directly.
            self._recoveries += 1
            shares = by_owner(self._node.chart, spread.missing)
            for peer in [peer for peer in shares if peer in {self._node.id, *avoid}]:
                missing += shares.pop(peer)
            for direct in await self._ask_each(asked, Role.OWN, shares):
                bundles += direct.bundles
                missing += direct.missing
                avoid |= direct.unhelpful
        if self._local_copies:
            self._keep(want, bundles)
        return bundles + await self._as_owner(want, missing, avoid)

    async def _as_owner(
        self, want: Want, ground: Sequence[Cell], avoid: Set[PeerId] = frozenset()
    ) -> list[Bundle]:
        """Helpers wait for nobody and a relay only for its back-end, so no cycle can form."""
        if not ground:
            return []
        self._owned += 1
        self._node.note_demand([cells.centre_of(cell) for cell in ground if cells.has_ground(cell)])
        held, remainder = self._store.probe(replace(want, cells=tuple(ground)))
        return held + await self._from_helpers(as_one(want, remainder), set(avoid))

    async def _from_helpers(self, want: Want, avoid: set[PeerId]) -> list[Bundle]:
        bundles: list[Bundle] = []
        alive = self._node.chart.peers
        for turn in range(self._helper_rounds + want.cached_only):
            if not want.cells:
                return bundles
            if turn < self._helper_rounds:
                shares = self._holdings.helpers(want, lambda p: p not in avoid and p in alive)
                self._helpers_asked += len(shares)
            else:
                # The index is only a hint, and there is no back-end to make up for it.
                others = (peer for peer in alive if peer != self._node.id and peer not in avoid)
                shares = {peer: list(want.cells) for peer in islice(others, MAX_PEERS_CANVASSED)}
            replies = await self._ask_each(replace(want, clip=False), Role.HELP, shares)
            for peer, reply in zip(shares, replies, strict=True):
                bundles += reply.bundles
                avoid.update(reply.unhelpful)
                self._keep(want, reply.bundles)
                if reply.unhelpful:
                    continue  # Silence says nothing about what it holds.
                asked = replace(want, cells=tuple(shares[peer]))
                for lacking in remainder_after(asked, reply.bundles):
                    self._holdings.forget(peer, lacking)
            want = as_one(want, remainder_after(want, bundles))
        return bundles + await self.uplink.fill(want)

    async def _ask_each(
        self, want: Want, role: Role, shares: Mapping[PeerId, list[Cell]]
    ) -> list[Collected]:
        return await gather(
            [partial(self._asker.collect, want, role, {peer: shares[peer]}) for peer in shares]
        )

    def _keep(self, want: Want, bundles: Sequence[Bundle]) -> None:
        for bundle in bundles:
            self._store.keep(want.layer, bundle, passing=want.passing)

    def _on_ask(self, sender: PeerId, ask: Ask) -> None:
        check_cells(ask.cells)
        step = self._router.step(self._node.chart, sender, ask)
        for peer, onward in step.forward:
            self._node.send(peer, onward)
        if step.serve:
            self._served += 1
            ground = tuple(step.serve)
            work = partial(self._answer, ask, ground, self._clock(), self.invalidator.log.progress)
            self._replier.start(ask.asker, ask.id, ground, work)

    async def _answer(
        self, ask: Ask, ground: tuple[Cell, ...], asked_at: float, progress: Progress
    ) -> Answer:
        want = want_of(ask, ground, asked_at)
        if ask.role == Role.HELP:
            bundles, _ = self._store.probe(want)
        elif ask.role == Role.RELAY:
            bundles = await self.uplink.fill_directly(want)
        else:
            bundles = await self._as_owner(want, ground)
        packed = [pack(each, asked_at, ask.large) for each in bundles]
        return Answer(ask.id, ground, packed, progress)
