import itertools
import random

import msgspec
import pytest

from parcelmesh.cache.reuse.descriptions import Attribute, Description, is_small, term_of
from parcelmesh.cache.reuse.values import NOT_NULL, NULL, Values
from support.world import select

NAMES = "abc"
# A value on, between and beyond every cut.
POINTS = [
    {"properties": dict(zip(NAMES, values, strict=True))}
    for values in itertools.product([None, -0.5, 0, 0.5, 1, 1.5, 2, 2.5], repeat=len(NAMES))
]


def random_description(rng):
    def values():
        cut = rng.randint(0, 2), rng.random() < 0.5
        some = rng.choice([Values.below(cut), Values.above(cut), Values.among([cut[0]]), NULL])
        return rng.choice([some, some | NULL, (NOT_NULL - some) or some])

    def term():
        names = rng.sample(NAMES, rng.randint(1, 3))
        return term_of({Attribute(name, "number"): values() for name in names})

    return Description(tuple(term() for _ in range(rng.randint(1, 3))))


def members(description):
    return {at for at, point in enumerate(POINTS) if select(point, description)}


@pytest.mark.parametrize("seed", range(40))
def test_difference_and_union_are_those_of_the_sets(seed):
    rng = random.Random(seed)
    asked, held = random_description(rng), random_description(rng)
    assert members(asked.minus(held)) == members(asked) - members(held)
    assert held.covers(asked) == (members(asked) <= members(held))
    assert members(asked.merged(held)) == members(asked) | members(held)
    assert asked.merged(held).covers(asked)
    assert msgspec.msgpack.decode(msgspec.msgpack.encode(asked), type=Description) == asked


def test_a_difference_that_would_be_unwieldy_is_left_wider():
    def spot(number):
        return term_of({Attribute(name, "number"): Values.among([number]) for name in NAMES})

    rest = Description()
    for number in range(50):
        rest = rest.minus(Description((spot(number),)))
    assert is_small(rest.terms)
    assert select({"properties": dict.fromkeys(NAMES, 49)}, rest)
    assert not select({"properties": dict.fromkeys(NAMES, 0)}, rest)


def test_a_pattern_is_never_negated_and_missing_columns_are_no_help():
    pattern = Description((term_of({Attribute("a", "string", "x%"): Values.among([True])}),))
    assert Description().minus(pattern) == Description()
    assert pattern.covers(pattern)
    assert not Description(columns=("a",)).covers(Description(columns=("a", "b")))
    assert not Description(columns=("a",)).covers(Description())
    assert Description().covers(Description(columns=("a",)))
