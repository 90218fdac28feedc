"""Telling owners what this peer holds, and handing parcels over when ground changes hands."""

from collections import defaultdict
from collections.abc import Sequence, Set
from contextlib import suppress

import trio

from ...cache.cells import Cell, outermost
from ...cache.clock import Clock
from ...cache.descriptions import Description
from ...cache.errors import ParcelmeshError
from ...cache.source import Parcel, Want
from ...cache.store import Store
from ..identity import PeerId
from ..membership.roster import MAX_PEERS
from ..node import Node
from ..topologies.interface import Chart
from .asking import Asker
from .holdings import Holdings, registrars
from .messages import Forgotten, Holding, Role
from .packing import pack_parcels, unpack_parcels
from .routing import owner_of

PARCELS_PER_MESSAGE = 256
PARCELS_PER_PULL = 8
MAX_WAITING_HANDOVERS = 256
HANDOVER_FILL = 0.9  # of the budget: a gift must not push out what this peer chose to keep
WITHDRAWAL_DELAY_SECONDS = 0.25  # so that the drops of several evictions share a message
MAX_WAITING_WITHDRAWALS = 65_536  # cells; an owner finds out about further ones by asking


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
        self._registered_with = {node.id}
        self._forgotten_by = set[PeerId]()
        self._given_up: dict[PeerId, None] = {}
        self._review = trio.Event()
        self._drops, drops = trio.open_memory_channel[tuple[str, Cell]](MAX_WAITING_WITHDRAWALS)
        self._offers, offers = trio.open_memory_channel[tuple[PeerId, Holding]](
            MAX_WAITING_HANDOVERS
        )
        store.watch(self._register)
        store.watch_drops(self._note_drop)
        node.on(Holding, self._note)
        node.on(Forgotten, self._on_forgotten)
        node.on_chart(self._follow_chart)
        nursery.start_soon(self._register_again)
        nursery.start_soon(self._withdraw_drops, drops)
        nursery.start_soon(self._take_over, offers)

    def _register(
        self,
        layer: str,
        parcels: Sequence[Parcel],
        before: Chart | None = None,
        forgetful: Set[PeerId] = frozenset(),
    ) -> None:
        """Tell the parcels' registrars, except those that were so before and still remember."""
        chart, me = self._node.chart, self._node.id
        notices = defaultdict[tuple[PeerId, bool], list[Parcel]](list)
        withdrawals = defaultdict[PeerId, list[Cell]](list)
        for parcel in parcels:
            informed = [] if before is None else registrars(before, parcel.cell)
            was_mine = before is not None and owner_of(before, parcel.cell) == me
            heir = owner_of(chart, parcel.cell) if was_mine else None
            current = registrars(chart, parcel.cell)
            self._registered_with.update(current)
            for peer in current:
                if peer != me and (peer == heir or peer not in informed or peer in forgetful):
                    notices[peer, peer == heir].append(parcel)
            for peer in informed:
                if peer not in current:
                    withdrawals[peer].append(parcel.cell)
        for (peer, handover), share in notices.items():
            self._node.send(peer, Holding(layer, pack_parcels(share, self._clock()), handover))
        for peer, ground in withdrawals.items():
            # A former registrar would never hear of the drop, unless from summaries.
            if peer != me and peer in chart.peers and peer not in chart.neighbours(me):
                self._node.send(peer, Holding(layer, [], withdrawn=tuple(ground)))

    def _note_drop(self, layer: str, parcel: Parcel) -> None:
        with suppress(trio.WouldBlock):
            self._drops.send_nowait((layer, parcel.cell))

    async def _withdraw_drops(self, drops: trio.MemoryReceiveChannel[tuple[str, Cell]]) -> None:
        async for first in drops:
            if drops.statistics().current_buffer_used < PARCELS_PER_MESSAGE:
                await trio.sleep(WITHDRAWAL_DELAY_SECONDS)
            more = min(drops.statistics().current_buffer_used, PARCELS_PER_MESSAGE - 1)
            notices = defaultdict[tuple[PeerId, str], list[Cell]](list)
            for layer, cell in dict.fromkeys(
                [first, *(drops.receive_nowait() for _ in range(more))]
            ):
                for peer in registrars(self._node.chart, cell):
                    if peer != self._node.id:
                        notices[peer, layer].append(cell)
            for (peer, layer), ground in notices.items():
                left = [parcel for cell in ground for parcel in self._store.parcels_at(layer, cell)]
                packed = pack_parcels(left, self._clock())
                self._node.send(peer, Holding(layer, packed, withdrawn=tuple(ground)))

    def _follow_chart(self, before: Chart, after: Chart) -> None:
        self._store.attention.focus = after.focus(self._node.id)
        self._registered_under = self._registered_under or before
        self._review.set()
        if gone := set(before.peers) - set(after.peers):
            for entry in self.holdings.purge(lambda entry: entry.peer in gone):
                self._given_up[entry.peer] = None
            while len(self._given_up) > MAX_PEERS:
                del self._given_up[next(iter(self._given_up))]
        # One that was only asleep has seen no change, and would not register again by itself.
        for peer in [peer for peer in after.peers if peer in self._given_up]:
            del self._given_up[peer]
            self._node.send(peer, Forgotten())

    def _on_forgotten(self, sender: PeerId, _: Forgotten) -> None:
        self._forgotten_by.add(sender)
        self._review.set()

    async def _register_again(self) -> None:
        while True:
            await self._review.wait()
            self._review = trio.Event()
            chart = self._node.chart
            before, self._registered_under = self._registered_under or chart, None
            forgetful, self._forgotten_by = self._forgotten_by, set[PeerId]()
            # Most new charts differ only in indicators, or far from anything that is held here.
            moved = (before.ground(peer) != chart.ground(peer) for peer in self._registered_with)
            if not forgetful and not any(moved):
                continue
            self._registered_with = {self._node.id}
            for layer, parcels in self._store.parcels().items():
                for start in range(0, len(parcels), PARCELS_PER_MESSAGE):
                    share = parcels[start : start + PARCELS_PER_MESSAGE]
                    self._register(layer, share, before, forgetful)
                    await trio.lowlevel.checkpoint()

    def _note(self, sender: PeerId, holding: Holding) -> None:
        for cell in holding.withdrawn:
            self.holdings.withdraw(holding.layer, sender, cell)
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
