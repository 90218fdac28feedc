import math
import random

import pytest

from parcelmesh.cache.geometry import cells
from parcelmesh.cache.geometry.boxes import WORLD, Box
from parcelmesh.cache.strict.counters import cells_written
from parcelmesh.cache.strict.versions import Versions


def any_cell(rng):
    level = rng.randint(0, 5)
    return cells.cell_at(level, rng.randrange(2**level), rng.randrange(2**level))


def overlap(one, other):
    one, other = cells.box_of(one), cells.box_of(other)
    return one.meets(other) and one.within(other).area > 0


@pytest.mark.parametrize("seed", range(10))
def test_a_cell_needs_the_last_write_that_overlaps_it_however_coarse_the_counters(seed):
    rng = random.Random(seed)
    changed = {any_cell(rng): version for version in range(1, 120)}
    exact, most = Versions(tuple(changed.items())), rng.randint(2, 40)
    coarse = exact.coarsened(most)
    assert len(coarse.changed) <= most
    assert coarse.current == exact.current
    assert coarse.include(exact)
    for cell in (any_cell(rng) for _ in range(30)):
        touching = {each: version for each, version in changed.items() if overlap(each, cell)}
        assert dict(exact.on([cell]).changed) == touching
        assert coarse.required()(cell) >= exact.required()(cell) == max(touching.values())


def test_a_write_is_news_even_if_a_later_one_is_known_elsewhere():
    one, other = cells.children(cells.ROOT)[:2]
    before = Versions(((cells.ROOT, 1), (one, 2), (other, 9)))
    assert before.include(before)
    assert not before.include(Versions(((one, 8),)))
    assert not before.include(Versions(((one << 2, 8),)))


@pytest.mark.parametrize("seed", range(5))
def test_a_write_sets_few_cells_that_hold_it_and_suit_its_size(seed):
    rng = random.Random(seed)
    for _ in range(50):
        x, y, size = rng.uniform(-100, 100), rng.uniform(-40, 40), 10 ** rng.uniform(-6, 1.5)
        envelope = Box(x, y, x + size, y + size * rng.random())
        boxes = [cells.box_of(cell) for cell in cells_written(envelope)]
        assert len(boxes) <= 4
        assert sum(envelope.within(box).area for box in boxes if box.meets(envelope)) == (
            pytest.approx(envelope.area, rel=1e-6, abs=0)
        )
        assert boxes[0].east - boxes[0].west <= max(4.1 * size, 360 / 2**16)


@pytest.mark.parametrize("envelope", [Box(*[math.nan] * 4), Box(170, 0, 190, 1), WORLD])
def test_what_has_no_place_in_the_world_counts_for_all_of_it(envelope):
    assert cells_written(envelope) == [cells.ROOT]
