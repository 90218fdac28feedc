"""The workload: people who ask and edit, and who hold each answer against the promises."""

import math
import random
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import shapely
import trio

from ...cache.answers.paging import read_page
from ...cache.errors import ParcelmeshError
from ...cache.geometry.boxes import Box
from ...cache.query import Query
from ...cache.source import Freshness
from ...cache.sources.breaker import MIN_PROBE_INTERVAL_SECONDS, PROBE_INTERVAL_SECONDS
from ...overlay.invalidation.spreading import MAX_PEERS_CONSULTED
from .backend import FlakyBackend
from .fleet import Fleet, Peer
from .limits import is_ready
from .oracle import Question, Reading, flaws_in
from .verdict import Verdict
from .world import COLOURS, LAYER, Version, World

DEADLINE_SECONDS = 30.0  # for a page, not counting the time for which its peer is stopped
PROMPT_SECONDS = 2.0  # for the reads of a page, not counting the back-end's time either
UNANNOUNCED_SHARE = 0.15  # of edits: only age gets rid of what they outdate

_TERMS = (
    *[Freshness()] * 10,
    Freshness(max_age=0),
    Freshness(max_age=2),
    Freshness(partial=True),
    Freshness(only_cached=True),
    Freshness(only_cached=True, partial=True),
)


def draw_question(world: World, rng: random.Random) -> Question:
    (x, y), how = world.place(rng), rng.random()
    query = Query(LAYER, freshness=rng.choice(_TERMS))
    if how < 0.12:
        query = replace(query, near=(x, y), k=rng.randint(1, 8), limit=rng.choice([4, 100, 100]))
    elif how < 0.98:
        width, height = rng.uniform(0.001, 0.006), rng.uniform(0.001, 0.004)
        window = Box(x - width, y - height, x + width, y + height)
        query = replace(query, region=(window,), limit=rng.choice([8, 100, 100, 100]))
    else:
        query = replace(query, limit=50)
    if rng.random() < 0.15:
        query = replace(query, properties=("revision", rng.choice(["colour", "height"])))
    colour, least = rng.choice(COLOURS), rng.randrange(10)
    filters: list[tuple[str | None, Callable[[Version], bool]]] = [
        (None, lambda _: True),
        (f"colour = '{colour}'", lambda it: it.colour == colour),
        (f"height >= {least}", lambda it: it.height >= least),
        (f"colour = '{colour}' OR height < 3", lambda it: it.colour == colour or it.height < 3),
    ]
    text, accepts = rng.choices(filters, [7, 1, 1, 1])[0]
    return Question(replace(query, filter=text), accepts)


def around(feature: Version, degrees: float) -> Question:
    x, y = shapely.get_coordinates(feature.shape)[0].tolist()
    return Question(Query(LAYER, (Box(x, y, x, y).padded(degrees),)))


class Users:
    def __init__(self, world: World, fleet: Fleet, backend: FlakyBackend, verdict: Verdict) -> None:
        self.disturbed_until = -math.inf
        """Until when some peers may be out of each other's reach."""
        self._world = world
        self._fleet = fleet
        self._backend = backend
        self._verdict = verdict
        self._rng = verdict.plan.rng("users")
        self._missed: dict[Peer, tuple[float, set[Box]]] = {}
        """When a peer came back, and what its neighbours could then have told it."""

    async def ask_anything(self) -> None:
        await self.ask(draw_question(self._world, self._rng))

    async def ask(self, question: Question, peer: Peer | None = None) -> None:
        """Read the first page at this peer, and each further one at any."""
        query, readings, names = question.query, list[Reading](), list[str]()
        while not readings or query.cursor:
            if not self._fleet.serving:
                return
            peer = peer if peer and not readings else self._rng.choice(self._fleet.serving)
            reading = await peer.call(partial(self._read, peer, query))
            if reading is None:
                return
            readings.append(reading)
            names.append(peer.laptop.name)
            query = replace(query, cursor=reading.page.cursor)
        counts = self._verdict.counts
        counts["answers checked"] += 1
        counts["of several pages"] += len(readings) > 1
        counts["with parts from other peers"] += any(each.page.used_peers for each in readings)
        counts["marked stale"] += any(each.page.stale for each in readings)
        counts["marked partial"] += any(each.page.missing for each in readings)
        if flaws := list(flaws_in(self._world, question, readings, self._verdict.plan)):
            self._verdict.violated(
                f"Wrong answer from {', '.join(names)}: {'; '.join(flaws)}. "
                f"Asked at {readings[0].began:.3f}: {question.query}"
            )

    async def race(self) -> None:
        """Edit a feature while it is being read, and read it again as the news spreads."""
        rng, feature = self._rng, self._world.pick()
        question = around(feature, rng.uniform(0.0005, 0.003))
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.ask, question)
            await trio.sleep(10 ** rng.uniform(-2.5, 0))
            nursery.start_soon(self.edit, feature)
            await trio.sleep(10 ** rng.uniform(-2.5, 0.5))
            await self.ask(question)

    async def edit(self, feature: Version | None = None) -> None:
        old, new = self._world.edit((feature or self._world.pick()).id, trio.current_time())
        if self._rng.random() < UNANNOUNCED_SHARE or not self._fleet.awake:
            return
        margin = self._rng.uniform(1e-7, 1e-6)
        new.invalidated = [box.padded(margin) for box in dict.fromkeys([old.box, new.box])]
        peer = self._rng.choice(self._fleet.awake)
        invalidate = partial(peer.cache.invalidator.invalidate, LAYER, tuple(new.invalidated))
        if (reach := await peer.call(invalidate)) is None:
            return
        self._verdict.counts["invalidations"] += 1
        runs = [laptop.last_run for laptop in self._fleet.laptops if laptop.last_run]
        knowing = [run for run in runs if run.invalidated() >= set(new.invalidated)]
        if peer.laptop.last_run not in knowing or len(knowing) < reach.confirmed:
            self._verdict.violated(f"{len(knowing)} peers know of an invalidation with {reach}.")

    async def welcome_back(self, peer: Peer) -> None:
        """It was stopped or shut down, and has to ask its neighbours before it answers."""
        awake = {other.id: other for other in self._fleet.awake}
        consulted = peer.node.chart.neighbours(peer.id)[:MAX_PEERS_CONSULTED]
        known = [awake[each].invalidated() for each in consulted if each in awake]
        if known and len(known) == len(consulted):
            self._missed[peer] = trio.current_time(), known[0].intersection(*known)
        await self.ask(around(self._world.last_outdated(), 0.0005), peer)

    async def _read(self, peer: Peer, query: Query) -> Reading | None:
        began, stopped, invalidated = trio.current_time(), peer.stopped_seconds, peer.invalidated()
        returned_at, missed = self._missed.get(peer, (-math.inf, set[Box]()))
        page, busy = None, self._backend.busy_seconds
        was_ready, skew = is_ready(peer), peer.laptop.skew
        try:
            page = await read_page(peer.cache, query)
        except ParcelmeshError as error:
            self._verdict.counts["errors"] += 1
            is_unheld = query.freshness.only_cached and "only-if-cached" in str(error)
            if not (is_unheld or self._may_take_backend_for_down(peer, began, 0)):
                self._verdict.violated(
                    f"{peer.laptop.name} reaches a healthy back-end, but said: {error} "
                    f"Asked at {began:.3f}: {query}"
                )
        is_lesser = page and (page.stale or page.missing) and not query.freshness.only_cached
        if is_lesser and not self._may_take_backend_for_down(
            peer, began, MIN_PROBE_INTERVAL_SECONDS
        ):
            self._verdict.violated(
                f"{peer.laptop.name} reaches a healthy back-end, but gave a stale or partial page. "
                f"Asked at {began:.3f}: {query}"
            )
        seconds = trio.current_time() - began - (peer.stopped_seconds - stopped)
        self._verdict.slowest_page_seconds = max(self._verdict.slowest_page_seconds, seconds)
        deadline = DEADLINE_SECONDS
        was_steady = (stopped, skew) == (peer.stopped_seconds, peer.laptop.skew)
        if was_ready and was_steady and self._can_do_without_others(peer, query, began):
            self._verdict.counts["pages held to 2 s"] += 1
            deadline = PROMPT_SECONDS + self._backend.busy_seconds - busy
        if seconds > deadline:
            self._verdict.violated(f"{peer.laptop.name} took {seconds:.1f} s over {query}")
        if self.disturbed_until <= returned_at:
            invalidated |= missed
        return page and Reading(page, began, trio.current_time(), invalidated)

    def _can_do_without_others(self, peer: Peer, query: Query, began: float) -> bool:
        return not (
            query.freshness.only_cached
            or self._may_take_backend_for_down(peer, began, MIN_PROBE_INTERVAL_SECONDS)
        )

    def _may_take_backend_for_down(self, peer: Peer, at: float, notice: float) -> bool:
        """It takes a probe to find out that it is back, and no query waits for a slow one."""
        if self._backend.slow_until >= at:
            notice = PROBE_INTERVAL_SECONDS
        return self._backend.has_failed(peer.id, at - notice)
