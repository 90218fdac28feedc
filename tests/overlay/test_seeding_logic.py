"""Areas as cells, the replicated board, and the choice of holders."""

import itertools
import random
from collections import Counter

import pytest
import shapely

from parcelmesh.cache.geometry import cells
from parcelmesh.overlay.seeding import pins
from parcelmesh.overlay.seeding.ground import MAX_AREA_CELLS, cells_over, in_rectangles
from parcelmesh.overlay.seeding.holders import assign, duties, room_in
from parcelmesh.overlay.seeding.pins import Block, Board, Pin, Report

ROAD = shapely.LineString([(10, 50), (10.5, 50.4)]).buffer(0.01)
RING = shapely.Point(0, 0).buffer(2).difference(shapely.Point(0, 0).buffer(1.5))


def shape_of(ground):
    return shapely.union_all([shapely.box(*cells.box_of(cell)) for cell in ground])


def pin_of(count, copies, size=100):
    blocks = tuple(Block(n, "a", (cells.cell_at(10, n, 0),), 1, size) for n in range(count))
    return Pin("pin", 1, 1, "a", copies=copies, blocks=blocks)


@pytest.mark.parametrize("shape", [ROAD, RING, shapely.box(0, 0, 45, 45)])
def test_cells_hold_a_shape_with_its_edge_and_little_more(shape):
    ground = cells_over(shape)
    assert len(ground) <= MAX_AREA_CELLS
    assert ground == cells.outermost(ground)
    assert shape_of(ground).covers(shape.buffer(1e-8))
    assert shape_of(ground).area <= 1.3 * shape.area
    groups = in_rectangles(ground)
    assert len(groups) <= 12
    assert all(shapely.box(*box).covers(shape_of(inside)) for box, inside in groups)
    assert shape_of([cell for _, inside in groups for cell in inside]).equals(shape_of(ground))


def test_boards_agree_whatever_the_order_and_a_removal_holds():
    changes = [Pin("a", 1, copies=1), Pin("a", 2), Pin("b", 3, copies=1), Pin("b", 4, copies=2)]
    digests = set()
    for order in itertools.permutations(changes):
        board = Board()
        for change in order:
            board.learn_pins([change])
        assert board.pins == [changes[-1]]
        digests.add(board.digest)
    assert len(digests) == 1


def test_the_board_is_bounded():
    board = Board()
    board.learn_pins(Pin(str(n), n, copies=n % 2) for n in range(1, 5000))
    assert len(board.entries) == pins.MAX_MERGED_PINS + pins.MAX_REMOVED_PINS


def test_a_block_takes_its_ground_from_older_ones():
    first, *rest = cells.children(cell := cells.cell_at(8, 1, 1))
    pin = Pin("p", 1, copies=1, ground=(cell,)).with_block(Block(2, "a", (cell,), 10, 100))
    pin = pin.with_block(Block(3, "a", (first,), 4, 40))
    assert [(b.cells, b.size_bytes) for b in pin.blocks] == [((first,), 40), (tuple(rest), 60)]
    assert not pin.unloaded


def test_holders_follow_budgets_and_a_loss_moves_only_what_was_lost():
    budgets = {"small": 10**6, "a": 4 * 10**6, "b": 4 * 10**6, "c": 4 * 10**6}
    before = assign([pin_of(600, 2)], budgets)["pin"]
    assert before == assign([pin_of(600, 2)], dict(reversed(budgets.items())))["pin"]
    shares = Counter(peer for post in before for peer in post.holders)
    assert 0 < 2 * shares["small"] < min(shares[peer] for peer in "abc")
    del budgets["a"]
    for old, new in zip(before, assign([pin_of(600, 2)], budgets)["pin"], strict=True):
        assert len(set(new.holders)) == 2
        assert set(old.holders) - {"a"} <= set(new.holders)


@pytest.mark.parametrize("seed", range(5))
def test_no_peer_is_given_more_than_its_room(seed):
    rng = random.Random(seed)
    budgets = {str(n): rng.randrange(50, 5000) for n in range(5)}
    shares = Counter(p for post in assign([pin_of(80, 2)], budgets)["pin"] for p in post.holders)
    assert all(shares[peer] == room_in(budgets[peer]) // 100 for peer in budgets)


def test_a_former_holder_lets_go_only_once_the_new_one_has_it():
    [post] = posts = assign([pin_of(1, 1)], {"new": 1000})["pin"]

    def kept_by_former(*stamps):
        reports = {"new": Report("new", 1, 1000, frozenset(stamps))}
        return duties("former", posts, {post.block}, {}, reports, 1000)

    assert kept_by_former() == [post.block]
    assert kept_by_former(post.block.stamp) == []
