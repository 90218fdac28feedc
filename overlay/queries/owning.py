"""The owner's half of the read path: its own store, then helpers, then the back-end."""

from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import replace
from itertools import islice

from ...cache.geometry import cells
from ...cache.geometry.cells import Cell
from ...cache.parcels.parcel_index import as_one, remainder_after
from ...cache.parcels.store import Store
from ...cache.source import Bundle, Want
from ...cache.timing.clock import Clock
from ...cache.timing.patience import Patience
from ..identity import PeerId
from ..node import Node
from .asking import Asker
from .backend.widener import Widener
from .holders.registering import Registrar
from .holders.succession import Succession
from .ledger import SILENCE_SECONDS
from .messages import Role

HELPER_ROUNDS = 2
MAX_PEERS_CANVASSED = 32

_Filter = Callable[[PeerId], bool]
_Shares = Mapping[PeerId, list[Cell]]


class Owner:
    def __init__(
        self,
        node: Node,
        store: Store,
        asker: Asker,
        registrar: Registrar,
        succession: Succession,
        widener: Widener,
        clock: Clock,
        *,
        helpers: bool,
    ) -> None:
        self._node = node
        self._store = store
        self._asker = asker
        self._registrar = registrar
        self._holdings = registrar.holdings
        self._succession = succession
        self._widener = widener
        self._clock = clock
        self._helpers = helpers
        self.served = self.stood_in = self.helpers_asked = 0

    async def read(
        self, want: Want, ground: Sequence[Cell], avoid: Set[PeerId] = frozenset()
    ) -> list[Bundle]:
        """Helpers wait for nobody and a relay only for its back-end, so no cycle can form."""
        if not ground:
            return []
        self.served += 1
        self._node.note_demand([cells.centre_of(cell) for cell in ground if cells.has_ground(cell)])
        held, remainder = self._store.probe(replace(want, cells=tuple(ground)))
        if remainder:
            self._node.note_miss()
        return held + await self._from_helpers(_patient(as_one(want, remainder)), set(avoid))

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
            replies = await self._asker.collect_each(replace(want, clip=False), Role.HELP, shares)
            for peer, reply in zip(shares, replies, strict=True):
                bundles += reply.bundles
                avoid.update(reply.unhelpful)
                self._store.keep_all(want, reply.bundles)
                if reply.unhelpful:
                    continue  # Silence says nothing about what it holds.
                asked = replace(want, cells=tuple(shares[peer]))
                for lacking in remainder_after(asked, reply.bundles):
                    self._holdings.forget(peer, lacking)
            want = as_one(want, remainder_after(want, bundles))
        return bundles + await self._widener.fill(want)

    def _known_holders(self, want: Want, may_ask: _Filter) -> _Shares:
        shares = self._holdings.helpers(want, may_ask)
        self.helpers_asked += len(shares)
        return shares

    def _other_owners(self, want: Want, may_ask: _Filter) -> _Shares:
        return self._succession.other_owners(self._node.chart, want.cells, may_ask, self._clock())

    def _everyone(self, want: Want, may_ask: _Filter) -> _Shares:
        others = (
            peer for peer in self._node.chart.peers if peer != self._node.id and may_ask(peer)
        )
        return {peer: list(want.cells) for peer in islice(others, MAX_PEERS_CANVASSED)}

    async def stand_in(self, want: Want, owner: PeerId) -> list[Bundle]:
        """Misses go to the owner, who passes no `OWN` on, so they share its fetch."""
        self.served += 1
        self.stood_in += 1
        self._node.note_demand([])  # The work is here, but the place is the owner's.
        held, remainder = self._store.probe(want)
        if not remainder:
            return held
        lacking = _patient(replace(as_one(want, remainder), clip=False))
        reply = await self._asker.collect(lacking, Role.OWN, {owner: lacking.cells})
        self._store.keep_all(want, reply.bundles)
        rest = replace(lacking, cells=tuple(reply.missing))
        return held + reply.bundles + await self._from_helpers(rest, reply.unhelpful)


def _patient(want: Want) -> Want:
    """A read that belongs to no page may sit out one silence."""
    return want if want.patience else replace(want, patience=Patience(SILENCE_SECONDS))
