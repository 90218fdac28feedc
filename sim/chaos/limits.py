"""The tables and queues of a peer, and what each may hold."""

# Nothing but a checker has any business with these.
# pyright: reportPrivateUsage=false

import contextlib
from collections import Counter
from collections.abc import Generator, Iterator
from unittest.mock import patch

from ...cache import caching
from ...cache.answers import paging
from ...cache.parcels import cutting, shelf, voids
from ...overlay.invalidation import log
from ...overlay.membership import protocol, roster
from ...overlay.placement import placing
from ...overlay.queries import hot_cells, replying, routing
from ...overlay.queries.backend import widener, widening
from ...overlay.queries.holders import holdings, spares, succession
from .fleet import Peer
from .plan import Plan
from .world import LAYER

_TIGHT = (
    (routing, "IGNORE_LIST_QUERIES", 4),
    (voids, "MAX_VOIDS", 3),
    (holdings, "MAX_HOLDINGS_PER_LAYER", 16),
    (succession, "MAX_REMEMBERED_CELLS", 8),
    (hot_cells, "MAX_COUNTED_CELLS", 8),
    (spares, "MAX_VIEWED_CELLS", 8),
    (shelf, "MAX_PARCELS_PER_CELL", 2),
    (replying, "MAX_QUESTIONS_IN_FLIGHT", 2),
    (placing, "MAX_WAITING_JOINERS", 1),
    (cutting, "MAX_PARCEL_LOAD", 12),
    (paging, "MIN_READ_LOAD", 20),
)
_EAGER_WIDENING = (  # By the real thresholds, so small a cache and so few queries never widen.
    (widener, "BUDGET_BYTES_PER_FETCHED_LOAD", 1),
    (caching, "BUDGET_BYTES_PER_FETCHED_LOAD", 200),
    (widener, "MAX_FILL", 1),
    (widening, "MIN_MISSES", 1),
    (widening, "MIN_LEVELS_UP", 1),
)


@contextlib.contextmanager
def scaled_down(plan: Plan) -> Generator[None]:
    """For the whole process, meanwhile."""
    with contextlib.ExitStack() as stack:
        for module, name, value in _TIGHT * plan.tight_limits + _EAGER_WIDENING * plan.widening:
            stack.enter_context(patch.object(module, name, value))
        yield


def overflows(peer: Peer) -> Iterator[str]:
    for name, size, limit in _tables(peer):
        if size > limit:
            yield f"{peer.laptop.name} has {size} {name}, where the limit is {limit}."


def work_in_flight(peer: Peer) -> int:
    """None may be left once the users have gone."""
    cache = peer.cache
    waiting = len(cache._asker._inboxes) + len(peer.node._placer._waiting)
    return waiting + len(cache._server._replier._at_work) + sum(_fetches(peer))


def is_ready(peer: Peer) -> bool:
    """Whether it can begin to read without asking others for the layer or for what it missed."""
    catalogue = peer.cache.uplink.catalogue
    is_informed = catalogue._layers is not None and catalogue._is_fresh(LAYER)
    return is_informed and peer.cache.invalidator._is_awake()


def _fetches(peer: Peer) -> list[int]:
    uplink = peer.cache.uplink
    return [
        len({each.fetch for expected in cache._fetches.values() for each in expected})
        for cache in (uplink._direct, uplink._relayed)
        if cache
    ]


def _tables(peer: Peer) -> Iterator[tuple[str, int, int]]:
    cache, server, membership = peer.cache, peer.cache._server, peer.node._membership
    moved = cache._owner._succession
    yield "bytes in its cache", peer.store.size_bytes, peer.store.budget_bytes
    yield "ignored queries", len(server.router._ignored), routing.IGNORE_LIST_QUERIES
    yield "questions in flight", len(server._replier._at_work), replying.MAX_QUESTIONS_IN_FLIGHT
    yield "fetches in flight", max(_fetches(peer)), caching.MAX_FETCHES_IN_FLIGHT
    yield "known holdings", len(cache._holdings), holdings.MAX_HOLDINGS_PER_LAYER
    yield "ceded cells", len(moved.ceded), succession.MAX_REMEMBERED_CELLS
    yield "inherited cells", len(moved.inherited), succession.MAX_REMEMBERED_CELLS
    yield "invalidations", len(cache.invalidator.log.entries), log.MAX_ENTRIES
    yield "waiting joiners", len(peer.node._placer._waiting), placing.MAX_WAITING_JOINERS
    yield "introductions", len(membership._introductions), protocol.MAX_INTRODUCTIONS
    yield "living peers", len(membership.roster.living), roster.MAX_PEERS
    yield "lost peers", len(membership.roster.lost), roster.MAX_LOST_PEERS
    for held in peer.store._shelves.values():
        yield "voids", len(held.voids._voids), voids.MAX_VOIDS
        crowding = Counter(each.parcel.cell for each in held.index)
        yield "parcels of one cell", max(crowding.values(), default=0), shelf.MAX_PARCELS_PER_CELL
