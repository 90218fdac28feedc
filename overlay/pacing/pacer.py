"""Runs the overlay's permits on trio, as the pacer of this peer's requests to the back-end."""

import math
from collections.abc import AsyncGenerator
from contextlib import AbstractAsyncContextManager, asynccontextmanager

import trio

from ...cache.sources.remote.pacing import MAX_PAUSE_SECONDS, LocalPacer, Pace, refuse_long_hold
from ..identity import PeerId
from ..node import Node
from .permits import HOLD_SLACK_SECONDS, Claim, Claimant, Coordinator, Grant, Hold, RollCall

TICK_SECONDS = 0.25
COORDINATORS_DOUBTED = 4


class SharedPacer:
    """Paces by itself until it runs, since a founder reads the back-end before it has a node."""

    def __init__(self, own_id: PeerId, pace: Pace) -> None:
        self._alone = LocalPacer(pace)
        self._node: Node | None = None
        self._hold = Hold()
        self._coordinator = Coordinator(own_id, pace, self._hold)
        self._claimant = Claimant(own_id, pace, self._hold)
        self._wakers: dict[int, trio.Event] = {}
        self._alarm = trio.CancelScope()

    async def run(
        self, node: Node, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED
    ) -> None:
        self._node = node
        for kind in (Claim, Grant, RollCall):
            node.on(kind, self._step)
        node.on_chart(lambda old, new: self._step())
        node.on_tick(self._step)
        task_status.started()
        while True:
            with trio.CancelScope() as self._alarm:
                self._step()
                await trio.sleep_forever()

    def turn(self) -> AbstractAsyncContextManager[None]:
        return self._alone.turn() if self._node is None else self._shared_turn()

    def hold(self, seconds: float) -> None:
        self._alone.hold(seconds)
        self._hold.extend(seconds + HOLD_SLACK_SECONDS, trio.current_time())
        self._step()

    @asynccontextmanager
    async def _shared_turn(self) -> AsyncGenerator[None]:
        ticket = self._claimant.want()
        try:
            while ticket not in self._claimant.running:
                refuse_long_hold(self._hold.left(trio.current_time()))
                waker = self._wakers[ticket] = trio.Event()
                self._step()
                await waker.wait()
            yield
        finally:
            self._wakers.pop(ticket, None)
            self._claimant.finish(ticket)
            self._step()

    def _step(self, sender: PeerId = "", message: Claim | Grant | RollCall | None = None) -> None:
        if (node := self._node) is None:
            return
        now, holders = trio.current_time(), sorted({node.id, *node.backend_holders()})
        self._claimant.see(holders)
        outgoing = self._coordinator.see(holders, now)
        if isinstance(message, Claim):
            self._coordinator.receive(sender, message, now)
        elif message is not None:
            self._claimant.receive(sender, message, now)
        for peer, each in [*outgoing, *self._coordinator.step(now), *self._claimant.step(now)]:
            node.send(peer, each)
        if self._claimant.silence(now) >= TICK_SECONDS:
            # Once it is a suspect, the next peer coordinates; but that may be cut off as well.
            for peer in holders[:COORDINATORS_DOUBTED]:
                node.doubt(peer)
        hold = self._hold.left(now)
        for ticket in self._wakers if hold > MAX_PAUSE_SECONDS else self._claimant.running:
            self._wakers[ticket].set()
        due = min(self._coordinator.due(), self._hold.until if hold else math.inf)
        self._alarm.deadline = min(self._alarm.deadline, due, self._claimant.due(now))
