import json
import random
import sqlite3
from contextlib import closing

import numpy as np
import pytest
import shapely

from parcelmesh.cache.errors import RequestError
from parcelmesh.cache.features import Features
from parcelmesh.cache.filters.evaluation import matches
from parcelmesh.cache.filters.operators import COMPARISONS, SPATIAL
from parcelmesh.cache.filters.parameters import datetime_filter, equality_filter
from parcelmesh.cache.filters.parsing import parse_filter
from parcelmesh.cache.filters.screening import candidates
from parcelmesh.cache.filters.writing import write_text
from parcelmesh.cache.geojson import features_from
from parcelmesh.cache.schema import Schema

KINDS = {"i": "integer", "x": "number", "s": "string", "b": "boolean", "v": "any", "w": "any"}
SCHEMA = Schema(KINDS | {"d": "date", "t": "timestamp", "u": "timestamp", 'q"': "integer"})


def block(rows=None, shapes=None):
    geometries = [getattr(each, "__geo_interface__", None) for each in shapes or [None] * len(rows)]
    pairs = enumerate(zip(rows or [{}] * len(shapes), geometries, strict=True))
    features = [{"id": at, "geometry": shape, "properties": row} for at, (row, shape) in pairs]
    return features_from([json.dumps(feature).encode() for feature in features])


def truths(text, features):
    """For each feature T, F, or ? for unknown."""
    tree = parse_filter(text, "cql2-text", SCHEMA)
    negation = parse_filter(f"NOT ({text})", "cql2-text", SCHEMA)
    pairs = zip(matches(tree, features), matches(negation, features), strict=True)
    return "".join("?FT!"[2 * true + false] for true, false in pairs)


def letters(answers):
    return "".join("?" if answer is None else "FT"[bool(answer)] for answer in answers)


def random_number(chance, depth):
    if depth == 0 or chance.random() < 0.5:
        return chance.choice(["i", "i", "x", "x", "-2", "0", "1", "2.5", "NULL"])
    left, right = random_number(chance, depth - 1), random_number(chance, depth - 1)
    return chance.choice(
        [f"{left} + {right}", f"({left} - {right})", f"{left} * {right}", "(i % 3)"]
    )


def random_condition(chance, depth):
    """In the language that CQL2 shares with SQLite, whose remainder is for integers only."""
    if depth and chance.random() < 0.8:
        left, right = random_condition(chance, depth - 1), random_condition(chance, depth - 1)
        forms = ["{} AND {}", "{} OR {}", "({} OR {})", "NOT {}", "NOT ({})", "({}) IS NULL"]
        return chance.choice(forms).format(left, right)
    first, second, third = (random_number(chance, 2) for _ in range(3))
    comparison, negation = chance.choice(COMPARISONS), chance.choice(["", "NOT"])
    pattern = "".join(chance.choices("aé%%_.", k=chance.randrange(5)))
    return chance.choice(
        [
            f"{first} {comparison} {second}",
            f"{first} {negation} IN ({second}, {third}, 1)",
            f"{first} {negation} BETWEEN -1 AND 2",
            f"{first} IS {negation} NULL",
            f"s {comparison} 'aé'",
            f"s {negation} LIKE '{pattern}'",
            f"s {negation} IN ('', 'a', 'éa')",
            "b",
        ]
    )


@pytest.mark.parametrize("seed", range(4))
def test_random_filters_agree_with_sqlite_row_by_row(seed):
    chance = random.Random(seed)
    choices = {
        "i": [None, -4, 0, 1, 2, 5],
        "x": [None, -2, 0.5, 1.0, 2.5],
        "s": [None, "", "a", "aé", "éa", "a.a", "aa\né", "é"],
        "b": [None, True, False],
    }
    rows = [{name: chance.choice(values) for name, values in choices.items()} for _ in range(40)]
    features = block([{k: v for k, v in row.items() if v is not None} for row in rows])
    with closing(sqlite3.connect(":memory:")) as database:
        database.execute("CREATE TABLE rows (i, x, s, b)")
        database.executemany("INSERT INTO rows VALUES (:i, :x, :s, :b)", rows)
        for _ in range(100):
            text = random_condition(chance, 3)
            answers = database.execute(f"SELECT {text} FROM rows ORDER BY rowid")
            assert truths(text, features) == letters(answer for (answer,) in answers), (seed, text)
            tree = parse_filter(text, "cql2-text", SCHEMA)
            assert parse_filter(write_text(tree), "cql2-text", SCHEMA) == tree, (seed, text)


@pytest.mark.parametrize(
    ("text", "name", "values", "expected"),
    [
        ("i = 1", "i", [1, 1.0, 2, "1", True, [1], {}, None], "TTF?????"),
        ("i IS NULL", "i", [1, "1", [], None], "FFFT"),
        ("i = 9007199254740993", "i", [2**53, 2**53 + 1, 2.0**53, 10**400], "FTFF"),
        ("i + 2 IN (9007199254740993)", "i", [2**53 - 2, 2**53 - 1], "FT"),
        ("6 / i = 1.5", "i", [4, 3, 0], "TF?"),
        ("i BETWEEN 2 AND x", "i", [1, 3], "??"),
        ("v = 1 OR v = 'a'", "v", [1, "a", True, 2], "TT??"),
        ("v IN (1, TRUE)", "v", [1, True, False, "1"], "TT??"),
        ("v <= v", "v", [1, "a", True, [], None], "TTT??"),
        ("CASEI(s) = CASEI('STRASSE')", "s", ["Straße", "x", 1], "TF?"),
        ("ACCENTI(s) LIKE 'caf_'", "s", ["café", "cafe\u0301", "cafés"], "TTF"),
        (r"s LIKE '\%\_\\%'", "s", ["%_\\x", "a_\\", "%a\\", "%_%"], "TFFF"),
        ("'abc' LIKE s", "s", ["a%", "b%", None], "TF?"),
        (f"s LIKE '{'%a' * 50}%b'", "s", ["a" * 5000, "a" * 50 + "b"], "FT"),
        ("s > 'a'", "s", ["b", "B", "a\0"], "TFT"),
        ("d = '2024-05-01'", "d", ["2024-05-01", "2024-05-01Z", "20240501", 5], "TT??"),
        ("d < TIMESTAMP('2024-05-01T00:00:01Z')", "d", ["2024-05-01", "2024-05-02"], "TF"),
        ("t = '2024-05-01'", "t", ["2024-05-01T01:00:00+01:00", "2024-05-01 00:00"], "TT"),
        ("t > '2016-12-31'", "t", ["2016-12-31T23:59:60Z", "2016-13-01", ""], "T??"),
        ("T_INTERSECTS(t, INTERVAL('..', '..'))", "t", ["0001-01-01", None], "T?"),
        ("A_CONTAINS(v, (1, 'a'))", "v", [["a", 1, {}], ["a", True], "a", None], "TF??"),
        ("A_CONTAINEDBY(v, (1, 2))", "v", [[], [2], [2, 3]], "TTF"),
        ("A_EQUALS(v, (1, (2, 3)))", "v", [[[2, 3], 1, 1], [1, 2, 3]], "TF"),
        ("A_OVERLAPS(v, (1, 2))", "v", [[], [2, 3], [3]], "FTF"),
        ('"q""" = 1', 'q"', [1, 2, None], "TF?"),
    ],
)
def test_truth_of_each_value_in_a_block_and_alone(text, name, values, expected):
    rows = [{name: value} for value in values]
    assert truths(text, block(rows)) == expected
    assert "".join(truths(text, block([row])) for row in rows) == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("s = 'é/'", "TTTFFF??"),
        ("'é/' = s AND i = 1", "TTTFFF??"),
        ("s IN ('é/', '')", "TTTFTF??"),
        ("s = '' OR s = 'é/'", "TTTFTF??"),
        ("s = '' OR i = 1", "TTTTTTTT"),
        ("s IN ('', CASEI(s))", "TTTTTT??"),
        ("s = '\ufffd'", "FFFFFT??"),
    ],
)
def test_text_is_found_however_it_is_written(text, expected):
    written = ['"é/"'.encode(), rb'"\u00e9/"', '"é\\/"'.encode(), b'"x"', b'""', b'"\xff"', b"1"]
    members = [b'"s":' + each for each in written] + ['"w":"é/"'.encode()]
    encoded = [b'{"properties":{"i":1,%s}}' % each for each in members]
    assert truths(text, Features.of(range(8), encoded, np.full(8, None))) == expected


def test_only_features_that_mention_a_needed_text_are_candidates():
    features = block([{"s": "a"}, {"s": "ab"}, {"v": "a", "w": "a"}, {"s": "\n"}, {}, {"s": "a"}])
    tree = parse_filter("i > 1 AND s = 'a'", "cql2-text", SCHEMA)
    assert candidates(tree, features.encoded).tolist() == [0, 2, 3, 5]


def test_features_without_an_object_of_properties_have_nulls():
    assert truths("i = 1", block([{"i": 1}, None])) == "T?"
    assert truths("i = 1", block([{"i": 1}, []])) == "T?"


def test_every_pair_of_intervals_is_in_exactly_its_one_of_allens_relations():
    relations = {
        (1, 2): "BEFORE",
        (1, 3): "MEETS",
        (1, 4): "OVERLAPS",
        (1, 6): "FINISHEDBY",
        (1, 7): "CONTAINS",
        (3, 4): "STARTS",
        (3, 6): "EQUALS",
        (3, 7): "STARTEDBY",
        (4, 5): "DURING",
        (4, 6): "FINISHES",
        (4, 7): "OVERLAPPEDBY",
        (6, 7): "METBY",
        (7, 8): "AFTER",
    }
    rows = [{"t": f"2024-01-0{start}", "u": f"2024-01-0{end}"} for start, end in relations]
    features = block([*rows, {"t": "2024-01-01"}])
    expected = {name: letters(r == name for r in relations.values()) for name in relations.values()}
    expected |= {"DISJOINT": f"T{'F' * 11}T", "INTERSECTS": f"F{'T' * 11}F"}
    for name, answers in expected.items():
        text = f"T_{name}(INTERVAL(t, u), INTERVAL('2024-01-03', '2024-01-06'))"
        assert truths(text, features) == answers + "?", name


def random_shape(chance):
    x, y, width, height = (chance.randrange(1, 4) for _ in range(4))
    line = shapely.LineString([(x, y), (x + width, y + height - 1)])
    return chance.choice([shapely.Point(x, y), line, shapely.box(x, y, x + width, y + height)])


@pytest.mark.parametrize("operator", SPATIAL)
def test_spatial_functions_agree_with_shapely_feature_by_feature(operator):
    chance = random.Random(operator)
    shapes = [random_shape(chance) for _ in range(60)]
    features = block(shapes=[*shapes, None, shapely.Polygon()])
    holds = getattr(shapely, operator[2:])
    for other in shapes[:12]:
        forwards = letters(holds(shape, other) for shape in shapes) + "??"
        backwards = letters(holds(other, shape) for shape in shapes) + "??"
        assert truths(f"{operator}(geom, {other.wkt})", features) == forwards
        assert truths(f"{operator}({other.wkt}, geom)", features) == backwards
    own = letters(holds(shape, shape) for shape in shapes) + "??"
    assert truths(f"{operator}(geom, geom)", features) == own


def test_invalid_geometries_have_an_answer():
    twisted = shapely.Polygon([(0, 0), (4, 4), (4, 0), (0, 4)])
    overlapping = shapely.MultiPolygon([shapely.box(0, 0, 3, 3), shapely.box(1, 1, 4, 4)])
    features = block(shapes=[twisted, overlapping, None])
    assert truths("S_OVERLAPS(geom, BBOX(2, 0, 5, 5))", features) == "TT?"
    assert truths("geom IS NULL", features) == "FFT"


def test_a_box_wraps_over_the_antimeridian():
    features = block(shapes=[shapely.Point(x, 0) for x in (175, -175, 0)])
    assert truths("S_WITHIN(geom, BBOX(170, -10, -170, 10))", features) == "TTF"


@pytest.mark.parametrize(
    ("name", "text", "values", "expected"),
    [
        ("i", "-9007199254740993", [-(2**53) - 1, -(2**53)], "TF"),
        ("s", "1' OR 'a", ["1' OR 'a", "1"], "TF"),
        ("b", "0", [False, True, None], "TFF"),
        ("t", "2024-05-01T02:00:00+02:00", ["2024-05-01T00:00:00Z", "2024-05-02"], "TF"),
        ("v", "1", [1, "1", True], "TTF"),
        ("v", "true", [1, "true", True], "FTT"),
    ],
)
def test_a_parameter_is_read_in_its_propertys_kind(name, text, values, expected):
    features = block([{name: value} for value in values])
    assert letters(matches(equality_filter(name, text, SCHEMA), features)) == expected


@pytest.mark.parametrize(
    ("name", "text"), [("i", "1_0"), ("x", "nan"), ("x", "1e999"), ("b", "yes"), ("d", "May")]
)
def test_a_parameter_of_another_kind_is_refused(name, text):
    with pytest.raises(RequestError, match=text):
        equality_filter(name, text, SCHEMA)


@pytest.mark.parametrize(
    ("time", "text", "expected"),
    [
        (("t",), "2024-05-01T12:00:00Z", "TFT"),
        (("t",), "2024-05-03", "FTT"),
        (("t",), "/2024-05-03T11:59:59Z", "TFT"),
        (("d",), "2024-05-01T18:00:00Z", "TFT"),
        (("d",), "2024-05-02/..", "FTT"),
        (("t", "u"), "2024-05-02T00:00:00Z", "TFT"),
        (("t", "u"), "2024-05-02T00:00:01Z/2030-01-01", "FTT"),
    ],
)
def test_datetime_selects_what_it_touches_and_what_has_no_time(time, text, expected):
    rows = [
        {"d": "2024-05-01", "t": "2024-05-01T12:00:00Z", "u": "2024-05-02T00:00:00Z"},
        {"d": "2024-05-03", "t": "2024-05-03T12:00:00Z"},
        {},
    ]
    tree = datetime_filter(text, Schema(SCHEMA.properties, time=time))
    assert letters(matches(tree, block(rows))) == expected


def test_datetime_without_a_declared_time():
    features = block([{"d": "2024-05-01"}, {"d": "2024-05-02"}])
    only_date = Schema(KINDS | {"d": "date"})
    assert letters(matches(datetime_filter("2024-05-01", only_date), features)) == "TF"
    assert letters(matches(datetime_filter("2024-05-01", Schema(KINDS)), features)) == "TT"
    with pytest.raises(RequestError, match="--time"):
        datetime_filter("2024-05-01", SCHEMA)


@pytest.mark.parametrize("text", ["", "../..", "now", "2024-05-02/2024-05-01", "2024-05-01//"])
def test_a_bad_datetime_is_refused_even_where_the_layer_has_no_time(text):
    with pytest.raises(RequestError):
        datetime_filter(text, Schema(KINDS))
