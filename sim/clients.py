"""Asking a system and updating its back-end, with a check on some of the answers."""

import random
from collections.abc import Sequence
from dataclasses import replace

from ..cache.answers.paging import read_page
from ..cache.errors import ParcelmeshError
from ..cache.features import Features
from ..cache.query import Page
from .datasets import Dataset
from .events import Asking, Update
from .origin import Oracle, Origin
from .results import Sample
from .scenario import Scenario
from .systems import System


class Clients:
    def __init__(
        self, scenario: Scenario, dataset: Dataset, oracle: Oracle, origin: Origin, system: System
    ) -> None:
        self._checked_share = scenario.checked_share
        self._dataset = dataset
        self._oracle = oracle
        self._origin = origin
        self._system = system
        self._rng = random.Random(f"trial {scenario.seed}")
        self._revisions: dict[int, int] = {}

    async def ask(self, asking: Asking, sample: Sample) -> list[Page]:
        """Counts the query in the sample. One that fails has no pages."""
        sample.queries += 1
        is_checked = self._rng.random() < self._checked_share
        revisions = dict(self._revisions) if is_checked else {}
        source, query = self._system.source_for(asking.user), asking.query
        try:
            pages = [await read_page(source, query)]
            while cursor := pages[-1].cursor:
                pages.append(await read_page(source, replace(query, cursor=cursor)))
        except ParcelmeshError:
            sample.failed += 1
            return []
        _count_origins(sample, pages)
        if is_checked:
            answer = Features.joined([page.features for page in pages])
            self._oracle.check(query, answer, revisions, self._origin.absent(answer, revisions))
            sample.checked += 1
        return pages

    async def update(self, update: Update) -> None:
        envelope = self._origin.update(update.feature, removes=update.removes)
        revision = self._origin.revision
        await self._system.invalidate(update.user, self._dataset.layer, envelope)
        self._revisions[int(self._dataset.features.keys[update.feature])] = revision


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
