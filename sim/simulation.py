"""Runs a scenario: the production code of every peer, on a virtual clock and network.

result = run(Scenario(peers=30, topology="delaunay", baselines=("pooled",)))
result.total(since=30).hit_rate, result.total("pooled", since=30).hit_rate
"""

import gc
import math
import random
from collections.abc import Callable, Generator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import zip_longest

import trio

from ..cache.boxes import Point
from ..cache.errors import ParcelmeshError
from ..cache.features import Features
from ..cache.paging import read_page
from ..cache.query import Page
from .datasets import Dataset, load
from .determinism import run_virtually
from .events import Asking, Update, events_of, place_of
from .origin import Oracle, Origin
from .results import OVERLAY, Result, Sample
from .scenario import Baseline, Scenario
from .systems import Overlay, Standalone, System

PRIOR_POINTS = 1_000
ALLOCATIONS_PER_COLLECTION = 100_000
_RUNNING_COUNTERS = (
    "backend_requests",
    "backend_features",
    "routed",
    "routed_hops",
    "messages",
    "bytes",
)

Progress = Callable[[str, float], None]
"""Told the name of the system that is running, and the share of it that is done."""


def run(scenario: Scenario, progress: Progress = lambda system, done: None) -> Result:
    """Simulate the overlay and then each baseline. Blocks, and must be called outside trio."""
    dataset = load(scenario.data, scenario.seed)
    events, oracle = events_of(scenario, dataset), Oracle(dataset)
    series: dict[str, list[Sample]] = {}
    for baseline in (None, *dict.fromkeys(scenario.baselines)):
        name = baseline or OVERLAY
        trial = _Trial(scenario, dataset, events, oracle, partial(progress, name))
        with _collecting_rarely():
            series[name] = run_virtually(partial(trial.run, baseline), scenario.seed)
    return Result(scenario, series)


@contextmanager
def _collecting_rarely() -> Generator[None]:
    """A thousand rosters hold a million entries, which the collector would scan over and over."""
    thresholds = gc.get_threshold()
    gc.set_threshold(ALLOCATIONS_PER_COLLECTION)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


class _Trial:
    """One system under the workload. Queries come on time, however slow the answers are."""

    def __init__(
        self,
        scenario: Scenario,
        dataset: Dataset,
        events: Sequence[Asking | Update],
        oracle: Oracle,
        progress: Callable[[float], None],
    ) -> None:
        self._scenario = scenario
        self._dataset = dataset
        self._events = events
        self._oracle = oracle
        self._progress = progress
        self._origin = Origin(dataset)
        self._rng = random.Random(f"trial {scenario.seed}")
        self._revisions: dict[int, int] = {}
        step = scenario.sample_seconds
        starts = [n * step for n in range(math.ceil(round(scenario.seconds / step, 9)))]
        self._samples = [Sample(start, min(step, scenario.seconds - start)) for start in starts]

    async def run(self, baseline: Baseline | None) -> list[Sample]:
        scenario = self._scenario
        self._progress(0.0)
        async with trio.open_nursery() as background:
            system: System = (
                Standalone(scenario, baseline, self._origin, background)
                if baseline
                else Overlay(scenario, self._origin, self._prior(), background)
            )
            await system.start(scenario.peers - scenario.late_peers)
            began = trio.current_time()
            background.start_soon(self._add_late_peers, system, began)
            async with trio.open_nursery() as work:
                work.start_soon(self._take_samples, system, began, self._counters(system))
                for event in self._events:
                    await trio.sleep_until(began + event.seconds)
                    self._progress(event.seconds / scenario.seconds)
                    if isinstance(event, Asking):
                        work.start_soon(self._ask, system, event)
                    else:
                        work.start_soon(self._update, system, event)
            background.cancel_scope.cancel()
        self._progress(1.0)
        return self._samples

    def _prior(self) -> list[Point]:
        rng, dataset = random.Random(f"prior {self._scenario.seed}"), self._dataset
        match self._scenario.prior:
            case "data":
                chosen = rng.choices(range(len(dataset.features)), k=PRIOR_POINTS)
                return [(x, y) for x, y in dataset.features.anchors[chosen].tolist()]
            case "extent":
                return [dataset.at((rng.random(), rng.random())) for _ in range(PRIOR_POINTS)]
            case "queries":
                queries = [event.query for event in self._events if isinstance(event, Asking)]
                return [place_of(query) for query in rng.choices(queries, k=PRIOR_POINTS)]

    async def _add_late_peers(self, system: System, began: float) -> None:
        late = self._scenario.late_peers
        for number in range(1, late + 1):
            await trio.sleep_until(began + self._scenario.joining_seconds * number / late)
            await system.add_peer()

    async def _ask(self, system: System, asking: Asking) -> None:
        number = int(round(asking.seconds / self._scenario.sample_seconds, 9))
        sample = self._samples[min(number, len(self._samples) - 1)]
        sample.queries += 1
        is_checked = self._rng.random() < self._scenario.checked_share
        revisions = dict(self._revisions) if is_checked else {}
        source, query = system.source_for(asking.user), asking.query
        try:
            pages = [await read_page(source, query)]
            while cursor := pages[-1].cursor:
                pages.append(await read_page(source, replace(query, cursor=cursor)))
        except ParcelmeshError:
            sample.failed += 1
            return
        _count_origins(sample, pages)
        if is_checked:
            answer = Features.joined([page.features for page in pages])
            self._oracle.check(query, answer, revisions, self._origin.absent(answer, revisions))
            sample.checked += 1

    async def _update(self, system: System, update: Update) -> None:
        envelope = self._origin.update(update.feature, removes=update.removes)
        revision = self._origin.revision
        await system.invalidate(update.user, self._dataset.layer, envelope)
        self._revisions[int(self._dataset.features.keys[update.feature])] = revision

    async def _take_samples(self, system: System, began: float, before: Sample) -> None:
        for sample in self._samples:
            await trio.sleep_until(began + sample.start + sample.seconds)
            now = self._counters(system)
            for name in _RUNNING_COUNTERS:
                setattr(sample, name, getattr(now, name) - getattr(before, name))
            pairs = zip_longest(now.served, before.served, fillvalue=0)
            sample.served = [served - earlier for served, earlier in pairs]
            before = now

    def _counters(self, system: System) -> Sample:
        return replace(
            system.counters(),
            backend_requests=self._origin.requests,
            backend_features=self._origin.features_sent,
        )


def _count_origins(sample: Sample, pages: Sequence[Page]) -> None:
    used_backend = any(page.used_backend for page in pages)
    sample.backend_queries += used_backend
    if count := sum(len(page.features) for page in pages):
        sample.from_local += sum(page.origins.local for page in pages) / count
        sample.from_peers += sum(page.origins.peers for page in pages) / count
    elif not used_backend:
        used_peers = any(page.used_peers for page in pages)
        sample.from_peers += used_peers
        sample.from_local += not used_peers
