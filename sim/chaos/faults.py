"""How each kind of fault strikes, and how it ends."""

import itertools
import math
from collections.abc import Awaitable, Callable, Iterable, Sequence
from functools import partial

import trio

from ...overlay.identity import PeerId
from ...overlay.placement.placing import Grant
from ...overlay.queries.holders.bequeathing import bequeath
from ...overlay.queries.messages import Holding
from ...overlay.transport.interface import Address
from ...overlay.wire import Message
from .backend import EVERYONE, FlakyBackend
from .fleet import Fleet, Peer
from .plan import Fault, Kind
from .users import Users
from .verdict import Verdict

MAX_LOSS = 0.3
MAX_DUPLICATION = 0.5
MAX_DELAY_SECONDS = 1.5
MAX_BACKEND_DELAY_SECONDS = 2.0
BREAK_INTERVAL_SECONDS = 0.4  # the mean
_PORT = 7000


class Faults:
    def __init__(self, fleet: Fleet, backend: FlakyBackend, users: Users, verdict: Verdict) -> None:
        self._fleet = fleet
        self._network = fleet.network
        self._backend = backend
        self._users = users
        self._verdict = verdict
        self._rng = verdict.plan.rng("faults")
        self._addresses = (Address(f"10.1.0.{host}", _PORT) for host in itertools.count(1))

    async def strike(self, fault: Fault) -> None:
        """Returns when it is over."""
        ways: dict[Kind, Callable[[Fault], Awaitable[None]]] = {
            "loss": partial(self._raise, self._network, "loss", MAX_LOSS),
            "duplication": partial(self._raise, self._network, "duplication", MAX_DUPLICATION),
            "delay": partial(self._raise, self._network, "delay_s", MAX_DELAY_SECONDS),
            "broken connections": self._break_connections,
            "cut link": self._separate,
            "partition": self._separate,
            "one-way partition": self._separate,
            "crash of adjacent peers": self._crash_several,
            "crash of all but one": self._crash_several,
            "crash in a join": self._crash_midway,
            "crash in a hand-over": self._crash_midway,
            "simultaneous joins": self._join_several,
            "leave": self._leave,
            "restart": self._restart,
            "pause": self._stop,
            "sleep": self._stop,
            "address change": self._move,
            "clock jump": self._jump,
            "slow back-end": partial(
                self._raise, self._backend, "delay_s", MAX_BACKEND_DELAY_SECONDS
            ),
            "back-end down": self._close_backend,
            "route to the back-end lost": self._close_backend,
            "replies cut short": self._cut_replies,
        }
        await trio.sleep(fault.at)
        if self._fleet.awake:
            await ways[fault.kind](fault)

    async def _raise(self, target: object, setting: str, most: float, fault: Fault) -> None:
        if getattr(target, setting):
            return
        amount = most * min(1, self._rng.uniform(0.2, 1.3))
        self._verdict.struck(fault.kind, f"{amount:.2f} for {fault.seconds:.1f} s")
        if fault.kind in ("loss", "delay"):
            self._disturb(fault.seconds + MAX_DELAY_SECONDS)
        setattr(target, setting, amount)
        await trio.sleep(fault.seconds)
        setattr(target, setting, 0.0)

    async def _break_connections(self, fault: Fault) -> None:
        self._verdict.struck(fault.kind, f"for {fault.seconds:.1f} s")
        self._disturb(fault.seconds)
        with trio.move_on_after(fault.seconds):
            while self._fleet.serving:
                self._network.break_links(self._rng.choice(self._fleet.serving).id)
                await trio.sleep(self._rng.expovariate(1 / BREAK_INTERVAL_SECONDS))

    async def _separate(self, fault: Fault) -> None:
        peers = self._rng.sample(self._fleet.serving, len(self._fleet.serving))
        if len(peers) < 2:
            return
        peers = peers[:2] if fault.kind == "cut link" else peers
        border = self._rng.randrange(1, len(peers))
        these, those = peers[:border], peers[border:]
        ways = [(one.id, other.id) for one in these for other in those]
        if fault.kind != "one-way partition":
            ways += [(other, one) for one, other in ways]
        detail = f"{_names(these)} from {_names(those)} for {fault.seconds:.1f} s"
        self._verdict.struck(fault.kind, detail)
        self._disturb(fault.seconds)
        with self._network.blocking(ways):
            await trio.sleep(fault.seconds)

    async def _crash_several(self, fault: Fault) -> None:
        first = self._anyone()
        victims = [peer for peer in self._fleet.serving if peer is not first]
        if fault.kind == "crash of adjacent peers":
            beside = [peer for peer in victims if peer.id in first.node.chart.neighbours(first.id)]
            victims = [first, *beside[: self._rng.randint(1, 2)]][: len(victims)]
        if len(victims) < (2 if fault.kind == "crash of adjacent peers" else 1):
            return
        self._crash(fault, victims)
        await trio.sleep(fault.seconds)
        async with trio.open_nursery() as nursery:
            for victim in victims:
                if self._rng.random() < 0.4:
                    nursery.start_soon(self._bring_back, victim)

    async def _crash_midway(self, fault: Fault) -> None:
        """Either end, just as ground or parcels have been offered."""

        def tripwire(receiver: Peer, sender: PeerId, message: Message) -> None:
            is_handover = isinstance(message, Holding) and message.handover
            if isinstance(message, Grant) if fault.kind == "crash in a join" else is_handover:
                ends = [receiver, *(peer for peer in self._fleet.serving if peer.id == sender)]
                victim = self._rng.choice(ends)
                if self._fleet.serving != [victim]:
                    self._fleet.tripwires.remove(tripwire)
                    self._crash(fault, [victim])

        self._fleet.tripwires.append(tripwire)
        await self._fleet.start()
        await trio.sleep(1)
        if tripwire in self._fleet.tripwires:
            self._fleet.tripwires.remove(tripwire)

    async def _join_several(self, fault: Fault) -> None:
        count = self._rng.randint(2, 3)
        self._verdict.struck(fault.kind, f"{count} peers")
        async with trio.open_nursery() as nursery:
            for _ in range(count):
                nursery.start_soon(self._fleet.start)

    async def _leave(self, fault: Fault) -> None:
        if len(self._fleet.serving) < 2:
            return
        peer = self._anyone()
        self._verdict.struck(fault.kind, peer.laptop.name)
        self._fleet.serving.remove(peer)
        await peer.call(partial(bequeath, peer.node, peer.store, peer.laptop.clock))
        await peer.call(peer.node.leave)
        self._disturb(0)
        self._fleet.crash(peer)

    async def _restart(self, fault: Fault) -> None:
        peer = self._anyone()
        self._crash(fault, [peer])
        await trio.sleep(fault.seconds * self._rng.choice([0.01, 1]))
        await self._bring_back(peer)

    async def _stop(self, fault: Fault) -> None:
        """What is sent to a paused peer waits for it. What is sent to a sleeping one is lost."""
        peer = self._anyone()
        self._verdict.struck(fault.kind, f"{peer.laptop.name} for {fault.seconds:.1f} s")
        self._disturb(fault.seconds)
        others = [laptop.identity.id for laptop in self._fleet.laptops]
        ways = [(other, peer.id) for other in others if other != peer.id]
        peer.freeze()
        try:
            with self._network.blocking(ways if fault.kind == "sleep" else []):
                await trio.sleep(fault.seconds)
        finally:
            peer.stopped_seconds += fault.seconds
            peer.thaw()
        if peer in self._fleet.serving:
            if fault.kind == "sleep":
                self._network.break_links(peer.id)
            await self._users.welcome_back(peer)

    async def _move(self, fault: Fault) -> None:
        peer, address = self._anyone(), next(self._addresses)
        self._verdict.struck(fault.kind, f"{peer.laptop.name} to {address}")
        self._disturb(math.inf)  # A peer that is away now will not know the address.
        self._network.move(peer.id, address)

    async def _jump(self, fault: Fault) -> None:
        """The clock of ages only ever jumps ahead. The wall clock goes either way."""
        laptop = self._anyone().laptop
        ahead, wall = 10 ** self._rng.uniform(0, 4), self._rng.uniform(-1e5, 1e5)
        self._verdict.struck(
            fault.kind, f"{laptop.name} by {ahead:.0f} s, its date by {wall:.0f} s"
        )
        laptop.skew += ahead
        laptop.wall_skew += wall

    async def _close_backend(self, fault: Fault) -> None:
        some = self._rng.sample(self._fleet.serving, (len(self._fleet.serving) + 1) // 2)
        is_down = fault.kind == "back-end down"
        closed = [EVERYONE] if is_down else [peer.id for peer in some]
        whom = "all" if is_down else _names(some)
        self._verdict.struck(fault.kind, f"to {whom} for {fault.seconds:.1f} s")
        await self._backend.close(closed, fault.seconds)

    async def _cut_replies(self, fault: Fault) -> None:
        self._verdict.struck(fault.kind, f"for {fault.seconds:.1f} s")
        self._backend.cutting += 1
        await trio.sleep(fault.seconds)
        self._backend.cutting -= 1

    def _anyone(self) -> Peer:
        return self._rng.choice(self._fleet.awake)

    def _disturb(self, seconds: float) -> None:
        until = trio.current_time() + seconds
        self._users.disturbed_until = max(self._users.disturbed_until, until)

    def _crash(self, fault: Fault, victims: Sequence[Peer]) -> None:
        self._verdict.struck(fault.kind, _names(victims))
        self._disturb(0)
        for victim in victims:
            self._fleet.crash(victim)

    async def _bring_back(self, crashed: Peer) -> None:
        if peer := await self._fleet.start(crashed.laptop):
            await self._users.welcome_back(peer)


def _names(peers: Iterable[Peer]) -> str:
    return " ".join(peer.laptop.name for peer in peers)
