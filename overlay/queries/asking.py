"""Putting a question to other peers and collecting what comes back, within deadlines."""

import math
import random
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

import trio

from ...cache.errors import BackendError
from ...cache.geometry.cells import Cell
from ...cache.source import Bundle, Want
from ...cache.timing.clock import Clock
from ...cache.timing.patience import Patience
from ...cache.timing.tasks import gather
from ..identity import PeerId
from ..invalidation.log import Log, includes
from ..node import Node
from ..wire import Message
from .large import Content, LargeFeatures
from .ledger import OVERDUE_SECONDS, SILENCE_SECONDS, Ledger
from .messages import Answer, Failed, Layers, Reply, Role, SchemaReply, TooCrowded, Working
from .packing import ask_for, unpack, unpack_failure
from .silences import Silences

MAX_UNREAD_REPLIES = 2_048
MAX_WAIT_SECONDS = 600.0  # however often a peer says that it is still working
STALL_SECONDS = 0.05  # a timer that is later than this shows that this peer itself was held up

_Event = tuple[PeerId, Reply | Working | None]
"""A reply, or `None` for a peer that was lost."""


@dataclass(slots=True)
class Collected:
    bundles: list[Bundle] = field(default_factory=list[Bundle])
    missing: list[Cell] = field(default_factory=list[Cell])
    """The cells that nobody answered."""
    unhelpful: set[PeerId] = field(default_factory=set[PeerId])
    failure: Exception | None = None
    """Why a peer could not answer, if it said."""


class Asker:
    def __init__(
        self, node: Node, log: Log, large: LargeFeatures, clock: Clock, rng: random.Random
    ) -> None:
        self._node = node
        self._log = log
        self._large = large
        self._clock = clock
        self._silences = Silences(node)
        # A restarted peer must not reuse ids that are still on ignore lists.
        self._last_id = rng.getrandbits(62)
        self._inboxes: dict[int, trio.MemorySendChannel[_Event]] = {}
        for kind in (Working, Answer, TooCrowded, Failed, Layers, SchemaReply):
            node.on(kind, self._deliver)
        node.on_unreachable(self._lose)

    async def collect(
        self,
        want: Want,
        role: Role,
        shares: Mapping[PeerId, Sequence[Cell]],
        first_hop: PeerId | None = None,
    ) -> Collected:
        """Send one `Ask` for all the shares by default to the first of their peers; gather replies.

        Peers that are known to be silent are left out, and all once the want's patience is spent.
        Raises what would happen to this peer too: `Crowded`, or the back-end's own error.
        """
        is_spent = _seconds_to_wait(want) < OVERDUE_SECONDS
        asked = {p: shares[p] for p in shares if not (is_spent or p in self._silences)}
        if first_hop and first_hop in self._silences:
            first_hop = None
        collected = await self._collect(want, role, asked, first_hop) if asked else Collected()
        for peer in shares:
            if peer not in asked:
                collected.missing += shares[peer]
                collected.unhelpful.add(peer)
        return collected

    async def collect_through(self, holder: PeerId, want: Want) -> Collected:
        """From a peer with the back-end. There is no other way, so it is worth every wait."""
        want = replace(want, patience=None)
        return await self._collect(want, Role.RELAY, {holder: want.cells}, None)

    async def _collect(
        self,
        want: Want,
        role: Role,
        shares: Mapping[PeerId, Sequence[Cell]],
        first_hop: PeerId | None,
    ) -> Collected:
        first_hop = first_hop or next(iter(shares))
        want = replace(want, cells=tuple(cell for share in shares.values() for cell in share))
        collected = Collected()
        named = self._large.near(want)  # Held here, since the store may drop them meanwhile.
        with self._inbox() as (query_id, inbox), trio.move_on_after(MAX_WAIT_SECONDS):
            asked_at, progress = self._clock(), self._log.progress
            ledger = Ledger(shares, first_hop, trio.current_time(), _seconds_to_wait(want))
            self._node.send(
                first_hop, ask_for(want, query_id, self._node.id, role, asked_at, named)
            )
            while not ledger.settled:
                with _charging(want.patience, query_id, ledger):
                    event = await _next_event(inbox, ledger.deadline)
                    if event is None:
                        self._heed_silence(ledger)
                    elif isinstance(reply := event[1], Answer) and not includes(
                        reply.progress, progress
                    ):
                        # It has yet to hear of an invalidation, and may have sent what that voids.
                        ledger.refuse(event[0], reply.cells)
                    else:
                        _enter(event, ledger, collected, asked_at, role)
                if want.patience and event and isinstance(event[1], Answer) and event[1].waited:
                    now = trio.current_time()
                    want.patience.spend(now - event[1].waited, now)
            for peer in ledger.unhelpful:
                self._node.doubt(peer)
            bundles = [self._whole(bundle, named) for bundle in collected.bundles]
            return Collected(bundles, ledger.unanswered, ledger.unhelpful, collected.failure)
        return Collected(missing=list(want.cells), unhelpful=set(shares))

    def _heed_silence(self, ledger: Ledger) -> None:
        ledger.excuse(self._silences.replied_at, self._silences.acked_at)
        if overdue := ledger.take_overdue(trio.current_time()):
            self._silences.challenge(overdue)
        ledger.expire(trio.current_time())

    async def collect_each(
        self, want: Want, role: Role, shares: Mapping[PeerId, Sequence[Cell]]
    ) -> list[Collected]:
        """Ask each peer for its share directly, all at once."""
        return await gather([partial(self.collect, want, role, {p: shares[p]}) for p in shares])

    async def call(self, peer: PeerId, question: Callable[[int], Message]) -> Reply | None:
        """One peer's reply to a question made from an id; `None` if it is or falls silent."""
        if peer in self._silences:
            return None
        with self._inbox() as (query_id, inbox), trio.move_on_after(MAX_WAIT_SECONDS):
            self._node.send(peer, question(query_id))
            seconds = SILENCE_SECONDS
            while event := await self._next_word(peer, inbox, seconds):
                _, reply = event
                if not isinstance(reply, Working):
                    return reply
                seconds = reply.seconds
        return None

    async def _next_word(
        self, peer: PeerId, inbox: trio.MemoryReceiveChannel[_Event], seconds: float
    ) -> _Event | None:
        deadline = trio.current_time() + seconds
        overdue_at = deadline - SILENCE_SECONDS + OVERDUE_SECONDS
        if event := await _next_from(peer, inbox, overdue_at):
            return event
        self._silences.challenge([peer])
        return None if peer in self._silences else await _next_from(peer, inbox, deadline)

    def _whole(self, bundle: Bundle, named: Mapping[int, Content]) -> Bundle:
        now = self._clock()  # A parcel from the future would outlast every invalidation.
        parcels = tuple(p._replace(fetched_at=min(p.fetched_at, now)) for p in bundle.parcels)
        features = self._large.restored(bundle.features, named)
        return replace(bundle, features=features, parcels=parcels)

    @contextmanager
    def _inbox(self) -> Generator[tuple[int, trio.MemoryReceiveChannel[_Event]]]:
        query_id = self._last_id = self._last_id + 1
        self._inboxes[query_id], inbox = trio.open_memory_channel[_Event](MAX_UNREAD_REPLIES)
        try:
            yield query_id, inbox
        finally:
            del self._inboxes[query_id]

    def _deliver(self, sender: PeerId, reply: Reply | Working) -> None:
        self._silences.note_reply(sender)
        if reply.id in self._inboxes:
            _offer(self._inboxes[reply.id], (sender, reply))

    def _lose(self, peer: PeerId) -> None:
        for inbox in self._inboxes.values():
            _offer(inbox, (peer, None))


def _seconds_to_wait(want: Want) -> float:
    """With no back-end to fall back on, patience does not run out."""
    return math.inf if want.patience is None or want.cached_only else want.patience.seconds_left


@contextmanager
def _charging(patience: Patience | None, query_id: int, ledger: Ledger) -> Generator[None]:
    if patience is None:
        yield
        return
    patience.at_stake[query_id] = ledger.late_from
    try:
        yield
    finally:
        del patience.at_stake[query_id]
        since = ledger.take_lost_time()
        if since is not None and since < (now := trio.current_time()):
            patience.spend(since, now)


def _offer(inbox: trio.MemorySendChannel[_Event], event: _Event) -> None:
    """An event that finds no room is as good as lost on the way, which the ledger copes with."""
    if inbox.statistics().current_buffer_used < MAX_UNREAD_REPLIES:
        inbox.send_nowait(event)


async def _next_event(inbox: trio.MemoryReceiveChannel[_Event], deadline: float) -> _Event | None:
    with trio.move_on_at(deadline):
        return await inbox.receive()
    # If it was this peer that was slow, what has arrived meanwhile still counts, though it may
    # have yet to be read from the socket.
    if (late := trio.current_time() - deadline) > STALL_SECONDS:
        with trio.move_on_after(min(late, OVERDUE_SECONDS)):
            return await inbox.receive()
    return inbox.receive_nowait() if inbox.statistics().current_buffer_used else None


async def _next_from(
    peer: PeerId, inbox: trio.MemoryReceiveChannel[_Event], deadline: float
) -> _Event | None:
    while event := await _next_event(inbox, deadline):
        if event[0] == peer:
            return event
    return None


def _enter(
    event: _Event, ledger: Ledger, collected: Collected, asked_at: float, role: Role
) -> None:
    sender, reply = event
    match reply:
        case None:
            ledger.lose(sender)
        case Working():
            ledger.claim(sender, reply.cells, trio.current_time(), reply.seconds, reply.worked)
        case Answer():
            is_owner = role not in (Role.HELP, Role.RELAY)
            bundles = [unpack(each, sender, asked_at, is_owner=is_owner) for each in reply.bundles]
            ledger.note_answer(sender, trio.current_time())
            if ledger.tick(reply.cells, trio.current_time()):
                collected.bundles += bundles
        case Failed() if reply.status != BackendError.status:
            # That peer's uplink, or its load: another may do better.
            ledger.refuse(sender, reply.cells)
            collected.failure = unpack_failure(reply)
        case Failed() | TooCrowded():
            ledger.tick(reply.cells, trio.current_time())
            raise unpack_failure(reply)
        case Layers() | SchemaReply():
            pass
