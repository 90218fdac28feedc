import json

import httpx2
import pytest

from parcelmesh.cache.crowds import Crowded
from parcelmesh.cache.errors import BackendError
from parcelmesh.cache.geometry.boxes import WORLD
from parcelmesh.cache.reuse.descriptions import EVERYTHING, Attribute, Description, term_of
from parcelmesh.cache.reuse.values import NOT_NULL, Values
from parcelmesh.cache.schema import Schema
from parcelmesh.cache.sources.remote import web
from support.scripted_server import HOME, ScriptedServer, decoded, feature, scattered

QUERYABLES = {
    "serial": {"type": "integer"},
    "kind": {"type": "string"},
    "day": {"type": "string", "format": "date"},
    "seen": {"type": "string", "format": "date-time"},
}
SERIAL, KIND = Attribute("serial", "integer"), Attribute("kind", "string")
MARCH_2020 = 1_583_020_800_000_000


def where(tests, columns=None):
    return Description((term_of(tests),), columns)


FIRST_33 = where({SERIAL: Values.below((33, False))})
THEIR_SERIALS = Description(FIRST_33.terms, ("serial",))


def server_that(**habits):
    features = scattered(77)
    for serial, each in enumerate(features):
        day = "2020-02-29" if serial < 5 else "2020-03-01"
        kind = ["shop", "Shop", "it's", "a\\b"][serial % 4]
        each["properties"] |= {"kind": kind, "day": day, "seen": f"{day}T00:00:00Z"}
    usual = {"queryables": QUERYABLES, "filters": "honoured", "columns": "honoured"}
    return ScriptedServer(features, **usual | habits)


async def fetch(service, description, most=None):
    """The serials, and what they are said to be complete for."""
    features, claimed = await service.fetch("things", WORLD, most, description)
    assert all(each["geometry"] for each in decoded(features))
    return sorted(each["properties"]["serial"] for each in decoded(features)), claimed


async def test_the_schema_joins_what_is_declared_and_what_is_seen():
    values = {"n": 1, "lies": "a", "unlisted": 1, "text": "2020-01-01", "untyped": 1}
    values |= {"from": "2020-01-01T00:00:00Z", "to": "2020-01-01T00:00:00"}
    time = {"type": ["string", "null"], "format": "date-time"}
    shared = {"n": {"type": "number"}, "lies": {"type": "integer"}, "text": {"type": "string"}}
    shared |= {"rare": {"type": "boolean"}, "from": time, "to": time, "untyped": {}}
    shared |= {"key": {"type": "string", "x-ogc-role": "id"}, "a.b": {"type": "string"}}
    server = ScriptedServer(
        [feature("a", "Point", [0, 0], **values)],
        filters="honoured",
        queryables=shared | {"virtual": {"type": "string"}, "shape": {"format": "geometry-point"}},
        returnables=shared
        | {"from": time | {"x-ogc-role": "primary-interval-start"}}
        | {"to": time | {"x-ogc-role": "primary-interval-end"}},
    )
    kinds = {"n": "number", "lies": "string", "unlisted": "number", "text": "date"}
    kinds |= {"from": "timestamp", "to": "timestamp", "untyped": "any", "rare": "boolean"}
    assert await server.service().schema("things") == Schema(
        kinds | {"virtual": "string", "a.b": "string"},
        geometry_name="shape",
        geometry_type="Point",
        time=("from", "to"),
        filterable=("n", "rare", "from"),
        matches_patterns=True,
        count=1,
    )
    assert len(server.requests) - len(server.item_requests) == 2 + 5


async def test_a_passing_failure_does_not_pass_for_a_missing_document(monkeypatch):
    monkeypatch.setattr(web, "FIRST_PAUSE_SECONDS", 0)
    server = server_that()
    service = server.service()
    await service.fetch_lead("things", 20)
    server.interruptions = [None] + [httpx2.Response(503)] * web.MAX_ATTEMPTS
    with pytest.raises(BackendError, match="queryables"):
        await service.schema("things")


@pytest.mark.parametrize(
    "habits",
    [
        {},
        {"page_cap": 20},
        {"page_cap": 20, "count": "never", "links": "none"},
        {"page_cap": 20, "shuffles": True},
        {"page_cap": 500, "refuses_large_limits": True},
        {"columns": "geometry if named"},
    ],
)
async def test_a_selection_is_complete_without_a_call_for_the_schema(habits):
    service = server_that(**habits).service()
    assert await fetch(service, THEIR_SERIALS) == (list(range(33)), THEIR_SERIALS)


@pytest.mark.parametrize("attribute", [Attribute("day", "date"), Attribute("seen", "timestamp")])
async def test_times_are_selected(attribute):
    wanted = where({attribute: Values.below((MARCH_2020, False))})
    assert await fetch(server_that().service(), wanted) == (list(range(5)), wanted)


@pytest.mark.parametrize(
    ("habits", "count", "claimed"),
    [
        *(
            ({"filters": habit}, 77, Description(columns=("serial",)))
            for habit in ("not offered", "ignored", "refused", "uncounted")
        ),
        *(
            ({"columns": habit}, 33, FIRST_33)
            for habit in ("not offered", "ignored", "refused", "no geometry", "no id")
        ),
        ({"ids": "none"}, 33, FIRST_33),
        ({"ids": "row numbers"}, 33, FIRST_33),
        ({"filters": "refused", "columns": "refused"}, 77, EVERYTHING),
        ({"filters": "ignored", "columns": "refused"}, 77, EVERYTHING),
    ],
)
async def test_what_a_server_cannot_do_is_learnt_once(habits, count, claimed):
    server = server_that(**habits)
    service = server.service()
    assert await fetch(service, THEIR_SERIALS) == (list(range(count)), claimed)
    server.requests.clear()
    assert await fetch(service, THEIR_SERIALS) == (list(range(count)), claimed)
    assert len(server.requests) == 1
    schema = await service.schema("things")
    assert bool(schema.filterable) != claimed.selects_all
    assert schema.projects == (claimed.columns is not None)


async def test_a_failing_server_is_not_taken_for_one_that_cannot_select():
    server = server_that()
    service = server.service()
    await service.schema("things")
    server.interruptions = [httpx2.Response(500)] * 12
    with pytest.raises(BackendError, match="500"):
        await fetch(service, THEIR_SERIALS)
    assert await fetch(service, THEIR_SERIALS) == (list(range(33)), THEIR_SERIALS)


@pytest.mark.parametrize(("value", "count"), [(float("nan"), 33), (1000, 77)])
async def test_one_stray_feature_does_not_end_filtering(value, count):
    server = server_that(queryables={"serial": {"type": "number"}})
    service = server.service()
    await service.schema("things")
    wanted = where({Attribute("serial", "number"): Values.below((32.5, False))})
    page = [*server.features[:32], feature("odd", "Point", [1, 1], serial=value)]
    reply = json.dumps({"features": page, "numberMatched": 33})
    server.interruptions = [httpx2.Response(200, text=reply)]
    assert len((await service.fetch("things", WORLD, None, wanted)).features) == count
    assert await fetch(service, wanted) == (list(range(33)), wanted)


async def test_only_the_selection_counts_as_a_crowd():
    service = server_that(page_cap=20).service()
    assert len((await fetch(service, FIRST_33, most=40))[0]) == 33
    with pytest.raises(Crowded):
        await fetch(service, FIRST_33, most=30)


@pytest.mark.parametrize(
    "doubtful",
    [
        {KIND: Values.among(["a\\b"])},
        {KIND: Values.among([""])},
        {Attribute("day", "timestamp"): Values.below((MARCH_2020, False))},
        {Attribute("unknown", "string"): Values.among(["a"])},
    ],
)
async def test_a_doubtful_test_is_left_out_and_the_rest_is_sent(doubtful):
    wanted = where(dict(FIRST_33.terms[0]) | doubtful)
    assert await fetch(server_that().service(), wanted) == (list(range(33)), FIRST_33)


async def test_a_filter_too_long_for_a_url_is_not_sent():
    wanted = where({KIND: Values.among(f"{n:0200}" for n in range(20))})
    assert await fetch(server_that().service(), wanted) == (list(range(77)), EVERYTHING)


async def test_a_value_stays_a_value():
    wanted = where({KIND: Values.among(["it's", "' OR ''='"])})
    assert await fetch(server_that().service(), wanted) == (list(range(2, 77, 4)), wanted)


async def test_text_is_excluded_only_where_case_counts():
    wanted = where({KIND: NOT_NULL - Values.among(["shop"])})
    assert await fetch(server_that().service(), wanted) == ([n for n in range(77) if n % 4], wanted)
    service = server_that(filters="in any case").service()
    assert await fetch(service, wanted) == (list(range(77)), EVERYTHING)


async def test_a_filter_in_the_address_is_never_replaced():
    service = server_that().service(f"{HOME}?filter=serial>9")
    assert await fetch(service, THEIR_SERIALS) == (list(range(10, 77)), EVERYTHING)
