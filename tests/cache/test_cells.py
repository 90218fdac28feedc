import random

import numpy as np
import pytest
import shapely

from parcelmesh.cache.errors import RequestError
from parcelmesh.cache.geometry import cells
from parcelmesh.cache.geometry.boxes import WORLD, Box, parse_bbox, region_of
from parcelmesh.cache.geometry.rectangles import FEW_RECTANGLES, exact_rectangles, few_rectangles


def ground(boxes):
    return shapely.union_all([shapely.box(*box) for box in boxes])


def random_box(rng):
    west, south = rng.uniform(-180, 170), rng.uniform(-90, 80)
    width, height = (rng.choice([0, 10 ** rng.uniform(-6, 2.5)]) for _ in range(2))
    return Box(west, south, west + width, south + height).within(WORLD)


@pytest.mark.parametrize("seed", range(3))
def test_a_cover_holds_its_box_in_few_cells(seed):
    rng = random.Random(seed)
    for _ in range(100):
        box = random_box(rng)
        cover = cells.cover((box,))
        assert ground(map(cells.box_of, cover)).covers(box.shape()), box
        assert len(cover) <= cells.MAX_COVER_CELLS
        corners = np.array([box[:2], box[2:], box.centre])
        assert cells.inside(cells.positions_of(corners), cover).all()


def test_the_level_follows_the_size_of_the_query():
    street, country = Box(8, 47, 8.005, 47.004), Box(6, 45, 10, 48)
    assert cells.level_of(cells.cover((street,))[0]) == 16
    assert cells.level_of(cells.cover((country,))[0]) == 7
    assert cells.cover((WORLD,)) == [cells.ROOT]


def test_children_divide_their_parent_in_ground_and_in_positions():
    parent = cells.cell_at(11, 1500, 333)
    children = list(cells.children(parent))
    assert ground(map(cells.box_of, children)).equals(shapely.box(*cells.box_of(parent)))
    edges = [edge for child in children for edge in cells.span_of(child)]
    assert (edges[0], edges[-1]) == cells.span_of(parent)
    assert edges[1:-1:2] == edges[2::2]


def test_parcels_without_ground_are_outside_the_tree():
    for groundless in (cells.UNPLACED, cells.LEAD):
        assert list(cells.lineage(groundless)) == [groundless]
        assert groundless not in cells.lineage(cells.cell_at(3, 7, 7))
    assert [number for number in range(-1, 17) if not cells.is_cell(number)] == [
        *(-1, 0),
        *range(8, 16),
    ]


@pytest.mark.parametrize(
    ("bbox", "expected"),
    [
        ((170, -10, -170, 10), [(-180, -10, -170, 10), (170, -10, 180, 10)]),
        ((-200, -100, 200, 100), [WORLD]),
        ((190, 0, 200, 1), []),
        ((3, 4, 3, 4), [(3, 4, 3, 4)]),
    ],
)
def test_regions(bbox, expected):
    assert list(region_of(bbox)) == expected


@pytest.mark.parametrize(
    "text", ["", "1,2,3", "a,b,c,d", "0,5,1,4", "nan,0,1,1", "0,0,inf,1", "-9e5,5e6,-8e5,6e6"]
)
def test_a_malformed_box_is_refused_with_the_right_form(text):
    with pytest.raises(RequestError, match="WEST,SOUTH,EAST,NORTH"):
        region_of(parse_bbox(text))


@pytest.mark.parametrize("seed", range(20))
def test_rectangles_hold_the_remainder(seed):
    rng = random.Random(seed)
    coarse = [cells.cell_at(9, x, y) for x in range(100, 105) for y in range(200, 204)]
    remainder = [
        part
        for cell in rng.sample(coarse, rng.randint(1, 20))
        for part in ([cell] if rng.random() < 0.8 else rng.sample(cells.children(cell), 2))
    ]
    needed = ground(map(cells.box_of, remainder))
    assert ground(exact_rectangles(remainder)).equals(needed)
    few = few_rectangles(remainder)
    assert len(few) <= FEW_RECTANGLES
    assert ground(few).covers(needed)


def test_a_pan_needs_two_rectangles_and_nothing_held():
    strip = [cells.cell_at(9, x, y) for x in range(4) for y in range(4) if 3 in (x, y)]
    few = few_rectangles(strip)
    assert len(few) == 2
    assert ground(few).equals(ground(map(cells.box_of, strip)))


def test_the_world_round_a_held_town_is_four_rectangles():
    town = cells.cell_at(13, 3900, 5970)
    around = [
        s
        for cell in cells.lineage(town)
        if cell > 1
        for s in cells.children(cell >> 2)
        if s != cell
    ]
    few = few_rectangles(around)
    assert len(few) == 4
    assert ground(few).equals(shapely.box(*WORLD).difference(shapely.box(*cells.box_of(town))))
