"""The read path: own cache, owners, helpers, back-end. The whole overlay as one source."""

import random
from collections.abc import Callable, Mapping, Sequence, Set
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
from .hot_cells import HotCells
from .inheriting import Heir
from .large import LargeFeatures
from .messages import Answer, Ask, Role
from .neighbourhood import Neighbourhood
from .packing import check_cells, pack, want_of
from .registering import Registrar
from .replying import Replier
from .routing import Router, by_owner, hop_towards, owner_of
from .spares import Spares
from .succession import Succession
from .uplink import Uplink
from .warming import Warming

HELPER_ROUNDS = 2
MAX_PEERS_CANVASSED = 32

_Filter = Callable[[PeerId], bool]
_Shares = Mapping[PeerId, list[Cell]]


@dataclass(frozen=True, slots=True)
class SharingStats:
    reads: int
    served_for_peers: int
    served_as_owner: int
    """Requests for this peer's ground, its own user's included, or a hot neighbour's."""
    stood_in: int
    """Of those, the ones that a neighbour passed on because a cell was too hot for it."""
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
        node.gauge(store)
        self._local_copies = local_copies
        self._greedy = greedy
        self._clock = clock
        declared = node.charter.declared.items()
        by_layer = {name: each.max_age for name, each in declared if each.max_age is not None}
        self._ageing = Ageing(clock, max_age, {**by_layer, **(layer_ages or {})})
        self._ageing.govern(store)
        self.invalidator = Invalidator(node, store, nursery, clock)
        self.warming = Warming()
        rng = rng or random.Random()
        self._large = LargeFeatures(store)
        self._asker = Asker(node, self.invalidator.log, self._large, clock, rng)
        self._replier = Replier(node, nursery)
        self._router = Router(node.id)
        self._hot_cells = HotCells(node.id, self._indicators)
        self._succession = Succession(node.id)
        self._registrar = Registrar(node, store, self._succession, nursery, clock)
        self._holdings = self._registrar.holdings
        Heir(node, store, self._asker, self._succession, nursery, clock)
        self._neighbourhood = Neighbourhood(
            node, store, self._holdings, clock, rng, periodic=periodic_summaries
        )
        self._helpers = helpers
        self._spares = Spares(
            node.id,
            self._holdings,
            self._succession,
            lambda cell: owner_of(node.chart, cell),
            store.merge_seconds,
        )
        if collaborative_replacement:
            store.is_spare = self._spares.is_spare
        self.uplink = Uplink(
            node, store, backend, self._asker, self._replier, nursery, self._ageing
        )
        self._canvasser = Canvasser(node, store, self._asker, self.invalidator.log, clock)
        self._reads = self._served = self._owned = self._stood_in = 0
        self._recoveries = self._helpers_asked = 0
        node.on(Ask, self._on_ask)

    def stats(self) -> SharingStats:
        return SharingStats(
            reads=self._reads,
            served_for_peers=self._served,
            served_as_owner=self._owned,
            stood_in=self._stood_in,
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
            self.uplink.find, self._store, layer, feature_id, terms, self._copies
        )

    async def read(self, want: Want) -> list[Bundle]:
        self._reads += 1
        want = await self.uplink.strict.versioned(want)
        self._spares.note_view(want)
        await self.invalidator.caught_up()
        return await self._ageing.read(self._from_anywhere, want)

    async def _copies(self, layer: str, feature_id: str) -> list[Bundle]:
        await self.warming.wait()
        return await self._canvasser.copies(layer, feature_id)

    async def _from_anywhere(self, want: Want) -> list[Bundle]:
        if want.cached_only:
            await self.warming.wait()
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
        if remainder:
            self._node.note_miss()
        return held + await self._from_helpers(as_one(want, remainder), set(avoid))

    async def _from_helpers(self, want: Want, avoid: set[PeerId]) -> list[Bundle]:
        bundles: list[Bundle] = []
        rounds = (
            [*[self._known_holders] * HELPER_ROUNDS, self._other_owners] if self._helpers else []
        )
        if want.cached_only:  # The index is only a hint, and no back-end will make up for it.
            rounds.append(self._everyone)
        for choose in rounds:
            if not want.cells:
                return bundles
            shares = choose(
                want, lambda peer: peer not in avoid and self._registrar.is_present(peer)
            )
            if not shares:
                continue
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

    def _known_holders(self, want: Want, may_ask: _Filter) -> _Shares:
        shares = self._holdings.helpers(want, may_ask)
        self._helpers_asked += len(shares)
        return shares

    def _other_owners(self, want: Want, may_ask: _Filter) -> _Shares:
        return self._succession.other_owners(self._node.chart, want.cells, may_ask, self._clock())

    def _everyone(self, want: Want, may_ask: _Filter) -> _Shares:
        others = (
            peer for peer in self._node.chart.peers if peer != self._node.id and may_ask(peer)
        )
        return {peer: list(want.cells) for peer in islice(others, MAX_PEERS_CANVASSED)}

    async def _stand_in(self, want: Want, owner: PeerId) -> list[Bundle]:
        """Misses go to the owner, who passes no `OWN` on, so they share its fetch."""
        self._owned += 1
        self._stood_in += 1
        self._node.note_demand([])  # The work is here, but the place is the owner's.
        held, remainder = self._store.probe(want)
        if not remainder:
            return held
        lacking = replace(as_one(want, remainder), clip=False)
        reply = await self._asker.collect(lacking, Role.OWN, {owner: lacking.cells})
        self._keep(want, reply.bundles)
        rest = replace(lacking, cells=tuple(reply.missing))
        return held + reply.bundles + await self._from_helpers(rest, reply.unhelpful)

    def _indicators(self) -> dict[PeerId, float]:
        near = {self._node.id, *self._node.chart.neighbours(self._node.id)}
        members = self._node.members()
        return {m.id: m.indicator for m in members if m.id in near and m.state == "alive"}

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
        if not (ground := tuple(step.serve)):
            return
        now = self._clock()
        if ask.role in (Role.ROUTE, Role.SPREAD) and not (ask.passing or ask.cached_only):
            server = self._hot_cells.server_for(ask.layer, ground, ask.asker, now)
            if server != self._node.id:
                passed = msgspec.structs.replace(ask, role=Role.STAND_IN, cells=ground)
                self._node.send(server, passed)
                return
        self._served += 1
        work = partial(self._answer, sender, ask, ground, now, self.invalidator.log.progress)
        self._replier.start(ask.asker, ask.id, ground, work)

    async def _answer(
        self,
        sender: PeerId,
        ask: Ask,
        ground: tuple[Cell, ...],
        asked_at: float,
        progress: Progress,
    ) -> Answer:
        want = want_of(ask, ground, asked_at)
        if want.cached_only:
            await self.warming.wait()
        if ask.role == Role.HELP:
            bundles, _ = self._store.probe(want)
        elif ask.role == Role.RELAY:
            bundles = await self.uplink.fill_directly(want)
        elif ask.role == Role.STAND_IN:
            bundles = await self._stand_in(want, sender)
        else:
            bundles = await self._as_owner(want, ground)
        packed = [pack(each, asked_at, ask.large) for each in bundles]
        return Answer(ask.id, ground, packed, progress)
