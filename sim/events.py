"""A workload written out in advance, so that the overlay and its baselines get the same one."""

import math
import random
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..cache.boxes import Box, Point
from ..cache.errors import RequestError
from ..cache.query import Query
from .datasets import Dataset
from .movement import Traveller, streets_of, walk, waypoints
from .scenario import Scenario, Workload
from .trace import read_trace
from .workloads import moved, window_at

MAX_DRAWS = 100  # for a point of a hot spot that lies within the data
UPDATES_PER_REMOVAL = 4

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


def events_of(scenario: Scenario, dataset: Dataset) -> list[Asking | Update]:
    """In order of time."""
    workload, users = scenario.workload, scenario.workload.users or scenario.peers
    # Streams of their own, so that a change in the rate of updates leaves the queries alone.
    asking, writing = (random.Random(f"{use} {scenario.seed}") for use in ("ask", "write"))
    events: list[Asking | Update] = []
    if workload.trace is not None:
        for seconds, user, box in read_trace(workload.trace):
            if seconds < scenario.seconds:
                asker = asking.randrange(users) if user is None else user
                events.append(Asking(seconds, asker, Query(dataset.layer, (box,))))
    else:
        where = _whereabouts(scenario, dataset, asking)
        types = _types(dataset, workload.groups)
        for seconds in _times(workload.queries_per_second, scenario.seconds):
            user = asking.randrange(users)
            equals = ((dataset.type_property, types[user % len(types)]),) if types else ()
            point = where(seconds, user)
            if asking.random() < workload.nearest_share:
                query = Query(dataset.layer, near=point, k=workload.k, equals=equals)
            else:
                window = window_at(point, workload.side_metres)
                query = Query(dataset.layer, (window,), equals=equals)
            events.append(Asking(seconds, user, query))
    queries = [event.query for event in events if isinstance(event, Asking)]
    for number, seconds in enumerate(_times(workload.updates_per_second, scenario.seconds), 1):
        offsets = dataset.features.anchors - np.array(place_of(writing.choice(queries)))
        nearest = int(np.argmin((offsets**2).sum(axis=1)))
        removes = number % UPDATES_PER_REMOVAL == 0
        events.append(Update(seconds, writing.randrange(users), nearest, removes))
    return sorted(events, key=lambda event: event.seconds)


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


def _whereabouts(scenario: Scenario, dataset: Dataset, rng: random.Random) -> Whereabouts:
    workload = scenario.workload
    users = range(workload.users or scenario.peers)

    def anywhere() -> Point:
        return dataset.on_land(rng)

    match workload.pattern:
        case "uniform":
            return lambda seconds, user: anywhere()
        case "hot-spots" | "moving-hot-spots":
            return _at_spots(workload, dataset, rng)
        case "streets":
            streets = streets_of(dataset)
            routes = [walk(streets, start, rng) for start in rng.choices([*streets], k=len(users))]
        case "waypoint":
            routes = [waypoints(anywhere(), anywhere) for _ in users]
    travellers = [Traveller(route, workload.metres_per_second) for route in routes]
    return lambda seconds, user: travellers[user].at(seconds)


def _at_spots(workload: Workload, dataset: Dataset, rng: random.Random) -> Whereabouts:
    def anywhere() -> Point:
        return dataset.on_land(rng)

    starts = [dataset.at(shares) for shares in workload.centres[: workload.spots]]
    starts += [anywhere() for _ in range(workload.spots - len(starts))]
    speed = workload.metres_per_second if workload.pattern == "moving-hot-spots" else 0.0
    spots = [Traveller(waypoints(start, anywhere), speed) for start in starts]

    def where(seconds: float, user: int) -> Point:
        if rng.random() >= workload.hot_share:
            return anywhere()
        centre = (spots[user % len(spots)] if workload.loyal else rng.choice(spots)).at(seconds)
        for _ in range(MAX_DRAWS):
            point = moved(centre, *(rng.gauss(0, workload.deviation_metres) for _ in range(2)))
            if dataset.extent.meets(Box(*point, *point)):
                return point
        return anywhere()

    return where
