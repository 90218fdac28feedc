"""How old an answer may be, and what is served when nothing that young can be had."""

import math
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field, replace

from .clock import Clock
from .errors import BackendError, BackendTimeoutError, ParcelmeshError, error_for_status
from .source import Bundle, Origin, Want
from .store import Store

MERGE_AGE_SHARE = 0.25  # of the maximum age: the most life that a parcel loses by a merge


@dataclass(frozen=True, slots=True)
class Ageing:
    clock: Clock
    max_age: float
    by_layer: Mapping[str, float] = field(default_factory=dict[str, float])

    def max_age_of(self, layer: str) -> float:
        return self.by_layer.get(layer, self.max_age)

    def govern(self, store: Store) -> None:
        shortest = min([self.max_age, *self.by_layer.values()])
        store.merge_seconds = min(store.merge_seconds, shortest * MERGE_AGE_SHARE)

    async def read(
        self, read: Callable[[Want], Awaitable[list[Bundle]]], want: Want
    ) -> list[Bundle]:
        """Read on the client's terms, and mark each bundle with its age."""
        terms = want.freshness
        limit = min(
            self.max_age_of(want.layer), math.inf if terms.max_age is None else terms.max_age
        )
        fresh_since = max(want.fresh_since, self.clock() - limit)
        want = replace(want, fresh_since=fresh_since, cached_only=terms.only_cached)
        failure = None
        try:
            bundles = await read(want)
        except BackendError as error:
            # A client that names an age means it, and versions cannot be checked offline.
            allows_stale = terms.max_age is None
            if want.versions is not None or not (allows_stale or terms.partial):
                raise
            failure, want = error, replace(want, cached_only=True)
            bundles = await read(want)
            missing = tuple(cell for bundle in bundles for cell in bundle.missing)
            if missing and allows_stale:
                bundles = [replace(bundle, missing=()) for bundle in bundles]
                bundles += await read(replace(want, cells=missing, fresh_since=-math.inf))
        if not terms.partial and any(bundle.missing for bundle in bundles):
            raise _not_held(failure)
        return [self._marked(each, fresh_since if failure else -math.inf) for each in bundles]

    async def find(
        self, fetch: Callable[[str, str], Awaitable[Bundle]], store: Store, layer: str, key: str
    ) -> Bundle:
        fresh_since = self.clock() - self.max_age_of(layer)
        features = store.find(layer, key)
        held = Bundle(features, (), Origin.LOCAL, oldest=features.fetched_at.min(initial=math.inf))
        if not len(features) or held.oldest < fresh_since:
            try:
                return await fetch(layer, key)
            except BackendError:
                if not len(features):
                    raise
        return self._marked(held, fresh_since)

    def _marked(self, bundle: Bundle, fresh_since: float) -> Bundle:
        age = max(0.0, self.clock() - bundle.oldest)
        return replace(bundle, age=age, stale=bool(bundle.oldest < fresh_since))


def _not_held(failure: BackendError | None) -> ParcelmeshError:
    if failure is None:  # RFC 9111 names 504 for this
        return BackendTimeoutError(
            "No peer holds all of this ground fresh enough; ask again without only-if-cached."
        )
    return error_for_status(failure.status, f"No peer holds all of this ground. {failure}")
