"""Seeded fuzzing: quick by default, and as long as one likes from the environment.

`PARCELMESH_FUZZ_ROUNDS=500 pytest tests/fuzz` runs 500 times as many cases.
"""

import copy
import os
import random

ODD_VALUES = (
    *(None, True, 0, -1, 0.5, 2**31, 2**63, 2**64 - 1, -(2**63), 1e308, -1e308),
    *("", " ", "0", "nan", "\0", "é\N{SNOWMAN}", "x" * 5000, [], [[]], [None], {}, {"": {}}),
)


def fuzz(check, cases):
    """Call `check` with that many seeded `random.Random`s. A failure names its seed."""
    for seed in seeds(cases):
        try:
            check(random.Random(seed))
        except BaseException as failure:
            failure.add_note(f"The seed was {seed}.")
            raise


def seeds(cases):
    return range(cases * int(os.environ.get("PARCELMESH_FUZZ_ROUNDS", "1")))


def mutated_bytes(rng, original):
    """With a few bytes or stretches changed, dropped, doubled or added."""
    data = bytearray(original)
    for _ in range(rng.choice((1, 1, 2, 4))):
        start = rng.randint(0, len(data))
        stop = start + rng.choice((1, 1, 2, 8, 64))
        match rng.randrange(6):
            case 0 if start < len(data):
                data[start] ^= 1 << rng.randrange(8)
            case 1:
                del data[start:stop]
            case 2:
                data[start:start] = data[start:stop] * rng.choice((1, 2, 100))
            case 3:
                data[start:stop] = rng.choice((b"\0", b"\xff", b"9", b"[")) * (stop - start)
            case 4:
                del data[start:]
            case _:
                data[start:stop] = rng.randbytes(rng.randint(1, 4))
    return bytes(data)


def mutated_tree(rng, original, values=ODD_VALUES):
    """A copy of nested lists and dicts with one part dropped, or replaced by something odd."""
    root = [copy.deepcopy(original)]
    places = list(_places(root))
    parent, key = rng.choice(places)
    if parent is not root and rng.random() < 0.25:
        del parent[key]
    else:
        other, its_key = rng.choice(places)
        parent[key] = copy.deepcopy(other[its_key] if rng.random() < 0.2 else rng.choice(values))
    return root[0]


def _places(parent):
    for key in parent if isinstance(parent, dict) else range(len(parent)):
        yield parent, key
        if isinstance(parent[key], dict | list):
            yield from _places(parent[key])
