"""A layer with properties, and random filters, each with a plain Python function as its oracle."""

import operator
import random
import re

import shapely

from parcelmesh.cache.schema import Hierarchy, Schema

from .world import scatter, window

TYPES = {"amenity": ("cafe", "bar"), "shop": ("bakery", "o'books"), "building": ("house",)}
NAMES = ["Ana", "Anabela", "Bela", "São João", "an_a"]
KINDS = {
    "kind": "string",
    "type": "string",
    "name": "string",
    "levels": "integer",
    "height": "number",
    "built": "date",
    "open": "boolean",
}
SELECTING = Schema(
    KINDS, time=("built",), filterable=tuple(KINDS), matches_patterns=True, projects=True
)
WITH_TYPES = Schema(
    KINDS,
    time=("built",),
    types=Hierarchy(("kind", "type"), TYPES),
    filterable=tuple(KINDS),
    matches_patterns=True,
    projects=True,
)
PLAIN = Schema(KINDS, time=("built",))

_COMPARISONS = {
    "=": operator.eq,
    "<>": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def random_value(rng, name):
    return {
        "kind": rng.choice(list(TYPES)),
        "type": rng.choice([each for types in TYPES.values() for each in types]),
        "name": rng.choice(NAMES),
        "levels": rng.randint(0, 8),
        "height": rng.randint(0, 12) * 2.5,
        "built": f"2020-01-0{rng.randint(1, 9)}",
        "open": rng.random() < 0.5,
    }[name]


def town(seed, count):
    rng = random.Random(seed)
    features = scatter(seed, count)
    for each in features:
        values = {name: random_value(rng, name) if rng.random() < 0.8 else None for name in KINDS}
        values["type"] = values["kind"] and rng.choice([*TYPES[values["kind"]], None])
        each["properties"] = values
    return features


def random_filter(rng, depth=2):
    """CQL2 text, and a function of a feature's properties and shape: true, false or `None`."""
    if depth == 0 or rng.random() < 0.3:
        return _random_test(rng)
    first, one = random_filter(rng, depth - 1)
    if rng.random() < 0.2:
        return f"NOT ({first})", lambda *feature: _not(one(*feature))
    second, other = random_filter(rng, depth - 1)
    if rng.random() < 0.5:
        return f"({first}) OR ({second})", lambda *feature: _or(one(*feature), other(*feature))
    return f"({first}) AND ({second})", lambda *f: _not(_or(_not(one(*f)), _not(other(*f))))


def _not(truth):
    return None if truth is None else not truth


def _or(first, second):
    return True if first or second else None if None in (first, second) else False


def _random_test(rng):
    name = rng.choice(["levels", "kind", *KINDS])
    value, other = random_value(rng, name), random_value(rng, name)

    def on_value(test):
        return lambda properties, _: None if properties[name] is None else test(properties[name])

    def written(value):
        if name == "built":
            return f"DATE('{value}')"
        return (
            "'" + value.replace("'", "''") + "'" if isinstance(value, str) else str(value).upper()
        )

    choice = rng.random()
    if choice < 0.15:
        box = window(rng, largest=0.8)
        function = rng.choice(["intersects", "intersects", "within", "disjoint"])
        text = f"S_{function.upper()}(geom, BBOX({','.join(map(repr, box))}))"
        return text, lambda _, shape: bool(getattr(shapely, function)(shape, shapely.box(*box)))
    if choice < 0.25:
        return f"{name} IS NULL", lambda properties, _: properties[name] is None
    if choice < 0.4 and name != "open":
        return f"{name} IN ({written(value)}, {written(other)})", on_value(
            [value, other].__contains__
        )
    if choice < 0.55 and name in ("levels", "height"):
        return f"{name} BETWEEN {value} AND {other}", on_value(lambda x: value <= x <= other)
    if choice < 0.6 and name == "levels":
        return f"levels * 2 > {value}", on_value(lambda x: x * 2 > value)
    if choice < 0.8 and name == "name":
        pattern = rng.choice(["Ana%", "%ela", "%n%", "_na"])
        expression = pattern.replace("%", ".*").replace("_", ".")
        return f"name LIKE '{pattern}'", on_value(lambda x: bool(re.fullmatch(expression, x)))
    if choice < 0.6 and name == "built":
        return f"T_AFTER(built, {written(value)})", on_value(lambda x: x > value)
    symbol = rng.choice(["=", "<>"] if name == "open" else list(_COMPARISONS))
    if name == "levels" and rng.random() < 0.2:
        value += 0.5
    return f"{name} {symbol} {written(value)}", on_value(lambda x: _COMPARISONS[symbol](x, value))
