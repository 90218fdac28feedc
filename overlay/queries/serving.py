"""Other peers' queries: passing them on, and answering in the role that they ask for."""

from dataclasses import replace
from functools import partial

import msgspec

from ...cache.geometry.cells import Cell
from ...cache.parcels.store import Store
from ...cache.timing.clock import Clock
from ...cache.timing.patience import Patience
from ..identity import PeerId
from ..invalidation.log import Log, Progress
from ..node import Node
from .backend.uplink import Uplink
from .hot_cells import HotCells
from .ledger import SILENCE_SECONDS
from .messages import Answer, Ask, Role
from .owning import Owner
from .packing import pack, want_of
from .replying import Replier
from .routing import Router
from .warming import Warming


class Server:
    def __init__(
        self,
        node: Node,
        store: Store,
        owner: Owner,
        uplink: Uplink,
        replier: Replier,
        log: Log,
        warming: Warming,
        clock: Clock,
    ) -> None:
        self._node = node
        self._store = store
        self._owner = owner
        self._uplink = uplink
        self._replier = replier
        self._log = log
        self._warming = warming
        self._clock = clock
        self._hot_cells = HotCells(node.id, self._indicators)
        self.router = Router(node.id)
        self.served = 0
        node.on(Ask, self._on_ask)

    def _on_ask(self, sender: PeerId, ask: Ask) -> None:
        step = self.router.step(self._node.chart, sender, ask)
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
        self.served += 1
        patience = Patience(SILENCE_SECONDS)  # Here the query may sit out one silence.
        work = partial(self._answer, sender, ask, ground, now, self._log.progress, patience)
        self._replier.start(ask.asker, ask.id, ground, work, patience)

    async def _answer(
        self,
        sender: PeerId,
        ask: Ask,
        ground: tuple[Cell, ...],
        asked_at: float,
        progress: Progress,
        patience: Patience,
    ) -> Answer:
        want = replace(want_of(ask, ground, asked_at), patience=patience)
        if want.cached_only:
            await self._warming.wait()
        if ask.role == Role.HELP:
            bundles, _ = self._store.probe(want)
        elif ask.role == Role.RELAY:
            bundles = await self._uplink.fill_directly(want)
        elif ask.role == Role.STAND_IN:
            bundles = await self._owner.stand_in(want, sender)
        else:
            bundles = await self._owner.read(want, ground)
        packed = [pack(each, asked_at, ask.large) for each in bundles]
        waited = SILENCE_SECONDS - max(patience.seconds_left, 0)
        return Answer(ask.id, ground, packed, progress, waited)

    def _indicators(self) -> dict[PeerId, float]:
        near = {self._node.id, *self._node.chart.neighbours(self._node.id)}
        members = self._node.members()
        return {m.id: m.indicator for m in members if m.id in near and m.state == "alive"}
