"""A query's way from owner to owner."""

import random

from parcelmesh.cache.geometry import cells
from parcelmesh.cache.source import Want
from parcelmesh.overlay.queries import routing
from parcelmesh.overlay.queries.messages import Role
from parcelmesh.overlay.queries.packing import ask_for
from parcelmesh.overlay.topologies.interface import Placement
from parcelmesh.overlay.topologies.voronoi import VoronoiChart


def test_a_query_that_has_dropped_off_the_ignore_lists_does_not_go_round():
    rng = random.Random(0)
    foci = {peer: (rng.uniform(-50, 50), rng.uniform(-30, 30)) for peer in "abcd"}
    chart = VoronoiChart({peer: Placement(focus=focus) for peer, focus in foci.items()})
    want = Want("things", tuple(cells.children(cells.ROOT)))
    pending = [("asker", "a", ask_for(want, 1, "asker", Role.SPREAD, 0, {}))]
    served = set()
    for sender, peer, ask in pending:
        step = routing.Router(peer).step(chart, sender, ask)  # A new one remembers nothing.
        served.update(step.serve)
        pending += [(peer, *onward) for onward in step.forward]
        assert len(pending) <= 16  # the paths from one of four peers
    assert served == set(want.cells)
