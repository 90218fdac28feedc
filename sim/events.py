"""Who asks what and when: drawn one by one, or written out so that baselines get the same."""

import math
import random
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..cache.errors import RequestError
from ..cache.geometry.boxes import Box, Point
from ..cache.query import Query
from .datasets import Dataset
from .movement import Traveller, streets_of, walk, waypoints
from .scenario import Scenario
from .trace import Recorded, read_trace
from .workloads import moved, window_at

MAX_DRAWS = 100  # for a point of a hot spot that lies within the data
UPDATES_PER_REMOVAL = 4
PRIOR_POINTS = 1_000

Whereabouts = Callable[[float, int], Point]
"""Where a user asks at a time. Time must not go back."""


class Asking(NamedTuple):
    seconds: float
    user: int
    query: Query


class Update(NamedTuple):
    seconds: float
    user: int
    feature: int
    """Its index in the dataset."""
    removes: bool = False
    """Otherwise it changes the feature's content, and brings it back if it was removed."""


class Users:
    """Draws the events of a workload. Time must not go back."""

    def __init__(self, scenario: Scenario, dataset: Dataset) -> None:
        self.spots: list[Traveller] = []
        """None, unless the pattern has hot spots."""
        self._workload, self._dataset = scenario.workload, dataset
        self._count = scenario.workload.users or scenario.peers
        # Streams of their own, so that a change in the rate of updates leaves the queries alone.
        self._rng = random.Random(f"ask {scenario.seed}")
        self._writing = random.Random(f"write {scenario.seed}")
        if self._workload.trace is None:
            self._where = self._whereabouts()
            self._types = _types(dataset, self._workload.groups)

    def asking(self, seconds: float) -> Asking:
        workload, dataset, types = self._workload, self._dataset, self._types
        user = self._rng.randrange(self._count)
        equals = ((dataset.type_property, types[user % len(types)]),) if types else ()
        point = self._where(seconds, user)
        if self._rng.random() < workload.nearest_share:
            query = Query(dataset.layer, near=point, k=workload.k, equals=equals)
        else:
            query = Query(dataset.layer, (window_at(point, workload.side_metres),), equals=equals)
        return Asking(seconds, user, query)

    def replaying(self, row: Recorded) -> Asking:
        user = self._rng.randrange(self._count) if row.user is None else row.user
        return Asking(row.seconds, user, Query(self._dataset.layer, (row.box,)))

    def update(self, number: int, seconds: float, queries: Sequence[Query]) -> Update:
        """Of the feature nearest to one of the queries. Updates are numbered from 1."""
        place = place_of(self._writing.choice(queries))
        offsets = self._dataset.features.anchors - np.array(place)
        nearest = int(np.argmin((offsets**2).sum(axis=1)))
        removes = number % UPDATES_PER_REMOVAL == 0
        return Update(seconds, self._writing.randrange(self._count), nearest, removes)

    def _anywhere(self) -> Point:
        return self._dataset.on_land(self._rng)

    def _whereabouts(self) -> Whereabouts:
        workload, dataset, rng = self._workload, self._dataset, self._rng
        match workload.pattern:
            case "uniform":
                return lambda seconds, user: self._anywhere()
            case "hot-spots" | "moving-hot-spots":
                starts = [dataset.at(shares) for shares in workload.centres[: workload.spots]]
                starts += [self._anywhere() for _ in range(workload.spots - len(starts))]
                speed = workload.metres_per_second if workload.pattern != "hot-spots" else 0.0
                self.spots = [Traveller(waypoints(at, self._anywhere), speed) for at in starts]
                return self._at_a_spot
            case "streets":
                streets = streets_of(dataset)
                routes = [walk(streets, at, rng) for at in rng.choices([*streets], k=self._count)]
            case "waypoint":
                routes = [waypoints(self._anywhere(), self._anywhere) for _ in range(self._count)]
        travellers = [Traveller(route, workload.metres_per_second) for route in routes]
        return lambda seconds, user: travellers[user].at(seconds)

    def _at_a_spot(self, seconds: float, user: int) -> Point:
        workload, spots, rng = self._workload, self.spots, self._rng
        if rng.random() >= workload.hot_share:
            return self._anywhere()
        centre = (spots[user % len(spots)] if workload.loyal else rng.choice(spots)).at(seconds)
        for _ in range(MAX_DRAWS):
            point = moved(centre, *(rng.gauss(0, workload.deviation_metres) for _ in range(2)))
            if self._dataset.extent.meets(Box(*point, *point)):
                return point
        return self._anywhere()


def events_of(scenario: Scenario, dataset: Dataset) -> list[Asking | Update]:
    """In order of time."""
    workload, users, end = scenario.workload, Users(scenario, dataset), scenario.seconds
    if workload.trace is None:
        askings = list(map(users.asking, _times(workload.queries_per_second, end)))
    else:
        askings = [users.replaying(row) for row in read_trace(workload.trace) if row.seconds < end]
    queries = [asking.query for asking in askings]
    times = enumerate(_times(workload.updates_per_second, end), 1)
    updates = [users.update(number, seconds, queries) for number, seconds in times]
    return sorted([*askings, *updates], key=lambda event: event.seconds)


def prior_of(scenario: Scenario, dataset: Dataset) -> list[Point]:
    """Where the founder expects queries."""
    rng = random.Random(f"prior {scenario.seed}")
    match scenario.prior:
        case "data":
            chosen = rng.choices(range(len(dataset.features)), k=PRIOR_POINTS)
            return [(x, y) for x, y in dataset.features.anchors[chosen].tolist()]
        case "extent":
            return [dataset.at((rng.random(), rng.random())) for _ in range(PRIOR_POINTS)]
        case "queries":
            events = events_of(scenario, dataset)
            queries = [event.query for event in events if isinstance(event, Asking)]
            return [place_of(query) for query in rng.choices(queries, k=PRIOR_POINTS)]


def place_of(query: Query) -> Point:
    if query.near is not None:
        return query.near
    assert query.region
    return query.region[0].centre


def _times(per_second: float, seconds: float) -> list[float]:
    return [number / per_second for number in range(math.ceil(round(seconds * per_second, 9)))]


def _types(dataset: Dataset, groups: int) -> list[str]:
    """The commonest, one for each group."""
    if not groups:
        return []
    values = map(dataset.type_of, range(len(dataset.features)))
    counts = Counter(value for value in values if isinstance(value, str))
    if len(counts) < groups:
        raise RequestError(
            f"The property {dataset.type_property!r} has {len(counts)} text values, too few for "
            f"{groups} groups; ask for fewer groups, or name another property."
        )
    return [name for name, _ in counts.most_common(groups)]
