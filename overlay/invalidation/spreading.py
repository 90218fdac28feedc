"""Invalidations go to every living peer at once, and to the others when they are heard from."""

import hashlib
import math
import time
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import msgspec
import trio

from ...cache.geometry.boxes import WORLD, Region
from ...cache.parcels.store import Store
from ...cache.timing.clock import Clock
from ..identity import PeerId
from ..node import Node
from ..wire import Message
from .log import Invalidation, Log, Progress, includes, received

CONFIRM_SECONDS = 1.0
OWN_SAVE_SECONDS = 10.0
CATCH_UP_SECONDS = 0.5
CATCH_UP_ROUNDS = 4  # the first question may go into a link that broke during the sleep
ASLEEP_SECONDS = CONFIRM_SECONDS  # between two ticks; a peer too late to confirm must notice
MAX_PEERS_CONSULTED = 3
JUMP_SECONDS = 0.5  # that the clock of ages gains on trio's, which stands still in a sleep


class Invalidations(Message, tag="invalidations"):
    """All that the sender knows beyond `since`. It is answered with a `Saved`."""

    since: Progress
    entries: list[Invalidation]


class Seen(Message, tag="seen"):
    progress: Progress
    wants_reply: bool = False


class Saved(Message, tag="saved"):
    """Not even a crash will bring back what these invalidations dropped at the sender."""

    progress: Progress


class Reach(NamedTuple):
    confirmed: int
    """Peers that have dropped their copies, this one included."""
    pending: int
    """Peers that did not answer in time or are away. They will drop theirs on their return."""


class Invalidator:
    def __init__(self, node: Node, store: Store, nursery: trio.Nursery, clock: Clock) -> None:
        self.log = Log()
        self._node = node
        self._store = store
        self._clock = clock
        self.save: Callable[[], Awaitable[None]] = trio.lowlevel.checkpoint
        """Returns once the log, as it was at the call, would outlive a crash."""
        self.wall_clock_ns: Callable[[], int] = time.time_ns
        self._saved: dict[trio.lowlevel.Task, dict[PeerId, Progress]] = {}
        """For each call of `invalidate` under way, what peers have confirmed since it began."""
        self._awaiting_save: dict[PeerId, None] = {}
        self._save_due = trio.Event()
        self._seen: dict[PeerId, Progress] = {}
        """What peers have said while this one is catching up."""
        self._heard = trio.lowlevel.ParkingLot()
        self._awake_at: float | None = None
        self._lead = clock() - trio.current_time()
        self._jumped_at = -math.inf
        self._catching_up = trio.Lock()
        node.on(Invalidations, self._on_invalidations)
        node.on(Seen, self._on_seen)
        node.on(Saved, self._on_saved)
        node.ride_heartbeats("invalidations", self._digest, self._on_digest)
        node.on_tick(self._notice_sleep)
        nursery.start_soon(self._keep_saved)

    def restore(self, entries: Iterable[Invalidation]) -> None:
        """Take in the log of an earlier run, before any parcels of that run."""
        self._apply(self.log.learn(entries, {}))

    async def invalidate(self, layer: str, region: Region | None) -> Reach:
        """Drop every copy of what has been fetched in the region; `None` is the whole layer."""
        await self.caught_up()
        me, now = self._node.id, self._clock()
        last = self.log.progress.get(me, 0)
        first = max(last + 1, self._fresh_number())
        boxes = (WORLD,) if region is None else region
        entries = [Invalidation(me, first + at, layer, box, now) for at, box in enumerate(boxes)]
        self._apply(self.log.learn(entries, {}))
        self._save_due.set()

        members = [member for member in self._node.members() if member.id != me]
        living = [member.id for member in members if member.state != "dead"]
        for peer in living:
            self._node.send(peer, Invalidations({me: last}, self._with_ages(entries)))
        issued = {me: self.log.progress.get(me, 0)}

        def have_saved(peers: Iterable[PeerId]) -> int:
            return sum(includes(saved.get(peer, {}), issued) for peer in peers)

        call = trio.lowlevel.current_task()
        saved = self._saved[call] = dict[PeerId, Progress]()
        try:
            await self._until(lambda: bool(have_saved([me])), OWN_SAVE_SECONDS)
            await self._until(lambda: have_saved(living) == len(living), CONFIRM_SECONDS)
        finally:
            del self._saved[call]
        confirmed = have_saved([me, *living])
        return Reach(confirmed, 1 + len(members) - confirmed)

    async def caught_up(self) -> None:
        """After a start or a sleep, hear what was missed before anything is served."""
        if self._is_awake():
            return
        async with self._catching_up:
            if not self._is_awake():
                self._seen.clear()
                for _ in range(CATCH_UP_ROUNDS):
                    asked_at = self._clock()
                    is_level = await self._consult()
                    if self._clock() - asked_at >= ASLEEP_SECONDS:
                        self._seen.clear()  # It slept again, so those answers are old.
                    elif is_level:
                        break
                self._seen.clear()
                self._awake_at = self._clock()

    async def _consult(self) -> bool:
        """Whether this peer now knows all that those who answered know."""
        peers = self._node.chart.neighbours(self._node.id)[:MAX_PEERS_CONSULTED]
        for peer in peers:
            self._node.send(peer, Seen(self.log.progress, wants_reply=True))

        def level() -> list[bool]:
            return [includes(self.log.progress, self._seen[p]) for p in peers if p in self._seen]

        # Not just the first to answer, which may have slept as well.
        await self._until(lambda: sum(level()) == len(peers), CATCH_UP_SECONDS)
        return not peers or (any(level()) and all(level()))

    def _is_awake(self) -> bool:
        return self._awake_at is not None and self._clock() - self._awake_at < ASLEEP_SECONDS

    def _notice_jump(self) -> None:
        lead = self._clock() - trio.current_time()
        if lead - self._lead > JUMP_SECONDS:
            self._jumped_at = self._clock()
        self._lead = lead

    def _notice_sleep(self) -> None:
        self._notice_jump()
        if self._is_awake():
            self._awake_at = self._clock()

    async def _keep_saved(self) -> None:
        """One write serves all that came during the last, so a burst costs few."""
        while True:
            await self._save_due.wait()
            self._save_due = trio.Event()
            progress, waiting, self._awaiting_save = self.log.progress, self._awaiting_save, {}
            await self.save()
            for peer in waiting:
                self._node.send(peer, Saved(progress))
            self._on_saved(self._node.id, Saved(progress))

    def _digest(self, peer: PeerId) -> bytes | None:
        return _digest_of(self.log.progress) if self.log.progress else None

    def _on_digest(self, sender: PeerId, digest: bytes) -> None:
        if digest != _digest_of(self.log.progress):
            self._node.send(sender, Seen(self.log.progress))

    def _on_seen(self, sender: PeerId, seen: Seen) -> None:
        if news := self.log.after(seen.progress):
            self._node.send(sender, Invalidations(seen.progress, self._with_ages(news)))
        if seen.wants_reply:
            self._node.send(sender, Seen(self.log.progress))
        if self._catching_up.locked():
            self._seen[sender] = seen.progress
        self._heard.unpark_all()

    def _on_invalidations(self, sender: PeerId, message: Invalidations) -> None:
        self._apply(self.log.learn(self._in_transit(received(message.entries)), message.since))
        if not includes(self.log.progress, message.since):
            self._node.send(sender, Seen(self.log.progress))  # which asks for the gap
        self._awaiting_save[sender] = None
        self._save_due.set()
        self._heard.unpark_all()

    def _on_saved(self, sender: PeerId, saved: Saved) -> None:
        for confirmations in self._saved.values():
            confirmations[sender] = saved.progress
        self._heard.unpark_all()

    def _with_ages(self, entries: Iterable[Invalidation]) -> list[Invalidation]:
        """A jump may overstate the time that passed, and a time that is early voids too little."""
        self._notice_jump()
        return self._in_transit(e._replace(before=max(e.before, self._jumped_at)) for e in entries)

    def _in_transit(self, entries: Iterable[Invalidation]) -> list[Invalidation]:
        """Times to ages, and ages to times. The journey makes a time later, which is safe."""
        now = self._clock()
        return [each._replace(before=now - each.before) for each in entries]

    def _apply(self, entries: Sequence[Invalidation]) -> None:
        for each in entries:
            self._store.invalidate(each.layer, each.box, each.before)
        self.log.adopt_oldest(self._node.id, self._fresh_number())

    def _fresh_number(self) -> int:
        """From the wall clock, so that a peer that has lost its log does not use a number twice."""
        return self.wall_clock_ns() // 1000

    async def _until(self, condition: Callable[[], bool], seconds: float) -> None:
        with trio.move_on_after(seconds):
            while not condition():
                await self._heard.park()


def _digest_of(progress: Mapping[PeerId, int]) -> bytes:
    return hashlib.blake2b(msgspec.msgpack.encode(sorted(progress.items())), digest_size=8).digest()
