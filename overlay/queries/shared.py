"""The read path: own cache, then owners. The whole overlay as one source.

What an owner does, with helpers and the back-end, is in `owning.py`.
"""

import random
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import msgspec
import trio

from ...cache.caching import refuse_likely_crowd
from ...cache.crowds import Crowded
from ...cache.freshness import Ageing
from ...cache.geometry.cells import Cell
from ...cache.layers import Layer
from ...cache.parcels.parcel_index import as_one
from ...cache.parcels.store import Store
from ...cache.schema import Schema
from ...cache.source import USUAL_TERMS, Bundle, Freshness, Source, Want
from ...cache.timing.clock import Clock, elapsed_time
from ...cache.timing.tasks import gather_lists
from ..identity import PeerId
from ..invalidation.spreading import Invalidator
from ..node import Node
from .asking import Asker
from .backend.uplink import Uplink
from .backend.widener import Widener
from .canvassing import Canvasser
from .following import Leads, Unkept
from .holders.inheriting import Heir
from .holders.neighbourhood import Neighbourhood
from .holders.registering import Registrar
from .holders.spares import Spares
from .holders.succession import Succession
from .large import LargeFeatures
from .messages import Role
from .owning import Owner
from .replying import Replier
from .routing import by_owner, hop_towards, owner_of
from .serving import Server
from .stats import SharingStats
from .warming import Warming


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
        widening: bool = False,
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
        self._leads = Leads(clock)
        self._unkept = Unkept()
        self._large = LargeFeatures(store)
        self._asker = Asker(node, self.invalidator.log, self._large, clock, rng)
        replier = Replier(node, nursery)
        succession = Succession(node.id)
        registrar = Registrar(node, store, succession, nursery, clock)
        self._holdings = registrar.holdings
        Heir(node, store, self._asker, succession, nursery, clock)
        self._neighbourhood = Neighbourhood(
            node, store, self._holdings, clock, rng, periodic=periodic_summaries
        )
        self._spares = Spares(
            node.id,
            self._holdings,
            succession,
            lambda cell: owner_of(node.chart, cell),
            store.merge_seconds,
        )
        if collaborative_replacement:
            store.is_spare = self._spares.is_spare
        self.uplink = Uplink(node, store, backend, self._asker, replier, nursery, self._ageing)
        self._canvasser = Canvasser(node, store, self._asker, self.invalidator.log, clock)
        self._widener = Widener(
            node, store, self._asker, self.uplink, nursery, self._ageing, enabled=widening
        )
        self._owner = Owner(
            node, store, self._asker, registrar, succession, self._widener, clock, helpers=helpers
        )
        self._server = Server(
            node,
            store,
            self._owner,
            self.uplink,
            replier,
            self.invalidator.log,
            self.warming,
            clock,
        )
        self._reads = self._recoveries = 0

    def stats(self) -> SharingStats:
        return SharingStats(
            reads=self._reads,
            served_for_peers=self._server.served,
            served_as_owner=self._owner.served,
            stood_in=self._owner.stood_in,
            routed=self._server.router.routed,
            route_hops=self._server.router.route_hops,
            repeats_dropped=self._server.router.repeats_dropped,
            recoveries=self._recoveries,
            backend_fetches=self.uplink.fetches_started,
            widening_fetches=self._widener.fetches,
            helpers_asked=self._owner.helpers_asked,
            known_holdings=len(self._holdings),
            summary_bytes_sent=self._neighbourhood.bytes_sent,
            large_features_reused=self._large.saved.features,
            large_bytes_saved=self._large.saved.size_bytes,
        )

    async def layers(self) -> Mapping[str, Layer]:
        layers = await self.uplink.with_last_chance(self.uplink.catalogue.layers)
        return self.uplink.strict.shown(layers)

    async def schema(self, layer: str) -> Schema:
        schema = await self.uplink.with_last_chance(partial(self.uplink.catalogue.schema, layer))
        # No counter vouches for a count.
        is_strict = layer in self.uplink.strict
        return msgspec.structs.replace(schema, count=None) if is_strict else schema

    async def find(self, layer: str, feature_id: str, terms: Freshness = USUAL_TERMS) -> Bundle:
        return await self.uplink.with_last_chance(partial(self._find, layer, feature_id, terms))

    async def _find(self, layer: str, feature_id: str, terms: Freshness) -> Bundle:
        if layer in self.uplink.strict:  # one request, where checking a copy would take two
            return await self.uplink.find(layer, feature_id)
        await self.invalidator.caught_up()
        return await self._ageing.find(
            self.uplink.find, self._store, layer, feature_id, terms, self._copies
        )

    async def read(self, want: Want) -> list[Bundle]:
        self._reads += 1
        return await self.uplink.with_last_chance(partial(self._read, want))

    async def _read(self, want: Want) -> list[Bundle]:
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
        may_follow = remainder and self._would_copy(as_one(want, remainder))
        if may_follow and await self._leads.follow(want):
            held, remainder = self._store.probe(want)
        if not remainder:
            return held
        for part in remainder:
            refuse_likely_crowd(self._store, part)
        with self._leads.leading(want):
            return held + await self._from_owners(as_one(want, remainder))

    def _would_copy(self, want: Want) -> bool:
        return self._local_copies and (want.passing or want not in self._unkept)

    async def _from_owners(self, want: Want) -> list[Bundle]:
        shares = by_owner(self._node.chart, want.cells)
        mine = shares.pop(self._node.id, [])
        jobs = [partial(self._owner.read, want, mine)] if mine else []
        jobs += [partial(self._from_others, want, shares)] if shares else []
        try:
            return await gather_lists(jobs)
        except Crowded as crowd:
            self._store.remember_crowd(want, crowd)
            raise

    async def _from_others(self, want: Want, shares: Mapping[PeerId, list[Cell]]) -> list[Bundle]:
        copies = self._would_copy(want)
        asked = replace(want, clip=False) if copies else want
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
            for direct in await self._asker.collect_each(asked, Role.OWN, shares):
                bundles += direct.bundles
                missing += direct.missing
                avoid |= direct.unhelpful
        # A cache that holds only a few views would lose its own ground to each copy.
        if copies and (want.passing or self._store.has_room(bundles)):
            self._store.keep_all(want, bundles)
        elif copies:
            self._unkept.add(want)
        return bundles + await self._owner.read(want, missing, avoid)
