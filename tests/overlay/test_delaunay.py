import math
import random
from fractions import Fraction
from itertools import combinations, product

import pytest
from scipy import spatial

from parcelmesh.cache.geometry.boxes import Box
from parcelmesh.overlay.topologies.delaunay import Delaunay
from parcelmesh.overlay.topologies.interface import Placement

LAYOUTS = {
    "one": [(3, 4)],
    "two": [(3, 4), (5, 4)],
    "upright line": [(1, y) for y in range(8)],
    "slanted line": [(x, 2 * x) for x in range(8)],
    "nearly a line": [(0.1 * x, 0.3 * x) for x in range(12)],
    "line and a point": [*((x, 0) for x in range(8)), (9, 1), (3, -1)],
    "grid": list(product(range(4), repeat=2)),
    "rounded grid": [(-8.6 + x * 1e-5, 41.1 + y * 1e-5) for x in range(4) for y in range(4)],
    "circle": [(x, y) for x, y in product(range(-5, 6), repeat=2) if x * x + y * y == 25],
    "metres and continents": [
        *((-8.6 + 1e-5 * math.sin(n), 41.1 + 1e-5 * math.cos(n * n)) for n in range(10)),
        *((151.2, -33.9), (-122.4, 37.8), (180, 90)),
    ],
    "smallest floats": [(0, 0), (5e-324, 0), (1, 5e-324), (2, 0), (0, 1e-300), (90, 45)],
}


@pytest.fixture(params=product(LAYOUTS, range(3)), ids=str)
def foci(request):
    """A whole layout for seed 0, else part of it, under ids that bear no relation to place."""
    layout, seed = request.param
    rng, points = random.Random(seed), LAYOUTS[layout]
    chosen = rng.sample(points, rng.randint(1, len(points)) if seed else len(points))
    return {f"{n:02}": (float(x), float(y)) for n, (x, y) in enumerate(chosen)}


def chart_of(foci):
    return Delaunay().chart({peer: Placement(focus=focus) for peer, focus in foci.items()})


def links_of(chart):
    return {(a, b) for a in chart.peers for b in chart.neighbours(a) if a < b}


def exactly(point):
    return Fraction(point[0]), Fraction(point[1])


def turn(a, b, c):
    return (b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0])


def room_for_empty_circles(a, b, others):
    """Positive if many circles through `a` and `b` are empty, zero if just one is."""
    low, high = [], []
    for c in others:
        power = (c[0] - a[0]) * (c[0] - b[0]) + (c[1] - a[1]) * (c[1] - b[1])
        if side := turn(a, b, c):
            (high if side > 0 else low).append(power / side)
        elif power < 0:
            return -1
    return min(high) - max(low) if low and high else 1


def test_links_are_a_triangulation_with_empty_circumcircles(foci):
    links = links_of(chart_of(foci))
    at = {peer: exactly(focus) for peer, focus in foci.items()}

    def cross(one, other):
        a, b, c, d = (at[peer] for peer in (*one, *other))
        return turn(a, b, c) * turn(a, b, d) < 0 and turn(c, d, a) * turn(c, d, b) < 0

    for pair in combinations(sorted(foci), 2):
        room = room_for_empty_circles(at[pair[0]], at[pair[1]], at.values())
        # Of the diagonals among cocircular foci, as many are drawn as do not cross.
        drawn = room > 0 or (room == 0 and not any(cross(pair, link) for link in links))
        assert (pair in links) == drawn, pair


def test_routes_end_at_the_nearest_focus_even_from_a_border(foci):
    chart = chart_of(foci)
    pairs = list(product(foci.values(), repeat=2))
    for (ax, ay), (bx, by) in random.Random(0).sample(pairs, min(len(pairs), 25)):
        point = (ax + bx) / 2, (ay + by) / 2
        x, y = exactly(point)
        squares = {
            peer: (fx - x) ** 2 + (fy - y) ** 2
            for peer, (fx, fy) in zip(foci, map(exactly, foci.values()), strict=True)
        }
        least = min(squares.values())
        nearest = {peer for peer in foci if squares[peer] == least}
        assert chart.owner(point) in nearest
        assert nearest <= set(chart.owners(Box(*point, *point)))
        for peer in foci:
            for _ in foci:
                peer = chart.next_hop(peer, point)
            assert peer == chart.owner(point)


def test_links_equal_qhulls_in_general_position():
    rng = random.Random(0)
    points = [(rng.gauss(0, 10), rng.gauss(0, 10)) for _ in range(1000)]
    expected = {
        (f"{a:04}", f"{b:04}")
        for triangle in spatial.Delaunay(points).simplices
        for a, b in combinations(sorted(triangle), 2)
    }
    assert links_of(chart_of({f"{n:04}": point for n, point in enumerate(points)})) == expected


def test_of_equal_foci_the_lowest_id_holds_and_nonsense_holds_nothing():
    chart = chart_of({"c": (1.0, 1.0), "b": (1.0, 1.0), "d": (2.0, 2.0), "a": (math.nan, 0.0)})
    assert chart.peers == ("b", "d")
    assert links_of(chart) == {("b", "d")}
