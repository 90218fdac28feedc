"""Runs a scenario: the production code of every peer, on a virtual clock and network.

result = run(Scenario(peers=30, topology="delaunay", baselines=("pooled",)))
result.total(since=30).hit_rate, result.total("pooled", since=30).hit_rate
"""

import gc
import math
from collections.abc import Callable, Generator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import zip_longest

import trio

from .clients import Clients
from .datasets import Dataset, load
from .determinism import run_virtually
from .events import Asking, Update, events_of, prior_of
from .origin import Oracle, Origin
from .results import OVERLAY, Result, Sample
from .scenario import Baseline, Scenario
from .systems import Overlay, Standalone, System, add_late_peers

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
        with collecting_rarely():
            series[name] = run_virtually(partial(trial.run, baseline), scenario.seed)
    return Result(scenario, series)


@contextmanager
def collecting_rarely() -> Generator[None]:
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
                else Overlay(scenario, self._origin, prior_of(scenario, self._dataset), background)
            )
            await system.start(scenario.peers - scenario.late_peers)
            began = trio.current_time()
            background.start_soon(add_late_peers, scenario, system, began)
            clients = Clients(scenario, self._dataset, self._oracle, self._origin, system)
            async with trio.open_nursery() as work:
                work.start_soon(self._take_samples, system, began, self._counters(system))
                for event in self._events:
                    await trio.sleep_until(began + event.seconds)
                    self._progress(event.seconds / scenario.seconds)
                    if isinstance(event, Asking):
                        work.start_soon(clients.ask, event, self._sample_at(event.seconds))
                    else:
                        work.start_soon(clients.update, event)
            background.cancel_scope.cancel()
        self._progress(1.0)
        return self._samples

    def _sample_at(self, seconds: float) -> Sample:
        number = int(round(seconds / self._scenario.sample_seconds, 9))
        return self._samples[min(number, len(self._samples) - 1)]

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
