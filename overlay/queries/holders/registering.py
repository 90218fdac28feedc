"""Telling owners what this peer holds, and telling the new ones when ground changes hands."""

from collections import defaultdict
from collections.abc import Callable, Sequence, Set
from contextlib import suppress
from functools import cache, partial
from typing import NamedTuple

import trio

from ....cache.geometry.cells import Cell
from ....cache.parcels.store import Store
from ....cache.source import Parcel
from ....cache.timing.clock import Clock
from ...identity import PeerId
from ...membership.roster import MAX_PEERS
from ...node import Node
from ...topologies.interface import Chart
from ..messages import Forgotten, Holding
from ..packing import pack_parcels, unpack_parcels
from ..routing import owner_of
from .holdings import Holdings, registrars
from .succession import Place, Succession, has_changed

PARCELS_PER_MESSAGE = 256
REVIEW_PAUSE_SECONDS = 0.5  # so that a burst of new charts costs one review
WITHDRAWAL_DELAY_SECONDS = 0.25  # so that the drops of several evictions share a message
MAX_WAITING_WITHDRAWALS = 65_536  # cells; an owner finds out about further ones by asking


class _Registration(NamedTuple):
    owner: PeerId
    registrars: list[PeerId]


class Registrar:
    def __init__(
        self, node: Node, store: Store, succession: Succession, nursery: trio.Nursery, clock: Clock
    ) -> None:
        self.holdings = Holdings(store.budget_bytes)
        self._node = node
        self._store = store
        self._succession = succession
        self._clock = clock
        self._registrations: dict[Place, _Registration] = {}
        self._watched: dict[Chart, set[PeerId]] = {}
        """The registrars, by the chart that made them so: the last review's, or a later one."""
        self._landless = set[PeerId]()
        self._forgotten_by = set[PeerId]()
        self._given_up: dict[PeerId, None] = {}
        self._review = trio.Event()
        self._drops, drops = trio.open_memory_channel[Place](MAX_WAITING_WITHDRAWALS)
        for layer, parcels in store.parcels().items():
            self._register(layer, parcels)
        store.watch(self._register)
        store.watch_drops(self._note_drop)
        node.on(Holding, self._note)
        node.on(Forgotten, self._on_forgotten)
        node.on_chart(self._follow_chart)
        nursery.start_soon(self._keep_registered)
        nursery.start_soon(self._withdraw_drops, drops)

    def is_present(self, peer: PeerId) -> bool:
        """A peer that has left its ground to take other ground still has its cache."""
        return peer in self._landless or peer in self._node.chart.peers

    def _register(self, layer: str, parcels: Sequence[Parcel]) -> None:
        chart = self._node.chart
        owner = cache(partial(owner_of, chart))
        notices = defaultdict[PeerId, list[Parcel]](list)
        for parcel in parcels:
            fresh = self._registration(chart, owner, parcel.cell)
            self._registrations.setdefault((layer, parcel.cell), fresh)
            for peer in fresh.registrars:
                notices[peer].append(parcel)
        notices.pop(self._node.id, None)
        for peer, share in notices.items():
            self._node.send(peer, Holding(layer, pack_parcels(share, self._clock())))

    def _note_drop(self, layer: str, parcel: Parcel) -> None:
        with suppress(trio.WouldBlock):
            self._drops.send_nowait((layer, parcel.cell))

    async def _withdraw_drops(self, drops: trio.MemoryReceiveChannel[Place]) -> None:
        async for first in drops:
            if drops.statistics().current_buffer_used < PARCELS_PER_MESSAGE:
                await trio.sleep(WITHDRAWAL_DELAY_SECONDS)
            more = min(drops.statistics().current_buffer_used, PARCELS_PER_MESSAGE - 1)
            notices = defaultdict[tuple[PeerId, str], list[Cell]](list)
            for place in dict.fromkeys([first, *(drops.receive_nowait() for _ in range(more))]):
                layer, cell = place
                known = self._registrations.get(place)
                for peer in known.registrars if known else ():
                    if peer != self._node.id and self.is_present(peer):
                        notices[peer, layer].append(cell)
                if not self._store.parcels_at(layer, cell):
                    self._registrations.pop(place, None)
                    self._succession.forget(place)
            for (peer, layer), ground in notices.items():
                self._node.send(peer, self._holding(layer, ground, withdrawn=tuple(ground)))

    def _holding(
        self,
        layer: str,
        ground: Sequence[Cell],
        *,
        handover: bool = False,
        withdrawn: tuple[Cell, ...] = (),
    ) -> Holding:
        held = [parcel for cell in ground for parcel in self._store.parcels_at(layer, cell)]
        return Holding(layer, pack_parcels(held, self._clock()), handover, withdrawn)

    def _follow_chart(self, before: Chart, after: Chart) -> None:
        self._store.attention.focus = after.focus(self._node.id)
        self._succession.follow(before, after, self._clock())
        self._review.set()
        if not self._landless and before.peers == after.peers:
            return
        if absent := self._landless.union(before.peers).difference(after.peers):
            living = {member.id for member in self._node.members() if member.state != "dead"}
            self._give_up(absent - living)
            absent &= living
        self._landless = absent
        # One that was only asleep has seen no change, and would not register again by itself.
        for peer in [peer for peer in after.peers if peer in self._given_up]:
            del self._given_up[peer]
            self._node.send(peer, Forgotten())

    def _give_up(self, gone: Set[PeerId]) -> None:
        for entry in self.holdings.purge(lambda entry: entry.peer in gone) if gone else ():
            self._given_up[entry.peer] = None
        while len(self._given_up) > MAX_PEERS:
            del self._given_up[next(iter(self._given_up))]

    def _on_forgotten(self, sender: PeerId, _: Forgotten) -> None:
        self._forgotten_by.add(sender)
        self._review.set()

    async def _keep_registered(self) -> None:
        while True:
            await self._review.wait()
            self._review = trio.Event()
            chart = self._node.chart
            forgetful, self._forgotten_by = self._forgotten_by, set[PeerId]()
            owner = cache(partial(owner_of, chart))
            for layer, ground in self._affected(chart, forgetful).items():
                for start in range(0, len(ground), PARCELS_PER_MESSAGE):
                    share = ground[start : start + PARCELS_PER_MESSAGE]
                    self._register_again(chart, owner, layer, share, forgetful)
                    await trio.lowlevel.checkpoint()
            await trio.sleep(REVIEW_PAUSE_SECONDS)

    def _affected(self, chart: Chart, forgetful: Set[PeerId]) -> dict[str, list[Cell]]:
        """Most new charts differ only in indicators, or far from most of what is held here."""
        watched, self._watched = self._watched, {chart: set()}
        stirred = set(forgetful)
        for since, peers in watched.items():
            stirred.update(peer for peer in peers if has_changed(peer, since, chart))
        affected = defaultdict[str, list[Cell]](list)
        if not stirred:
            self._watched[chart].update(*watched.values())
            return affected
        for (layer, cell), known in self._registrations.items():
            if stirred.isdisjoint(known.registrars):
                self._watched[chart].update(known.registrars)
            else:
                affected[layer].append(cell)
        return affected

    def _registration(
        self, chart: Chart, owner: Callable[[Cell], PeerId], cell: Cell
    ) -> _Registration:
        peers = registrars(chart, cell, owner)
        self._watched.setdefault(chart, set()).update(peers)
        return _Registration(owner(cell), peers)

    def _register_again(
        self,
        chart: Chart,
        owner: Callable[[Cell], PeerId],
        layer: str,
        ground: Sequence[Cell],
        forgetful: Set[PeerId],
    ) -> None:
        """Tell the cells' registrars, except those that were so before and still remember."""
        me = self._node.id
        notices = defaultdict[tuple[PeerId, bool], list[Cell]](list)
        withdrawals = defaultdict[PeerId, list[Cell]](list)
        for cell in ground:
            place = layer, cell
            if (before := self._registrations.get(place)) is None:
                continue  # dropped meanwhile
            after = self._registrations[place] = self._registration(chart, owner, cell)
            heir = self._heir(place, before.owner, after.owner)
            for peer in after.registrars:
                if peer == heir or peer not in before.registrars or peer in forgetful:
                    notices[peer, peer == heir].append(cell)
            for peer in before.registrars:
                if peer not in after.registrars:
                    withdrawals[peer].append(cell)
        for (peer, handover), share in notices.items():
            if peer != me:
                self._node.send(peer, self._holding(layer, share, handover=handover))
        for peer, share in withdrawals.items():
            # A former registrar would never hear of the drop, unless from summaries.
            if peer != me and self.is_present(peer) and peer not in chart.neighbours(me):
                self._node.send(peer, Holding(layer, [], withdrawn=tuple(share)))

    def _heir(self, place: Place, former: PeerId, owner: PeerId) -> PeerId | None:
        """Whom to offer the cell to. It may change hands again before anyone has taken it."""
        if owner == self._node.id:
            self._succession.ceded.pop(place, None)
        elif owner != former and (former == self._node.id or place in self._succession.ceded):
            self._succession.cede(place)
            return owner
        return None

    def _note(self, sender: PeerId, holding: Holding) -> None:
        for cell in holding.withdrawn:
            self.holdings.withdraw(holding.layer, sender, cell)
        self.holdings.note(holding.layer, sender, unpack_parcels(holding.parcels, self._clock()))
