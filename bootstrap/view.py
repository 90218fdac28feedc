"""What the map page draws of a peer. No I/O, so a simulated peer can have one too."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np
import shapely
import trio

from ..cache.features import envelopes_meet
from ..cache.geometry import cells
from ..cache.geometry.boxes import WORLD, Box, Point
from ..cache.geometry.cells import Cell
from ..cache.parcels.store import Store
from ..cache.query import Page, Step
from ..cache.source import Origin
from ..gateway.meter import Meter
from ..gateway.page.serving import Feed
from ..gateway.page.view import Counters, Hop, PeerView, QueryPath, Sight, View
from ..overlay.identity import PeerId
from ..overlay.node import Node
from ..overlay.queries.shared import SharedCache
from ..overlay.seeding.seeder import Seeder

MAX_DRAWN_CELLS = 2_000
CELLS_PER_SECOND = 10_000  # that the page may have a peer go through, over time
MAX_TOWN_DEGREES = 0.5
HOME_RADIUS_DEGREES = 0.004  # a few streets, which any back-end can afford

_Leg = tuple[PeerId, PeerId | None, Literal["owner", "helper", "backend"]]


def feed_of(node: Node, store: Store, cache: SharedCache, seeder: Seeder, meter: Meter) -> Feed:
    tint = Tint(store)

    async def feed(sight: Sight) -> View:
        cached = await tint.boxes(sight)
        counters = Counters(meter.queries, meter.hits, seconds=meter.seconds)
        last_query = meter.last and path_of(node.id, *meter.last)
        return view_of(node, cached, cache, seeder, sight, counters, last_query)

    return feed


class Tint:
    """The cached ground in sight. The larger the cache, the less often it is gone through."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._sight: Sight | None = None
        self._boxes: list[Box] = []
        self._good_until = 0.0

    async def boxes(self, sight: Sight) -> list[Box]:
        if sight != self._sight or trio.current_time() >= self._good_until:
            ground = self._store.cells_of(sight.layer)
            until = trio.current_time() + len(ground) // CELLS_PER_SECOND
            boxes = await trio.to_thread.run_sync(boxes_in_sight, ground, sight.box)
            self._sight, self._boxes, self._good_until = sight, boxes, until
        return self._boxes


def view_of(
    node: Node,
    cached: Sequence[Box],
    cache: SharedCache,
    seeder: Seeder | None,
    sight: Sight,
    counters: Counters,
    last_query: QueryPath | None,
) -> View:
    """It only looks: nothing is asked of other peers, and nothing counts as load or as a use."""
    chart = node.chart
    pins = seeder.bulletin.board.pins if seeder else []
    pinned = [cell for pin in pins if pin.layer == sight.layer for cell in pin.ground]
    outage = cache.uplink.failure or "No peer has a route to it."
    return View(
        overlay=node.charter.name,
        topology=node.charter.topology,
        own_id=node.id,
        clock=trio.current_time(),
        peers=_peers_of(node),
        links=[(a, b) for a in chart.peers for b in chart.neighbours(a) if a < b],
        cached=cached,
        pinned=boxes_in_sight(pinned, sight.box),
        last_query=last_query,
        counters=counters,
        outage=None if node.backend_holders() else outage,
        home=home_of(node.charter.demand),
        seedable=seeder is not None,
    )


def path_of(asker: PeerId, layer: str, page: Page, seconds: float) -> QueryPath:
    legs = Counter[_Leg]()
    for step in (step for part in page.parts for step in part.steps):
        for leg in _legs_of(asker, step):
            legs[leg] += step.features
    region = [box for part in page.parts for box in part.region or ()]
    hops = [Hop(*leg, features) for leg, features in legs.items()]
    return QueryPath(asker, layer, region, hops, page.origins, seconds, page.stale)


def boxes_in_sight(ground: Sequence[Cell], box: Box) -> list[Box]:
    """Where there are too many cells to draw, the finest are shown by those that hold them."""
    found = np.array(ground, dtype=np.int64)
    found = found[~np.isin(found, (cells.UNPLACED, cells.LEAD))]
    found = np.unique(found[envelopes_meet(cells.boxes_of(found.tolist()), [box])])
    while len(found) > MAX_DRAWN_CELLS:
        finest = cells.cell_at(cells.level_of(int(found[-1])), 0, 0)
        found = np.unique(np.where(found >= finest, found >> 2, found))
    return [Box(*row) for row in cells.boxes_of(cells.outermost(found.tolist())).tolist()]


def _legs_of(asker: PeerId, step: Step) -> Iterable[_Leg]:
    """An owner is the asker itself unless the step names one. A relay counts as a helper."""
    owner = step.owner or asker
    holder = step.peer or owner
    if owner != asker:
        yield asker, owner, "owner"
    if holder != owner:
        yield owner, holder, "helper"
    if step.origin is Origin.BACKEND:
        yield holder, None, "backend"


def _peers_of(node: Node) -> list[PeerView]:
    chart, gravities = node.chart, node.gravities()
    return [
        PeerView(
            member.id,
            member.name,
            member.state,
            node.requests_of(member.id),
            gravities.get(member.id, member.gravity),
            chart.focus(member.id),
            _rings_of(chart.ground(member.id)),
        )
        for member in node.members()
    ]


def _rings_of(ground: shapely.Geometry) -> list[list[Point]]:
    rings = shapely.get_rings(shapely.get_parts(ground))
    return [[(x, y) for x, y in shapely.get_coordinates(ring).tolist()] for ring in rings]


def home_of(demand: Sequence[Point]) -> Box | None:
    """The middle of where queries are expected: a corner of a town, or half of anything wider."""
    if not demand:
        return None
    if all(abs(longitude) > WORLD.east / 2 for longitude, _ in demand):
        # The map ends at the antimeridian, so it can open on one side only.
        west = [point for point in demand if point[0] < 0]
        demand = max(west, [point for point in demand if point[0] > 0], key=len)
    low, middle, high = np.quantile(demand, [0.25, 0.5, 0.75], axis=0).tolist()
    if max(high[0] - low[0], high[1] - low[1]) > MAX_TOWN_DEGREES:
        return Box(*low, *high)
    return Box(*middle, *middle).padded(HOME_RADIUS_DEGREES)
