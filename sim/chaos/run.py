"""One run: peers join, a storm rages over their users, and then all has to heal."""

import logging
import traceback
from collections.abc import Awaitable, Callable
from functools import partial

import trio

from ..determinism import run_virtually
from .backend import FlakyBackend
from .faults import Faults
from .fleet import Fleet
from .healing import introduce_strangers, wounds
from .limits import overflows, scaled_down
from .plan import STORM_SECONDS, Plan
from .users import Users, around
from .verdict import Event, LoggedErrors, Verdict
from .world import World

QUERIES = 11
EDITS = 4
RACES = 4  # each an edit between two queries
MAX_STORM_SECONDS = 150.0  # until the last fault, join and query have ended
HEALING_SECONDS = 20.0
CHECK_INTERVAL_SECONDS = 0.5
SHARING_ROUNDS = 6  # ground may change hands during one
ROOM_BYTES = 1 << 20
SMALL_WINDOW_DEGREES = 0.0005


def run_chaos(plan: Plan) -> Verdict:
    """The same plan gives the same verdict. No other trio may run in the process meanwhile."""
    verdict = Verdict(plan)
    logger, errors = logging.getLogger("parcelmesh"), LoggedErrors(verdict)
    logger.addHandler(errors)
    try:
        with scaled_down(plan):
            run_virtually(partial(_run, verdict), plan.seed)
    except Exception:
        at = verdict.story[-1].at if verdict.story else 0.0
        verdict.violations.append(Event(at, f"An exception escaped: {traceback.format_exc()}"))
    finally:
        logger.removeHandler(errors)
    return verdict


async def _run(verdict: Verdict) -> None:
    async with trio.open_nursery() as nursery:
        trial = _Trial(verdict, nursery)
        nursery.start_soon(trial.watch_limits)
        with trio.move_on_after(MAX_STORM_SECONDS) as waiting:
            await trial.weather_storm()
            if await trial.heal():
                await trial.use_healed_overlay()
        if waiting.cancelled_caught:
            verdict.violated("A query, a join or an invalidation never ended.")
        nursery.cancel_scope.cancel()


class _Trial:
    def __init__(self, verdict: Verdict, nursery: trio.Nursery) -> None:
        self._verdict = verdict
        self._plan = plan = verdict.plan
        self._rng = plan.rng("times")
        self._world = World(plan.rng("world"))
        self._backend = FlakyBackend(
            self._world, plan.rng("back-end"), selects=plan.backend_selects
        )
        self._fleet = Fleet(plan, self._world, self._backend, nursery)
        self._users = Users(self._world, self._fleet, self._backend, verdict)

    async def watch_limits(self) -> None:
        found: list[str] = []
        while not found:
            await trio.sleep(CHECK_INTERVAL_SECONDS)
            found = [each for peer in self._fleet.serving for each in overflows(peer)]
        self._verdict.violated(found[0])

    async def weather_storm(self) -> None:
        for _ in range(self._plan.peers):
            await self._fleet.start()
        users = self._users
        faults = Faults(self._fleet, self._backend, users, self._verdict)
        async with trio.open_nursery() as storm:
            for fault in self._plan.faults:
                storm.start_soon(faults.strike, fault)
            for act in [users.ask_anything] * QUERIES + [users.edit] * EDITS + [users.race] * RACES:
                storm.start_soon(_after, self._rng.uniform(0, STORM_SECONDS), act)
        if not self._fleet.serving:
            await self._fleet.start()

    async def heal(self) -> bool:
        began, peers = trio.current_time(), self._fleet.serving
        while wound := next(wounds(peers), None):
            if trio.current_time() - began >= HEALING_SECONDS:
                self._verdict.violated(f"Not healed after {HEALING_SECONDS:g} s: {wound}.")
                return False
            introduce_strangers(peers)
            await trio.sleep(CHECK_INTERVAL_SECONDS)
        self._verdict.healing_seconds = trio.current_time() - began
        self._verdict.story.append(Event(trio.current_time(), f"healed, with {len(peers)} peers"))
        return True

    async def use_healed_overlay(self) -> None:
        """What one peer has fetched must serve all, and none may show what was last outdated."""
        peers, feature = self._fleet.serving, self._world.last_outdated()
        for peer in peers:  # A full cache may rightly evict what it has only just fetched.
            peer.store.budget_bytes += ROOM_BYTES
        for _ in range(SHARING_ROUNDS):
            question = around(feature, SMALL_WINDOW_DEGREES)
            await self._users.ask(question, peers[0])
            requests = self._backend.requests
            for peer in peers[1:] or peers:
                await self._users.ask(question, peer)
            if self._backend.requests == requests:
                break
            feature = self._rng.choice(self._world.current())  # Copies of that one prove nothing.
        else:
            self._verdict.violated("The back-end's load did not fall: peers fetch the same again.")
        evicted = sum(peer.store.stats().evicted_parcels for peer in peers)
        self._verdict.counts["parcels evicted"] += evicted
        widened = sum(peer.cache.stats().widening_fetches for peer in peers)
        self._verdict.counts["widening fetches"] += widened


async def _after(seconds: float, act: Callable[[], Awaitable[None]]) -> None:
    await trio.sleep(seconds)
    await act()
