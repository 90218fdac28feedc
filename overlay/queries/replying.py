"""Working on another peer's question, and keeping it informed meanwhile."""

import logging
from collections.abc import Awaitable, Callable

import trio

from ...cache.cells import Cell
from ...cache.crowds import Crowded
from ...cache.errors import ParcelmeshError, UnavailableError
from ..identity import PeerId
from ..node import Node
from ..transport.interface import MAX_MESSAGE_BYTES
from .ledger import SILENCE_SECONDS
from .messages import Answer, Reply, Working
from .packing import pack_failure

MAX_QUESTIONS_IN_FLIGHT = 512
WORKING_INTERVAL_SECONDS = 0.2
SLOWEST_LINK_BYTES_PER_SECOND = 1 << 20
BULK_BYTES = 64 << 10  # larger answers let heartbeats overtake them
MAX_ANSWER_BYTES = MAX_MESSAGE_BYTES * 9 // 10

_log = logging.getLogger(__name__)


class Replier:
    def __init__(self, node: Node, nursery: trio.Nursery) -> None:
        self._node = node
        self._nursery = nursery
        self._in_flight = 0

    def start(
        self,
        asker: PeerId,
        query_id: int,
        wanted: tuple[Cell, ...],
        work: Callable[[], Awaitable[Reply]],
    ) -> None:
        """Send the asker what `work` returns, or why it failed."""
        if self._in_flight >= MAX_QUESTIONS_IN_FLIGHT:
            busy = UnavailableError("A peer has too many questions to answer; try again shortly.")
            self._node.send(asker, pack_failure(busy, query_id, wanted))
            return
        self._in_flight += 1
        self._nursery.start_soon(
            self._reply, asker, Working(query_id, wanted, SILENCE_SECONDS), work
        )

    async def _reply(
        self, asker: PeerId, working: Working, work: Callable[[], Awaitable[Reply]]
    ) -> None:
        try:
            async with trio.open_nursery() as reminders:
                reminders.start_soon(self._keep_waiting, asker, working)
                self._send(asker, working, await _outcome(working, work))
                reminders.cancel_scope.cancel()
        finally:
            self._in_flight -= 1

    async def _keep_waiting(self, asker: PeerId, working: Working) -> None:
        """A slow back-end must not look like a dead peer."""
        while True:
            await trio.sleep(WORKING_INTERVAL_SECONDS)
            self._node.send(asker, working)

    def _send(self, asker: PeerId, working: Working, reply: Reply) -> None:
        size = _size_of(reply)
        if size > MAX_ANSWER_BYTES:
            error = UnavailableError("An answer is too large to pass between peers; ask for less.")
            self._node.send(asker, pack_failure(error, working.id, working.cells))
        elif size > BULK_BYTES:
            seconds = working.seconds + size / SLOWEST_LINK_BYTES_PER_SECOND
            self._node.send(asker, Working(working.id, working.cells, seconds))
            self._node.send(asker, reply, bulk=True)
        else:
            self._node.send(asker, reply)


async def _outcome(working: Working, work: Callable[[], Awaitable[Reply]]) -> Reply:
    try:
        return await work()
    except (Crowded, ParcelmeshError) as failure:
        return pack_failure(failure, working.id, working.cells)
    except Exception:
        _log.exception("Could not answer a peer")
        bug = ParcelmeshError("A peer hit an internal error; see its log.")
        return pack_failure(bug, working.id, working.cells)


def _size_of(reply: Reply) -> int:
    if not isinstance(reply, Answer):
        return 0
    return sum(
        len(bundle.rows) + sum(map(len, bundle.encoded)) + sum(map(len, bundle.shapes))
        for bundle in reply.bundles
    )
