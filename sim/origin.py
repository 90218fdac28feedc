"""The simulated back-end, and the brute force that answers are checked against."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import msgspec
import numpy as np
import shapely
import trio

from ..cache.crowds import refuse_crowd
from ..cache.errors import ParcelmeshError
from ..cache.features import Features, Indices
from ..cache.geojson import with_members
from ..cache.geometry.boxes import WORLD, Box
from ..cache.geometry.distances import bounds_to, distances_to
from ..cache.query import Query
from ..cache.reuse.descriptions import EVERYTHING, Description
from ..cache.sources.files.service import FileService
from ..cache.sources.service import Fetched
from .datasets import Dataset

BACKEND_SECONDS = 0.02  # for each request
TOLERANCE_METRES = 1e-3
_REVISION = "simulated-revision"


class WrongAnswerError(ParcelmeshError):
    pass


class Origin(FileService):
    """Counts what it is asked, and takes updates, which change, remove or restore a feature."""

    def __init__(self, dataset: Dataset) -> None:
        given = dataset.features
        self._current = Features(given.rows.copy(), given.encoded.copy(), given.shapes)
        super().__init__({dataset.layer: self._current}, {dataset.layer: dataset.schema})
        self._dataset = dataset
        self._boxes = shapely.STRtree(given.geometries())
        self._exists = np.ones(len(given), dtype=bool)
        self._ever_removed = set[int]()
        self._revisions: dict[int, int] = {}
        """By index."""
        self.requests = 0
        self.features_sent = 0
        self.revision = 0

    async def fetch(
        self, layer: str, box: Box | None, most: int | None, description: Description = EVERYTHING
    ) -> Fetched:
        self.requests += 1
        found = np.sort(self._boxes.query(shapely.box(*(box or WORLD))))
        features = self._current.take(found[self._exists[found]])
        await trio.sleep(BACKEND_SECONDS)
        refuse_crowd(features, box or WORLD, most)
        self.features_sent += len(features)
        return Fetched(features)

    def update(self, index: int, *, removes: bool = False) -> Box:
        """Give a feature the next revision. Returns its envelope."""
        self.revision += 1
        self._revisions[index], self._exists[index] = self.revision, not removes
        if removes:
            self._ever_removed.add(index)
        features = self._current
        before = features.encoded[index]
        features.encoded[index] = with_members(before, {_REVISION: b"%d" % self.revision})
        features.rows["size"][index] += len(features.encoded[index]) - len(before)
        return Box(*features.envelopes[index].tolist()).within(WORLD)

    def absent(self, answer: Features, revisions: Mapping[int, int]) -> list[int]:
        """The features that were gone when it was given. `revisions` is as in `Oracle.check`."""
        given = set(answer.keys.tolist())

        def was_gone(index: int) -> bool:
            key = int(self._current.keys[index])
            if revisions.get(key) == self._revisions[index]:
                return not self._exists[index]
            return key not in given  # An update overlapped the query, so either is right.

        return [index for index in self._ever_removed if was_gone(index)]


class Oracle:
    """Knows nothing of cells, parcels or peers."""

    def __init__(self, dataset: Dataset) -> None:
        self._dataset = dataset

    def check(
        self,
        query: Query,
        answer: Features,
        revisions: Mapping[int, int],
        absent: Sequence[int] = (),
    ) -> None:
        """`revisions` has, by key, the updates that were invalidated before the query began."""
        if not self._is_complete(query, answer, absent):
            raise _wrong(query, "has the wrong features")
        for key, text in zip(answer.keys.tolist(), answer.encoded, strict=True):
            if key in revisions and msgspec.json.decode(text).get(_REVISION, 0) < revisions[key]:
                raise _wrong(query, "has a feature that was invalidated")

    @cached_property
    def _shapes(self) -> shapely.STRtree:
        return shapely.STRtree(self._dataset.features.geometries())

    @cached_property
    def _types(self) -> list[object]:
        return [self._dataset.type_of(index) for index in range(len(self._dataset.features))]

    def _is_complete(self, query: Query, answer: Features, absent: Sequence[int]) -> bool:
        features = self._dataset.features
        if query.near is None:
            assert query.region
            touching = self._shapes.query(shapely.box(*query.region[0]), "intersects")
            expected = features.keys[self._eligible(query, touching, absent)]
            return np.array_equal(np.sort(answer.keys), np.sort(expected))
        # Ties may fall either way, so distances are compared and not ids.
        given = distances_to(query.near, answer) if len(answer) else np.zeros(0)
        reach = given.max() + TOLERANCE_METRES if len(given) == query.k else np.inf
        within = np.flatnonzero(bounds_to(query.near, features)[0] <= reach)
        candidates = features.take(self._eligible(query, within, absent))
        best = np.sort(distances_to(query.near, candidates))[: query.k]
        return len(best) == len(given) == len(
            np.intersect1d(answer.keys, candidates.keys)
        ) and np.allclose(best, given, rtol=0, atol=TOLERANCE_METRES)

    def _eligible(self, query: Query, indices: Indices, absent: Sequence[int]) -> Indices:
        indices = indices[~np.isin(indices, absent)]
        for _, wanted in query.equals:
            indices = indices[np.array([self._types[at] == wanted for at in indices], dtype=bool)]
        return indices


def _wrong(query: Query, fault: str) -> WrongAnswerError:
    return WrongAnswerError(
        f"The answer at {query.near or query.region} {fault}; "
        "please report this bug, with the scenario and its seed."
    )
