"""How old an answer may be, and what is served when nothing that young can be had."""

import math
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field, replace

from .errors import BackendError, BackendTimeoutError, ParcelmeshError, error_for_status
from .parcels.store import Store
from .source import Bundle, Freshness, Origin, Want
from .timing.clock import Clock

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
        if want.versions is not None:  # They vouch for a parcel of any age, as of now.
            bundles = await read(replace(want, cached_only=terms.only_cached))
            if not terms.partial and any(bundle.missing for bundle in bundles):
                raise _not_held("all of this ground", terms, None)
            return bundles
        fresh_since = max(want.fresh_since, self._fresh_since(want.layer, terms))
        want = replace(want, fresh_since=fresh_since, cached_only=terms.only_cached)
        failure = None
        try:
            bundles = await read(want)
        except BackendError as error:
            # A client that names an age means it.
            allows_stale = terms.max_age is None
            if not (allows_stale or terms.partial):
                raise
            failure, want = error, replace(want, cached_only=True)
            bundles = await read(want)
            missing = tuple(cell for bundle in bundles for cell in bundle.missing)
            if missing and allows_stale:
                bundles = [replace(bundle, missing=()) for bundle in bundles]
                bundles += await read(replace(want, cells=missing, fresh_since=-math.inf))
        if not terms.partial and any(bundle.missing for bundle in bundles):
            raise _not_held("all of this ground", terms, failure)
        return [self._marked(each, fresh_since if failure else -math.inf) for each in bundles]

    async def find(
        self,
        fetch: Callable[[str, str], Awaitable[Bundle]],
        store: Store,
        layer: str,
        key: str,
        terms: Freshness,
        elsewhere: Callable[[str, str], Awaitable[list[Bundle]]] | None = None,
    ) -> Bundle:
        """`elsewhere` gives other peers' copies, for when the back-end cannot or may not."""
        fresh_since = self._fresh_since(layer, terms)
        held = held_feature(store, layer, key)
        if len(held.features) and held.oldest >= fresh_since:
            return self._marked(held, fresh_since)
        failure = None
        if not terms.only_cached:
            try:
                return await fetch(layer, key)
            except BackendError as error:
                failure = error
        others = await elsewhere(layer, key) if elsewhere else []
        # Our own anew, since an invalidation may have come meanwhile.
        copies = [each for each in (held_feature(store, layer, key), *others) if len(each.features)]
        newest = max(copies, key=lambda each: each.oldest, default=None)
        allows_stale = failure is not None and terms.max_age is None
        if newest is None or not (allows_stale or newest.oldest >= fresh_since):
            raise _not_held("this feature", terms, failure)
        return self._marked(newest, fresh_since)

    def _fresh_since(self, layer: str, terms: Freshness) -> float:
        asked = math.inf if terms.max_age is None else terms.max_age
        return self.clock() - min(self.max_age_of(layer), asked)

    def _marked(self, bundle: Bundle, fresh_since: float) -> Bundle:
        age = max(0.0, self.clock() - bundle.oldest)
        return replace(bundle, age=age, stale=bool(bundle.oldest < fresh_since))


def held_feature(store: Store, layer: str, key: str) -> Bundle:
    features = store.find(layer, key)
    oldest = float(features.fetched_at.min(initial=math.inf))
    return Bundle(features, (), Origin.LOCAL, oldest=oldest)


def _not_held(what: str, terms: Freshness, failure: BackendError | None) -> ParcelmeshError:
    if failure is None:  # RFC 9111 names 504 for this
        return BackendTimeoutError(
            f"No peer holds {what} fresh enough; ask again without only-if-cached."
        )
    how = "" if terms.max_age is None else " fresh enough"
    return error_for_status(failure.status, f"No peer holds {what}{how}. {failure}")
