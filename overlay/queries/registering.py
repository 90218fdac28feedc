"""Telling owners what this peer holds, and handing parcels over when ground changes hands."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress

import trio

from ...cache.cells import Cell, outermost
from ...cache.clock import Clock
from ...cache.descriptions import Description
from ...cache.errors import ParcelmeshError
from ...cache.source import Parcel, Want
from ...cache.store import Store
from ..identity import PeerId
from ..node import Node
from ..topologies.interface import Chart
from .asking import Asker
from .holdings import Holdings, registrars
from .messages import Holding, Role
from .packing import pack_parcels, unpack_parcels
from .routing import owner_of

PARCELS_PER_MESSAGE = 256
PARCELS_PER_PULL = 8
MAX_WAITING_HANDOVERS = 256
HANDOVER_FILL = 0.9  # of the budget: a gift must not push out what this peer chose to keep


class Registrar:
    def __init__(
        self, node: Node, store: Store, asker: Asker, nursery: trio.Nursery, clock: Clock
    ) -> None:
        self.holdings = Holdings()
        self._node = node
        self._store = store
        self._asker = asker
        self._clock = clock
        self._registered_under: Chart | None = None
        self._chart_changed = trio.Event()
        self._offers, offers = trio.open_memory_channel[tuple[PeerId, Holding]](
            MAX_WAITING_HANDOVERS
        )
        store.watch(self._register)
        node.on(Holding, self._note)
        node.on_chart(self._follow_chart)
        nursery.start_soon(self._register_again)
        nursery.start_soon(self._take_over, offers)

    def _register(self, layer: str, parcels: Sequence[Parcel], before: Chart | None = None) -> None:
        """Tell the parcels' registrars, except those that were so under the chart before."""
        chart, me = self._node.chart, self._node.id
        notices = defaultdict[tuple[PeerId, bool], list[Parcel]](list)
        for parcel in parcels:
            informed = [] if before is None else registrars(before, parcel.cell)
            was_mine = before is not None and owner_of(before, parcel.cell) == me
            heir = owner_of(chart, parcel.cell) if was_mine else None
            for peer in registrars(chart, parcel.cell):
                if peer != me and (peer == heir or peer not in informed):
                    notices[peer, peer == heir].append(parcel)
        for (peer, handover), share in notices.items():
            self._node.send(peer, Holding(layer, pack_parcels(share, self._clock()), handover))

    def _follow_chart(self, before: Chart, after: Chart) -> None:
        self._store.attention.focus = after.focus(self._node.id)
        self._registered_under = self._registered_under or before
        self._chart_changed.set()

    async def _register_again(self) -> None:
        while True:
            await self._chart_changed.wait()
            self._chart_changed = trio.Event()
            before, self._registered_under = self._registered_under, None
            for layer, parcels in self._store.parcels().items():
                for start in range(0, len(parcels), PARCELS_PER_MESSAGE):
                    self._register(layer, parcels[start : start + PARCELS_PER_MESSAGE], before)
                    await trio.lowlevel.checkpoint()

    def _note(self, sender: PeerId, holding: Holding) -> None:
        self.holdings.note(holding.layer, sender, unpack_parcels(holding.parcels, self._clock()))
        # A dropped offer costs little: the parcels are still found when they are needed.
        if (
            holding.handover
            and self._offers.statistics().current_buffer_used < MAX_WAITING_HANDOVERS
        ):
            self._offers.send_nowait((sender, holding))

    async def _take_over(self, offers: trio.MemoryReceiveChannel[tuple[PeerId, Holding]]) -> None:
        async for giver, offer in offers:
            offered = defaultdict[Description, list[Cell]](list)
            for cell, _, description, _ in offer.parcels:
                offered[description].append(cell)
            with suppress(ParcelmeshError):
                for description, ground in offered.items():
                    want = Want(offer.layer, tuple(outermost(ground)), description=description)
                    await self._pull(giver, want)

    async def _pull(self, giver: PeerId, want: Want) -> None:
        for start in range(0, len(want.cells), PARCELS_PER_PULL):
            if self._store.size_bytes > HANDOVER_FILL * self._store.budget_bytes:
                return
            share = {giver: want.cells[start : start + PARCELS_PER_PULL]}
            collected = await self._asker.collect(want, Role.HELP, share)
            for bundle in collected.bundles:
                self._store.keep(want.layer, bundle)
            if collected.unhelpful:
                return
