import json
import random

import cql2
import pytest
import shapely

from parcelmesh.cache.errors import RequestError
from parcelmesh.cache.filters.expressions import Call, Instant, Literal, OwnGeometry, Property
from parcelmesh.cache.filters.limits import (
    MAX_CHARACTERS,
    MAX_DEPTH,
    MAX_OPERATIONS,
    MAX_VERTICES,
    MAX_WILDCARDS,
)
from parcelmesh.cache.filters.parsing import parse_filter
from parcelmesh.cache.filters.writing import write_text
from parcelmesh.cache.schema import Schema

SCHEMA = Schema(
    {
        "levels": "integer",
        "name": "string",
        "open": "boolean",
        "date": "date",
        "seen": "timestamp",
        "tags": "any",
        "notes": "string",
        "höhe": "number",
        "addr:street": "string",
        "a b": "string",
    },
    geometry_name="shape",
)
LEVELS, NAME = Property("levels", "integer"), Property("name", "string")
DAY = 86_400_000_000
VALID = [
    "levels = 1 OR levels = 2 AND NOT name <> 'O''Brien'",
    "levels NOT BETWEEN 1 AND höhe + 2 AND notes IS NOT NULL",
    "-levels ^ 2 ^ 3 - -3 * höhe / 2 % 5 >= levels div 2 + 1.5e-7",
    "CASEI(name) NOT LIKE ACCENTI(CASEI('É_%')) and \"a b\" in ('x', addr:street)",
    "\"date\" < DATE('2024-02-29') OR seen = TIMESTAMP('2024-02-29T01:02:03.25Z') OR open = FALSE",
    "T_DURING(INTERVAL(seen, '..'), INTERVAL('..', '2024-01-01T00:00:00Z'))",
    "S_WITHIN(shape, BBOX(170, -10, -170, 10)) OR S_EQUALS(POINT Z(0.5 -2 3), geom)",
    "S_TOUCHES(geometry, MULTIPOLYGON(((0 0, 9 0, 9 9, 0 0), (5 1, 8 1, 8 4, 5 1))))",
    "S_CROSSES(geom, GEOMETRYCOLLECTION(MULTIPOINT((1 2), (3 4)), MULTILINESTRING((0 0, 1 1))))",
    "S_DISJOINT(geom, POLYGON EMPTY) OR S_OVERLAPS(geom, LINESTRING(0.1 0.2, 0.3 0.4))",
    "A_CONTAINS(tags, ('a', 1, TRUE)) AND tags = NULL",
]


def parse(text, language="cql2-text"):
    return parse_filter(text, language, SCHEMA)


@pytest.mark.parametrize("text", VALID)
def test_text_means_what_another_parser_makes_of_it(text):
    assert parse(text) == parse(json.dumps(cql2.parse_text(text).to_json()), "cql2-json")


@pytest.mark.parametrize("text", VALID)
def test_what_is_written_reads_back_in_both_parsers(text):
    written = write_text(parse(text))
    assert parse(written) == parse(text)
    assert parse(json.dumps(cql2.parse_text(written).to_json()), "cql2-json") == parse(text)


@pytest.mark.parametrize(
    ("constant", "value"),
    [
        ("1038200+8*11", 1038288),
        ("9007199254740993", 2**53 + 1),
        ("2^53 + 1", 2**53 + 1),
        ("7 / 2", 3.5),
        ("-7 div 2", -3),
        ("-7 % 2", -1),
        ("1 / 0", None),
        ("9^9^9^9", None),
        ("(-8) ^ 0.5", None),
        ("1 + NULL", None),
        ("CASEI('Straße')", "strasse"),
        ("ACCENTI('Chișinău が')", "Chisinau が"),
        (r"'it\'s a\\b\tc\d'", "it's a\\b\tc\\d"),
        ("('ab' LIKE 'a_')", True),
        ("S_WITHIN(POINT(1 1), BBOX(0, 0, 2, 2))", True),
    ],
)
def test_constants_are_worked_out(constant, value):
    assert parse(f"tags = {constant}").arguments[1] == Literal(value)


def test_json_keeps_large_integers():
    text = '{"op": "=", "args": [{"property": "levels"}, 9007199254740993]}'
    assert parse(text, "cql2-json") == Call("=", (LEVELS, Literal(2**53 + 1)))


def test_trees_take_the_form_that_the_planner_reads():
    is_open = Call("=", (Property("open", "boolean"), Literal(True)))
    assert parse("((open AND 1 = 1) AND (open AND open))") == Call("and", (is_open,) * 3)
    assert parse("open OR TRUE") == Literal(True)
    assert parse("date = '1970-01-02'").arguments[1] == Instant(DAY, is_date=True)
    assert parse("seen > DATE('1970-01-02')").arguments[1] == Instant(DAY, is_date=False)
    assert parse("shape IS NULL") == Call("isnull", (OwnGeometry(),))


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ("BBOX(1, 2, 1, 2)", "POINT(1 2)"),
        ("BBOX(1, 2, 0, 1, 3, 9)", "LINESTRING(1 2, 1 3)"),
        ("BBOX(170, 0, -170, 0)", "MULTILINESTRING((170 0, 180 0), (-180 0, -170 0))"),
        (
            "MULTIPOLYGON(((0 0, 4 0, 4 4, 0 0)), ((2 1, 3 1, 3 2, 2 1)))",
            "POLYGON((0 0, 4 0, 4 4, 0 0))",
        ),
    ],
)
def test_geometries_are_valid(given, meant):
    geometry = parse(f"S_INTERSECTS(geom, {given})").arguments[1].geometry
    assert geometry.is_valid
    assert geometry.equals(shapely.from_wkt(meant))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "character 1, where it ends"),
        ("levels = 1 foo", "character 12, at 'foo'"),
        ("name = 'x", "character 8.*close the '"),
        ("1 < levels < 3", "character 12"),
        ("name ILIKE 'x'", "character 6"),
        ("(" * 100 + "levels =" + ")" * 100, "character 109"),
        ("floors = 1", "no property 'floors'; use one of: levels, name"),
        ("levels = 'x'", r"'levels' \(a number\) with 'x' \(text\)"),
        ("levels IN (1, TRUE)", "compares"),
        ("levels IN ()", "no list"),
        ("levels + 1", "give it a condition"),
        ("levels LIKE '1%'", "give it text"),
        ("levels = 1e999", "out of range"),
        ("levels = " + "9" * 5000, "out of range"),
        ("name = '\ud800'", "Unicode"),
        ("upper(name) = 'X'", "'upper', which is not part of CQL2"),
        ("CASEI(name, name) = 'x'", "2 arguments"),
        ("date = '2023-02-29'", "not a date"),
        ("T_DURING(seen, INTERVAL('..', '..'))", "give it an interval"),
        ("T_AFTER(seen, INTERVAL('2024-01-02', '2024-01-01'))", "ends before"),
        ("S_WITHIN(name, POINT(1 2))", "give it a geometry"),
        ("S_WITHIN(geom, BBOX(0, 2, 1, 1))", "south"),
        ("S_WITHIN(geom, POLYGON((0 0, 1 0, 1 1, 0 1)))", "malformed"),
        ("name = '" + "x" * MAX_CHARACTERS + "'", "characters"),
        ("(" * 5000 + "open" + ")" * 5000, "levels deep"),
        ("NOT " * 5000 + "open", "levels deep"),
        ("levels = " + "-" * 5000 + "1", "levels deep"),
        ("levels = 1" + "+1" * 5000, "levels deep"),
        ("levels" + " IS NULL" * 5000, "levels deep"),
        ("A_EQUALS(tags, " + "(" * 5000, "levels deep"),
        ("GEOMETRYCOLLECTION(" * 5000, "levels deep"),
        (" OR ".join(["levels = 1"] * MAX_OPERATIONS), "operations"),
        ("S_WITHIN(geom, LINESTRING(" + "1 2," * MAX_VERTICES + "3 4))", "vertices"),
        (f"name LIKE '{'_' * MAX_WILDCARDS}' OR 'a' LIKE CASEI('%')", "wildcards"),
    ],
    ids=lambda text: ascii(text[:30]),
)
def test_bad_text_is_refused(text, message):
    with pytest.raises(RequestError, match=message):
        parse(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"op": "not", "args": [true}', "character 28"),
        ('{"op": "not", "args": [true], "unless": 1}', "malformed"),
        ('{"op": "not", "args": [true], "args": [false]}', "repeats"),
        ('{"op": "=", "args": [NaN, 1]}', "out of range"),
        ('{"op": "and", "args": []}', "no arguments"),
        ('{"op": "isNull", "args": [{"type": "Circle"}]}', "malformed"),
        ("[" * 5000, "levels deep"),
    ],
    ids=lambda text: text[:30],
)
def test_bad_json_is_refused(text, message):
    with pytest.raises(RequestError, match=message):
        parse(text, "cql2-json")


def test_another_language_is_refused():
    with pytest.raises(RequestError, match="use cql2-text or cql2-json"):
        parse("open", "ecql")


def test_the_deepest_filter_fits_the_stack():
    depth = MAX_DEPTH - 2
    assert write_text(parse("CASEI(" * depth + "name" + ")" * depth + "='x'")).count("I(") == depth


def test_a_damaged_filter_is_read_or_refused():
    chance, read = random.Random(1), 0
    pieces = " ".join(VALID).replace("(", " ( ").replace(")", " ) ").replace(",", " , ").split()
    for _ in range(2000):
        words = chance.choice(VALID).replace("(", "( ").replace(",", " , ").split()
        at = chance.randrange(len(words))
        words[at : at + chance.randrange(3)] = chance.choices(pieces, k=chance.randrange(3))
        try:
            tree = parse(" ".join(words))
        except RequestError:
            continue
        read += 1
        assert parse(write_text(tree)) == tree, words
    assert read > 100


def test_any_string_is_written_as_one_value():
    chance = random.Random(2)
    for _ in range(500):
        text = "".join(chance.choices(["'", "\\", "n", "x", "\n", '"', " OR "], k=5))
        tree = Call("=", (NAME, Literal(text)))
        assert parse(write_text(tree)) == tree


def test_text_is_bracketed_and_names_are_quoted_where_a_parser_might_trip():
    assert write_text(parse("levels < 3 OR notes = 'x' AND date IS NULL")) == (
        """((levels < 3) OR (("notes" = 'x') AND ("date" IS NULL)))"""
    )


@pytest.mark.parametrize("name", ["", 'a"b', "a\\", "a\nb"])
def test_a_name_that_cannot_be_written_is_an_error(name):
    with pytest.raises(ValueError, match="cannot name"):
        write_text(Property(name, "string"))


def test_coordinates_are_written_without_rounding():
    tree = parse("S_EQUALS(geom, POINT(1.2345678901234567e-20 0.30000000000000004))")
    assert parse(write_text(tree)) == tree


def test_one_text_is_read_anew_for_a_layer_with_other_columns():
    text = "a = 'x' AND shape IS NULL"
    parse_filter(text, "cql2-text", Schema({"a": "string"}, "shape"))
    for other in (Schema({"a": "integer"}, "shape"), Schema({"a": "string"}, "outline")):
        with pytest.raises(RequestError):
            parse_filter(text, "cql2-text", other)
