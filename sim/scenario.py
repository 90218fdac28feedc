"""What to simulate. Every field has a default, and lengths are in metres."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from ..cache.errors import RequestError
from ..cache.geometry.boxes import Point
from ..cache.sources.files.options import FileOptions
from ..overlay.balancing import Balancing
from ..overlay.membership.roster import MAX_PEERS
from ..overlay.topologies.registry import topology_named

MAX_FEATURES = 2_000_000
MAX_EVENTS = 1_000_000
MAX_SAMPLES = 10_000
MAX_SECONDS = 86_400.0
MAX_METRES = 2_000_000.0
MAX_USERS = 100_000
MAX_SPOTS = 1_000
MAX_TYPES = 256

Terrain = Literal["uniform", "towns", "city", "island"]
Pattern = Literal["uniform", "hot-spots", "moving-hot-spots", "streets", "waypoint"]
Baseline = Literal["none", "isolated", "pooled"]
BASELINES: tuple[Baseline, ...] = ("pooled", "isolated", "none")


@dataclass(frozen=True, slots=True)
class Generated:
    """Points in a rectangle, each with one of `types` values in its property `type`."""

    features: int = 20_000
    width_metres: float = 10_000.0
    height_metres: float = 10_000.0
    terrain: Terrain = "uniform"
    """`towns` has most features in clusters, and `city` in a wide one at the middle. `island` has
    them on a fifth of the rectangle, left of the middle, and a few at sea."""
    types: int = 8

    def __post_init__(self) -> None:
        _require("The number of features", self.features, 1, MAX_FEATURES)
        _require("The width in metres", self.width_metres, 1, MAX_METRES)
        _require("The height in metres", self.height_metres, 1, MAX_METRES)
        _require("The number of types", self.types, 1, MAX_TYPES)


@dataclass(frozen=True, slots=True)
class DataFile:
    """Any file that a peer can share."""

    path: Path
    layer: str | None = None
    """Needed if it has several."""
    type_property: str = "type"
    """What groups of users select by."""
    options: FileOptions = field(default_factory=FileOptions)
    """Needed only where the file is ambiguous."""


@dataclass(frozen=True, slots=True)
class Workload:
    """Who asks for what. The pattern says where; groups, nearness and updates go with any."""

    pattern: Pattern = "hot-spots"
    """`uniform` is over the land. With `streets` and `waypoint`, users ask where they are."""
    queries_per_second: float = 20.0
    """Of all users together, evenly spaced, each from a user chosen at random."""
    users: int | None = None
    """By default one for each peer. User `u` asks peer `u` modulo the number that have joined."""
    side_metres: float = 300.0
    """Of a query's square window."""
    spots: int = 3
    centres: tuple[Point, ...] = ()
    """Where the first spots start, as shares of the width and height. Others start on land."""
    deviation_metres: float = 300.0
    """Of queries from their spot: Gaussian on each axis, drawn again if outside the data."""
    hot_share: float = 1.0
    """Of queries, that go to a spot. The rest are uniform."""
    loyal: bool = False
    """User `u` always asks at spot `u` modulo `spots`, and not at a random one."""
    metres_per_second: float = 10.0
    """Of moving spots, which go from one random waypoint to the next, and of moving users."""
    groups: int = 0
    """If any, user `u` asks only for the type of group `u` modulo this."""
    nearest_share: float = 0.0
    """Of queries, that ask for the `k` nearest features and not for a window."""
    k: int = 10
    updates_per_second: float = 0.0
    """Each changes the feature nearest to where a query might fall, and invalidates it."""
    trace: Path | None = None
    """Recorded queries, in place of all the above but updates: see `trace.read_trace`."""

    def __post_init__(self) -> None:
        _require("Queries a second", self.queries_per_second, 0.001, 100_000)
        _require("The number of users", 1 if self.users is None else self.users, 1, MAX_USERS)
        _require("A window's side in metres", self.side_metres, 0.01, MAX_METRES)
        _require("The number of spots", self.spots, 1, MAX_SPOTS)
        _require("The deviation in metres", self.deviation_metres, 0, MAX_METRES)
        _require("The hot share", self.hot_share, 0, 1)
        _require("The speed in metres a second", self.metres_per_second, 0, 1_000)
        _require("The number of groups", self.groups, 0, MAX_TYPES)
        _require("The share of nearest queries", self.nearest_share, 0, 1)
        _require("The number of nearest features", self.k, 1, 10_000)
        _require("Updates a second", self.updates_per_second, 0, 1_000)


@dataclass(frozen=True, slots=True)
class Scenario:
    """An overlay, its data and its users. Equal scenarios give equal results."""

    data: Generated | DataFile = field(default_factory=Generated)
    workload: Workload = field(default_factory=Workload)
    peers: int = 20
    capacity: int = 250
    """Of each peer's cache."""
    capacity_unit: Literal["features", "bytes"] = "features"
    """In `features`, a cache counts its distinct features, and empty ground is free."""
    capacity_factors: tuple[float, ...] = (1.0,)
    """Peers take these multiples of `capacity` in turn."""
    late_peers: int = 0
    """So many of the peers join under load, evenly spread over `joining_seconds`."""
    joining_seconds: float = 30.0
    topology: str = "can"
    balancing: Balancing = field(default_factory=Balancing)
    prior: Literal["data", "extent", "queries"] = "data"
    """Where the founder expects demand: where features are, anywhere in their extent, or (which
    no real founder knows) where the queries will fall."""
    routing: Literal["direct", "greedy"] = "direct"
    local_copies: bool = True
    replacement: str = "lru"
    baselines: tuple[Baseline, ...] = ()
    """Given the same queries: no cache, the same caches each on its own, and one LRU cache of
    their total capacity."""
    seconds: float = 60.0
    """Of virtual time, from the first query."""
    sample_seconds: float = 5.0
    checked_share: float = 0.05
    """Of answers, compared with brute force. A wrong one ends the run with `WrongAnswerError`."""
    seed: int = 0

    def __post_init__(self) -> None:
        topology_named(self.topology)
        _require("The number of peers", self.peers, 1, MAX_PEERS)
        _require("The number of late peers", self.late_peers, 0, self.peers - 1)
        _require("The capacity", self.capacity, 1, 1 << 50)
        for factor in self.capacity_factors or (0,):
            _require("A factor of capacity", factor, 0.001, 1_000)
        _require("The run's seconds", self.seconds, 0.001, MAX_SECONDS)
        _require("The seconds of joining", self.joining_seconds, 0, MAX_SECONDS)
        _require("A sample's seconds", self.sample_seconds, self.seconds / MAX_SAMPLES, MAX_SECONDS)
        _require("The checked share", self.checked_share, 0, 1)
        rate = self.workload.queries_per_second + self.workload.updates_per_second
        _require("The number of queries and updates", math.ceil(rate * self.seconds), 1, MAX_EVENTS)

    @property
    def capacities(self) -> list[int]:
        """Peer by peer."""
        factors = self.capacity_factors
        return [math.ceil(self.capacity * factors[n % len(factors)]) for n in range(self.peers)]


def _require(what: str, value: float, least: float, most: float) -> None:
    if not least <= value <= most:
        given, low, high = (f"{each:,}".removesuffix(".0") for each in (value, least, most))
        raise RequestError(f"{what} cannot be {given}; give from {low} to {high}.")
