"""Working on another peer's question, and keeping it informed meanwhile."""

import itertools
import logging
from collections.abc import Awaitable, Callable

import numpy as np
import trio

from ...cache.cells import Cell
from ...cache.crowds import Crowded
from ...cache.errors import ParcelmeshError, UnavailableError
from ...cache.features import ROW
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
        self._at_work: dict[int, tuple[float, PeerId, Working]] = {}
        """With the time of each one's next reminder, in that order."""
        self._numbers = itertools.count()
        self._is_reminding = False

    def start(
        self,
        asker: PeerId,
        query_id: int,
        wanted: tuple[Cell, ...],
        work: Callable[[], Awaitable[Reply]],
    ) -> None:
        """Send the asker what `work` returns, or why it failed."""
        if len(self._at_work) >= MAX_QUESTIONS_IN_FLIGHT:
            busy = UnavailableError("A peer has too many questions to answer; try again shortly.")
            self._node.send(asker, pack_failure(busy, query_id, wanted))
            return
        number, working = next(self._numbers), Working(query_id, wanted, SILENCE_SECONDS)
        self._at_work[number] = trio.current_time() + WORKING_INTERVAL_SECONDS, asker, working
        self._nursery.start_soon(self._reply, number, asker, working, work)
        if not self._is_reminding:
            self._is_reminding = True
            self._nursery.start_soon(self._keep_askers_waiting)

    async def _reply(
        self, number: int, asker: PeerId, working: Working, work: Callable[[], Awaitable[Reply]]
    ) -> None:
        try:
            self._send(asker, working, await _outcome(working, work))
        finally:
            del self._at_work[number]

    async def _keep_askers_waiting(self) -> None:
        """A slow back-end must not look like a dead peer.

        One task serves all, since starting and ending one costs as much as a quick answer.
        """
        await trio.sleep(WORKING_INTERVAL_SECONDS)
        while self._at_work:
            number, (due, asker, working) = next(iter(self._at_work.items()))
            if due <= (now := trio.current_time()):
                del self._at_work[number]
                self._at_work[number] = now + WORKING_INTERVAL_SECONDS, asker, working
                self._node.send(asker, working)
            else:
                await trio.sleep_until(due)
        self._is_reminding = False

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
        len(bundle.rows) + int(np.frombuffer(bundle.rows, dtype=ROW)["size"].sum())
        for bundle in reply.bundles
    )
