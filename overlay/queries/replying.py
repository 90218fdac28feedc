"""Working on another peer's question, and keeping it informed meanwhile."""

import itertools
import logging
from collections.abc import Awaitable, Callable
from typing import NamedTuple

import trio

from ...cache.crowds import Crowded
from ...cache.errors import ParcelmeshError, UnavailableError
from ...cache.geometry.cells import Cell
from ...cache.timing.patience import Patience
from ..identity import PeerId
from ..node import Node
from ..transport.interface import MAX_MESSAGE_BYTES
from .ledger import SILENCE_SECONDS, WORKING_INTERVAL_SECONDS
from .messages import Answer, Reply, Working
from .packing import pack_failure

MAX_QUESTIONS_IN_FLIGHT = 512
SLOWEST_LINK_BYTES_PER_SECOND = 1 << 20
BULK_BYTES = 64 << 10  # larger answers let heartbeats overtake them
MAX_ANSWER_BYTES = MAX_MESSAGE_BYTES * 9 // 10

_log = logging.getLogger(__name__)


class _Question(NamedTuple):
    asker: PeerId
    id: int
    cells: tuple[Cell, ...]
    arrived_at: float
    patience: Patience | None

    def working(self, seconds: float = SILENCE_SECONDS) -> Working:
        now = trio.current_time()
        lost = self.patience.seconds_lost(now) if self.patience else 0.0
        return Working(self.id, self.cells, seconds, max(0.0, now - self.arrived_at - lost))


class Replier:
    def __init__(self, node: Node, nursery: trio.Nursery) -> None:
        self._node = node
        self._nursery = nursery
        self._at_work: dict[int, tuple[float, _Question]] = {}
        """With the time of each one's next reminder, in that order."""
        self._numbers = itertools.count()
        self._is_reminding = False

    def start(
        self,
        asker: PeerId,
        query_id: int,
        wanted: tuple[Cell, ...],
        work: Callable[[], Awaitable[Reply]],
        patience: Patience | None = None,
    ) -> None:
        """Send the asker what `work` returns, or why it failed. It may draw on `patience`."""
        if len(self._at_work) >= MAX_QUESTIONS_IN_FLIGHT:
            busy = UnavailableError("A peer has too many questions to answer; try again shortly.")
            self._node.send(asker, pack_failure(busy, query_id, wanted))
            return
        number, now = next(self._numbers), trio.current_time()
        question = _Question(asker, query_id, wanted, now, patience)
        self._at_work[number] = now + WORKING_INTERVAL_SECONDS, question
        self._nursery.start_soon(self._reply, number, question, work)
        if not self._is_reminding:
            self._is_reminding = True
            self._nursery.start_soon(self._keep_askers_waiting)

    async def _reply(
        self, number: int, question: _Question, work: Callable[[], Awaitable[Reply]]
    ) -> None:
        try:
            self._send(question, await _outcome(question, work))
        finally:
            del self._at_work[number]

    async def _keep_askers_waiting(self) -> None:
        """A slow back-end must not look like a dead peer.

        One task serves all, since starting and ending one costs as much as a quick answer.
        """
        await trio.sleep(WORKING_INTERVAL_SECONDS)
        now = trio.current_time()  # Read once a round, so that even a slow round ends.
        while self._at_work:
            number, (due, question) = next(iter(self._at_work.items()))
            if due <= now:
                del self._at_work[number]
                self._at_work[number] = trio.current_time() + WORKING_INTERVAL_SECONDS, question
                self._node.send(question.asker, question.working())
            else:
                await trio.sleep_until(due)
                now = trio.current_time()
        self._is_reminding = False

    def _send(self, question: _Question, reply: Reply) -> None:
        asker, size = question.asker, _size_of(reply)
        if size > MAX_ANSWER_BYTES:
            error = UnavailableError("An answer is too large to pass between peers; ask for less.")
            self._node.send(asker, pack_failure(error, question.id, question.cells))
        elif size > BULK_BYTES:
            seconds = SILENCE_SECONDS + size / SLOWEST_LINK_BYTES_PER_SECOND
            self._node.send(asker, question.working(seconds))
            self._node.send(asker, reply, bulk=True)
        else:
            self._node.send(asker, reply)


async def _outcome(question: _Question, work: Callable[[], Awaitable[Reply]]) -> Reply:
    try:
        return await work()
    except (Crowded, ParcelmeshError) as failure:
        return pack_failure(failure, question.id, question.cells)
    except Exception:
        _log.exception("Could not answer a peer")
        bug = ParcelmeshError("A peer hit an internal error; see its log.")
        return pack_failure(bug, question.id, question.cells)


def _size_of(reply: Reply) -> int:
    if not isinstance(reply, Answer):
        return 0
    return sum(
        len(bundle.rows) + sum(map(len, bundle.encoded)) + sum(map(len, bundle.shapes))
        for bundle in reply.bundles
    )
