"""The simulated overlay and its users. All of this runs on the virtual clock."""

import itertools
import math
from collections import Counter, deque

import trio
from msgspec import Raw
from msgspec.structs import replace
from starlette.types import ASGIApp

from ...bootstrap.view import boxes_in_sight, path_of, view_of
from ...cache.errors import NotFoundError, RequestError
from ...cache.geometry.boxes import Box, Point
from ...cache.query import Page, Query
from ...gateway.app import create_app
from ...gateway.ogc.plans import origins_document
from ...gateway.page.view import Counters, Glimpse, QueryPath, Sight, View
from ...overlay.balancing import Balancing
from ...overlay.identity import PeerId
from ..clients import Clients
from ..datasets import Dataset
from ..events import Asking, Users, prior_of
from ..movement import metres_between
from ..origin import Oracle, Origin
from ..results import Sample
from ..scenario import Scenario
from ..systems import Overlay, Peer, add_late_peers
from ..trace import Recorded, read_trace

RECENT_QUERIES = 256  # near which updates fall
GLIMPSED_PAGES = 64
MAX_GLIMPSED_FEATURES = 1_000


class World:
    def __init__(self, scenario: Scenario, dataset: Dataset, nursery: trio.Nursery) -> None:
        self.balancing = scenario.balancing
        self.topology = scenario.topology
        self.total = Sample(0, 0)
        """Of the queries since the start."""
        self._scenario = scenario
        self._dataset = dataset
        self._nursery = nursery
        self._origin = Origin(dataset)
        self._users = Users(scenario, dataset)
        self._trace = read_trace(path) if (path := scenario.workload.trace) else None
        prior = prior_of(scenario, dataset)
        self.overlay = Overlay(scenario, self._origin, prior, nursery, numbered=True)
        self._clients = Clients(scenario, dataset, Oracle(dataset), self._origin, self.overlay)
        self._recent = deque[Query](maxlen=RECENT_QUERIES)
        self._pages = deque[Page](maxlen=GLIMPSED_PAGES)
        self._counters = Counters()
        self._last: tuple[PeerId, Page, float] | None = None
        self._watched: Peer
        self.gateway: ASGIApp
        """The watched peer's."""
        self._began = 0.0

    @property
    def seconds(self) -> float:
        """Since the first query."""
        return trio.current_time() - self._began

    @property
    def has_spots(self) -> bool:
        return bool(self._users.spots)

    async def start(self) -> None:
        """Returns once the first peers run. The users then go on until the nursery ends."""
        scenario, nursery = self._scenario, self._nursery
        await self.overlay.start(scenario.peers - scenario.late_peers)
        self._began = trio.current_time()
        self.watch(self.overlay.peers[0].node.id)
        nursery.start_soon(add_late_peers, scenario, self.overlay, self._began)
        if self._trace:
            nursery.start_soon(self._keep_replaying, self._trace)
        else:
            nursery.start_soon(self._keep_asking)
        if scenario.workload.updates_per_second:
            nursery.start_soon(self._keep_updating)

    def retune(self, balancing: Balancing) -> None:
        self.balancing = balancing
        self.overlay.retune(balancing)

    def move_spot(self, point: Point) -> None:
        """The nearest one jumps there."""
        if not self._dataset.extent.meets(Box(*point, *point)):
            raise RequestError("That is outside the data; choose a place within it.")
        now = self.seconds
        nearest = min(self._users.spots, key=lambda spot: metres_between(spot.at(now), point))
        nearest.jump(point, now)

    def watch(self, peer: PeerId) -> None:
        found = next((each for each in self.overlay.peers if each.node.id == peer), None)
        if found is None:
            raise NotFoundError("No simulated peer has that id and ground; choose another.")
        self._watched, self.gateway = found, create_app(found.cache, title=found.node.charter.name)

    def view(self, sight: Sight) -> View:
        node, _, store, cache = self._watched
        saved = self._counters.queries - self.total.failed - self._origin.requests
        counters = replace(self._counters, saved=saved)
        cached = boxes_in_sight(store.cells_of(sight.layer), sight.box)
        return replace(
            view_of(node, cached, cache, None, sight, counters, self._last_path()),
            clock=self.seconds,
            counted="all peers",
            home=self._dataset.extent,
            glimpse=self._glimpse(),
            hot_spots=[spot.at(self.seconds) for spot in self._users.spots],
        )

    def _glimpse(self) -> Glimpse:
        latest: dict[bytes, str] = {}
        for page in reversed(self._pages):
            given = zip(page.features.encoded, origins_document(page), strict=True)
            for feature, origin in itertools.islice(given, MAX_GLIMPSED_FEATURES - len(latest)):
                latest.setdefault(feature, origin)
        return Glimpse([*map(Raw, latest)], [*latest.values()], Counter(latest.values()))

    def _last_path(self) -> QueryPath | None:
        if self._last is None:
            return None
        asker, page, seconds = self._last
        return path_of(asker, self._dataset.layer, page, seconds)

    async def _keep_asking(self) -> None:
        for number in itertools.count():
            await trio.sleep_until(
                self._began + number / self._scenario.workload.queries_per_second
            )
            self._nursery.start_soon(self._ask, self._users.asking(self.seconds))

    async def _keep_replaying(self, trace: list[Recorded]) -> None:
        for start in itertools.count(self._began, math.floor(trace[-1].seconds) + 1):
            for row in trace:
                await trio.sleep_until(start + row.seconds)
                self._nursery.start_soon(self._ask, self._users.replaying(row))

    async def _keep_updating(self) -> None:
        for number in itertools.count(1):
            await trio.sleep_until(
                self._began + number / self._scenario.workload.updates_per_second
            )
            update = self._users.update(number, self.seconds, self._recent)
            self._nursery.start_soon(self._clients.update, update)

    async def _ask(self, asking: Asking) -> None:
        self._recent.append(asking.query)
        asker, began = self.overlay.peer_for(asking.user).node.id, trio.current_time()
        pages = await self._clients.ask(asking, self.total)
        seconds, before = trio.current_time() - began, self._counters
        is_hit = bool(pages) and not any(page.used_backend for page in pages)
        self._counters = Counters(
            before.queries + 1, before.hits + is_hit, seconds=before.seconds + seconds
        )
        if pages:
            self._pages.append(pages[-1])
            self._last = asker, pages[-1], seconds
