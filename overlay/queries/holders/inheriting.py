"""Taking over the parcels on ground that has passed to this peer, before anyone asks for them."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress

import trio

from ....cache.errors import ParcelmeshError
from ....cache.geometry.cells import Cell, outermost
from ....cache.parcels.store import Store
from ....cache.reuse.descriptions import Description
from ....cache.source import Parcel, Want
from ....cache.timing.clock import Clock
from ...identity import PeerId
from ...node import Node
from ..asking import Asker
from ..messages import Holding, Role
from ..packing import pack_parcels
from .succession import Succession

PARCELS_PER_PULL = 8
MAX_WAITING_HANDOVERS = 256
HANDOVER_FILL = 0.9
"""Of the budget, not counting what other heirs have taken: a gift must not push out a last copy.

What finds no room stays with the giver, and comes over when a query needs it.
"""


class Heir:
    def __init__(
        self,
        node: Node,
        store: Store,
        asker: Asker,
        succession: Succession,
        nursery: trio.Nursery,
        clock: Clock,
    ) -> None:
        self._node = node
        self._store = store
        self._asker = asker
        self._succession = succession
        self._clock = clock
        self._offers, offers = trio.open_memory_channel[tuple[PeerId, Holding]](
            MAX_WAITING_HANDOVERS
        )
        node.on(Holding, self._on_holding)
        store.watch(self._acknowledge)
        nursery.start_soon(self._take_over, offers)

    def _on_holding(self, giver: PeerId, holding: Holding) -> None:
        if not holding.handover:
            return
        layer, ground = holding.layer, dict.fromkeys(cell for cell, *_ in holding.parcels)
        for cell in ground:
            self._succession.inherit((layer, cell), giver)
        held = [parcel for cell in ground for parcel in self._store.parcels_at(layer, cell)]
        self._acknowledge(layer, held)
        # A dropped offer costs little: the parcels are still found when they are needed.
        with suppress(trio.WouldBlock):
            self._offers.send_nowait((giver, holding))

    def _acknowledge(self, layer: str, parcels: Sequence[Parcel]) -> None:
        """Once a giver knows that its parcel is here, it can let its own copy go."""
        receipts = defaultdict[PeerId, list[Parcel]](list)
        for parcel in parcels:
            if giver := self._succession.inherited.get((layer, parcel.cell)):
                receipts[giver].append(parcel)
        for giver, share in receipts.items():
            self._node.send(giver, Holding(layer, pack_parcels(share, self._clock())))

    async def _take_over(self, offers: trio.MemoryReceiveChannel[tuple[PeerId, Holding]]) -> None:
        async for giver, offer in offers:
            offered = defaultdict[Description, list[Cell]](list)
            for cell, _, description, _ in offer.parcels:
                held = self._store.parcels_at(offer.layer, cell)
                if not any(parcel.description.covers(description) for parcel in held):
                    offered[description].append(cell)
            with suppress(ParcelmeshError):
                for description, ground in offered.items():
                    want = Want(offer.layer, tuple(outermost(ground)), description=description)
                    await self._pull(giver, want)

    async def _pull(self, giver: PeerId, want: Want) -> None:
        for start in range(0, len(want.cells), PARCELS_PER_PULL):
            if not self._has_room():
                return
            share = {giver: want.cells[start : start + PARCELS_PER_PULL]}
            collected = await self._asker.collect(want, Role.HELP, share)
            for bundle in collected.bundles:
                self._store.keep(want.layer, bundle)
            if collected.unhelpful:
                return

    def _has_room(self) -> bool:
        store = self._store
        excess = store.size_bytes - HANDOVER_FILL * store.budget_bytes
        for layer, cell in self._succession.ceded:
            if excess <= 0:
                break
            if all(store.is_spare(layer, parcel) for parcel in store.parcels_at(layer, cell)):
                excess -= sum(
                    int(each.features.sizes.sum()) for each in store.bundles_at(layer, cell)
                )
        return excess <= 0
