"""Selections left to real servers, against plain Python on the whole layer as they serve it."""

import json
import random
import re
from datetime import UTC, datetime, timedelta

import pytest
import trio

from parcelmesh.cache.geometry.boxes import Box
from parcelmesh.cache.reuse.descriptions import EVERYTHING, Attribute, Description, term_of
from parcelmesh.cache.reuse.values import ANYTHING, NOT_NULL, NULL, Values
from parcelmesh.cache.sources.opening import open_service
from support.scripted_server import decoded, feature
from support.system.lan import open_lan
from support.system.servers import Pygeoapi, Tipg, open_postgis, run_sql

ROWS = 150
BOX = Box(0, 0, 8, 8)
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
ODD_TEXTS = ["a'b'c", "' OR ''='", "a\\b", "50%", "$1", ":x", 'say "x"', "a+b&c=d#", "a  b"]
ODD_TEXTS += [" a", "", "line\nbreak", "null", "true", "3", "2020-01-01", "a;--", "{x}"]
ODD_NAMES = ["Upper", "user", "order", "x", "true_x", "notes", "date", "null", "addr:street"]
ODD_NAMES += ["höhe", "current_date", "a.b", "a b", "a,b", 'a"b', "limit", "point", "bbox"]
COLUMNS = {
    "kind": ("text", ["shop", "Shop", "road", "park"]),
    "name": ("text", ["O'Brien", "Café São João", "Cafe", "東京", "🙂"]),
    "odd": ("text", ODD_TEXTS),
    "levels": ("int", [-2, 0, 1, 2, 3, 5, 8]),
    "big": ("bigint", [1, 2**53, 2**53 + 1, 2**53 + 2]),
    "height": ("float8", [-0.5, 1e-7, 0.1 + 0.2, 0.3, 2.1, 3, 1e15]),
    "narrow": ("real", [0.1, 2.1, 2.2, 3]),
    "price": ("numeric", [0.1, 2.1, 19.99]),
    "broken": ("float8", [1, 2, "NaN", "Infinity", "-Infinity"]),
    "open": ("boolean", [True, False]),
    "day": ("date", ["1969-12-31", "2020-02-29", "2020-03-01"]),
    "seen": ("timestamptz", ["2020-03-01T00:00:00Z", "2020-03-01T00:00:00.000001Z", "2021-01-01"]),
    "padded": ("char(4)", ["ab", "abcd"]),
    "folded": ("citext", ["shop", "Shop", "road"]),
} | dict.fromkeys(ODD_NAMES, ("text", ["a", "b"]))


def among(*values):
    return Values.among(values)


def between(low, high):
    return Values.above((low, False)) & Values.below((high, True))


def instant(text):
    moment = datetime.fromisoformat(text)
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - EPOCH) // timedelta(microseconds=1)


# Each selection is a list of terms; a text in place of a set is a pattern.
PLAIN = [
    [{"levels": Values.below((3, False))}],
    [{"levels": between(-2, 1)}],
    [{"levels": Values.above((3, False)) | NULL}],
    [{"levels": among(1, 5, 8)}],
    [{"levels": NOT_NULL - among(2)}],
    [{"kind": among("shop", "park")}],
    [{"kind": NOT_NULL - among("shop", "park")}],
    [{"kind": ANYTHING - among("shop")}],
    [{"kind": NULL}],
    [{"kind": among("road")}, {"levels": among(1, 2), "open": among(True)}],
    [{"kind": among("shop"), "levels": between(0, 3) | NULL}, {"kind": NULL, "height": among(3)}],
    [{"name": "Caf%"}],
    [{"name": "%ão%"}],
    [{"name": among("Café São João", "東京", "🙂")}],
    [{"open": among(False)}],
    [{"open": ANYTHING - among(True)}],
    [{"height": among(0.1 + 0.2, 1e-7, -0.5, 1e15)}],
    [{"height": Values.above((0.3, True))}],
    [{"narrow": between(0.1, 2.1)}],
    [{"narrow": NOT_NULL - among(2.1, 3)}],
    [{"broken": NULL}],
]
APOSTROPHES = [[{"name": among("O'Brien")}], [{"name": "%'%"}]]
NOT_NULLS = [[{"kind": NOT_NULL}], [{"kind": NULL, "height": NOT_NULL}]]
TIMES = [
    [{"day": Values.below((instant("2020-03-01"), False))}],
    [{"day": among(instant("1969-12-31"))}],
    [{"seen": Values.above((instant("2020-03-01T00:00:00.000001Z"), False))}],
]
TREACHEROUS = [
    *([{"odd": values}] for text in ODD_TEXTS for values in (among(text), NOT_NULL - among(text))),
    *([{name: values}] for name in ODD_NAMES for values in (among("a"), NULL)),
    [{"narrow": among(2.1, 2.0999999046325684)}],  # as pygeoapi and tipg print one value
    [{"big": among(2**53 + 1)}],
    [{"big": Values.above((2**53, True))}],
    [{"big": Values.below((2**53 + 1, False))}],
    [{"broken": Values.below((2, False)) | NULL}],
    [{"broken": NOT_NULL}],
    [{"padded": NOT_NULL - among("ab")}],
    [{"padded": among("ab  ")}],
    [{"padded": "%b%"}],
    [{"folded": NOT_NULL - among("shop")}],
    [{"folded": among("shop")}],
    [{"levels": among(*range(0, 128, 2)), "odd": among(*(f"{n:0100}" for n in range(60)), "3")}],
]


def rows():
    rng = random.Random(3)
    for number in range(ROWS):
        values = {name: rng.choice([*choices, None]) for name, (_, choices) in COLUMNS.items()}
        yield feature(f"r{number}", "Point", [rng.uniform(0, 9), rng.uniform(0, 9)], **values)


def table_script():
    columns = ", ".join(
        '"{}" {}'.format(name.replace('"', '""'), kind) for name, (kind, _) in COLUMNS.items()
    )
    return f"""
        CREATE EXTENSION citext;
        CREATE TABLE things AS
        SELECT feature->>'id' AS id, properties.*,
               ST_GeomFromGeoJSON(feature->'geometry')::geometry(Point, 4326) AS geom
        FROM jsonb_array_elements($rows${json.dumps(list(rows()))}$rows$) AS feature,
             jsonb_to_record(feature->'properties') AS properties ({columns});
        ALTER TABLE things ADD PRIMARY KEY (id);
        CREATE TABLE keyless AS SELECT kind, levels, geom FROM things;
    """


@pytest.fixture(scope="module")
def layers(tmp_path_factory):
    """By a name for the test, each server with the name of its layer."""
    folder = tmp_path_factory.mktemp("pushdown")
    path = folder / "things.geojson"
    plain = [
        each
        | {"properties": {name: each["properties"][name] or "none" for name in ("kind", "name")}}
        for each in rows()
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": plain}))
    with open_postgis([]) as database, open_lan(folder) as lan:
        run_sql(database, table_script())
        tipg = Tipg(lan.add_host("tipg"), database)
        providers = {"table": Pygeoapi.table(database, "things"), "file": Pygeoapi.file(path)}
        pygeoapi = Pygeoapi(lan.add_host("pygeoapi"), providers)
        yield {
            "tipg": (tipg, "public.things"),
            "tipg without a key": (tipg, "public.keyless"),
            "pygeoapi": (pygeoapi, "table"),
            "pygeoapi on a file": (pygeoapi, "file"),
        }


def described(terms, schema, columns=None):
    def test(name, wanted):
        kind = schema.properties[name]
        if isinstance(wanted, str):
            return Attribute(name, kind, wanted), among(True)
        return Attribute(name, kind), wanted

    sets = (dict(test(*pair) for pair in term.items()) for term in terms)
    return Description(tuple(map(term_of, sets)), columns)


def passes(value, attribute, values):
    if value is None:
        return values.null
    if attribute.pattern:
        return re.fullmatch(".*".join(map(re.escape, attribute.pattern.split("%"))), value)
    if attribute.kind in ("date", "timestamp"):
        value = instant(value)
    cuts_below = sum(value > at or (value == at and not after) for at, after in values.cuts)
    return values.lowest != bool(cuts_below % 2)


def owed(whole, description):
    """What a fetch that claims the description has to hold."""
    return [
        each
        if description.columns is None
        else each | {"properties": {name: each["properties"][name] for name in description.columns}}
        for each in whole
        if any(
            all(passes(each["properties"][a.name], a, values) for a, values in term)
            for term in description.terms
        )
    ]


def fetch_each(layer, selections, columns=None, *, forgetting=False):
    """Checks each fetch, and gives for each whether it was smaller and what it claimed.

    With `forgetting`, a server that lost our trust gets it back, so that every selection is tried.
    """
    server, name = layer

    async def fetch_all():
        pending, outcomes, faults, whole = list(selections), [], [], None
        while pending:
            async with open_service([server.url]) as service:
                schema = await service.schema(name)
                whole = whole or decoded((await service.fetch(name, BOX, None)).features)
                while pending:
                    wanted = described(pending.pop(0), schema, columns)
                    features, claimed = await service.fetch(name, BOX, None, wanted)
                    found = {each["id"]: each for each in decoded(features)}
                    assert claimed.covers(wanted)
                    assert owed(whole, wanted), wanted
                    if any(not same(each, found.get(each["id"])) for each in owed(whole, claimed)):
                        faults.append(claimed)
                    outcomes.append((len(found) < len(whole), claimed))
                    whole_came = forgetting and claimed == EVERYTHING
                    if whole_came and await service.schema(name) != schema:
                        break
        assert not faults
        return outcomes

    return server.host.call(trio.run, fetch_all)


def same(one, other):
    return other and all(one[member] == other[member] for member in ("geometry", "properties"))


def not_pushed(layer, selections):
    outcomes = fetch_each(layer, selections)
    return [terms for terms, (smaller, _) in zip(selections, outcomes, strict=True) if not smaller]


@pytest.mark.parametrize("server", ["tipg", "pygeoapi"])
def test_each_shape_of_selection_is_complete_and_smaller(layers, server):
    assert not_pushed(layers[server], PLAIN) == []


def test_tipg_takes_apostrophes_but_declares_no_times(layers):
    assert not_pushed(layers["tipg"], APOSTROPHES + NOT_NULLS + TIMES) == TIMES


def test_decimals_are_selected_only_where_they_arrive_as_numbers(layers):
    assert not_pushed(layers["pygeoapi"], [[{"price": between(2.1, 19.99)}]]) == []
    assert not_pushed(layers["tipg"], [[{"price": among("2.1")}]])


def test_what_pygeoapi_refuses_does_not_cost_it_the_other_filters(layers):
    refused = not_pushed(layers["pygeoapi"], APOSTROPHES + NOT_NULLS + TIMES + PLAIN[:1])
    assert APOSTROPHES[0] in refused
    assert PLAIN[0] not in refused


@pytest.mark.parametrize("server", ["tipg", "pygeoapi"])
def test_odd_names_and_values_lose_no_feature(layers, server):
    outcomes = fetch_each(layers[server], TREACHEROUS, forgetting=True)
    assert sum(smaller for smaller, _ in outcomes) > len(outcomes) / 2


@pytest.mark.parametrize("server", ["tipg", "pygeoapi"])
@pytest.mark.parametrize("columns", [(), ("name",), ("Upper", "a b", "addr:street", "höhe")])
def test_columns_are_left_out(layers, server, columns):
    for _, claimed in fetch_each(layers[server], [[{}], PLAIN[0]], columns):
        assert len(claimed.columns) <= len(columns) + 1


def test_row_numbers_rule_out_projection_but_not_filters(layers):
    [(smaller, claimed)] = fetch_each(layers["tipg without a key"], PLAIN[:1], ("levels",))
    assert smaller
    assert claimed.columns is None


def test_an_ignored_filter_is_noticed(layers):
    outcomes = fetch_each(layers["pygeoapi on a file"], [[{"kind": among("shop")}]] * 2, ("kind",))
    assert outcomes == [(False, Description(columns=("kind",)))] * 2
