import random

import httpx2
import pytest
import shapely
from shapely.geometry import shape

from parcelmesh.cache.boxes import WORLD, Box
from parcelmesh.cache.crowds import Crowded
from parcelmesh.cache.errors import BackendError
from parcelmesh.cache.sources.remote import completeness
from support.scripted_server import ScriptedServer, decoded, feature, scattered

SILENT = {"count": "never", "links": "none"}
HABITS = {
    "clamps": {},
    "refuses large limits": {"refuses_large_limits": True},
    "links after any full page": {"links": "after any full page"},
    "links to another host": {"links": "elsewhere"},
    "links to another host, refuses offsets": {"links": "elsewhere", "offsets": "refused"},
    "has no links": {"links": "none"},
    "has no count": {"count": "never"},
    "is a gateway": {"count": "when it fits", "links": "opaque"},
    "caps silently": SILENT,
    "caps silently, at an odd number": SILENT | {"page_cap": 13},
    "caps silently, ignores offsets": SILENT | {"offsets": "ignored"},
    "caps its count": {"count_cap": 20, "links": "none"},
    "caps its count above the page": {"count_cap": 50},
    "counts the page": {"count": "of the page", "page_cap": 13},
    "shuffles": {"shuffles": True},
    "shuffles, has no count": {"shuffles": True, "count": "never"},
    "ignores offsets": {"offsets": "ignored"},
    "gives no ids": {"ids": "none", "shuffles": True},
    "numbers its rows": {"ids": "row numbers"},
    "adds the unplaced to every box": {"unplaced_match_every_box": True, "links": "none"},
}
UNPLACED = feature("nowhere", None, None, serial=-1)


def serials(features):
    return sorted(each["properties"]["serial"] for each in features)


def touching(features, box):
    window = shapely.box(*box)
    return [f for f in features if f["geometry"] and shape(f["geometry"]).intersects(window)]


def pile(count):
    return [feature(f"p{serial}", "Point", [1, 1], serial=serial) for serial in range(count)]


@pytest.mark.parametrize("habit", HABITS)
async def test_answers_are_exact_from_a_server_that(habit):
    features = [*scattered(130), UNPLACED]
    service = ScriptedServer(features, **{"page_cap": 20} | HABITS[habit]).service()
    rng = random.Random(1)
    corners = [(rng.uniform(-1, 8), rng.uniform(-1, 8), rng.uniform(0, 6)) for _ in range(4)]
    serial_of_key = {}
    for box in [WORLD, *(Box(x, y, x + side, y + side) for x, y, side in corners)]:
        found = (await service.fetch("things", box, None)).features
        assert serials(touching(decoded(found), box)) == serials(touching(features, box))
        for key, each in zip(found.keys.tolist(), decoded(found), strict=True):
            serial = each["properties"]["serial"]
            assert serial_of_key.setdefault(key, serial) == serial
    assert len(set(serial_of_key.values())) == len(serial_of_key)


@pytest.mark.parametrize("habit", HABITS)
async def test_the_whole_layer_is_exact_or_an_error_from_a_server_that(habit):
    features = [*scattered(73), UNPLACED]
    service = ScriptedServer(features, **{"page_cap": 20} | HABITS[habit]).service()
    try:
        found = decoded((await service.fetch("things", None, None)).features)
    except BackendError:
        # No box finds the feature without geometry, and these servers cannot page to it.
        assert any(word in habit for word in ("offsets", "shuffles", "no ids", "caps its count"))
    else:
        assert serials(found) == serials(features)


async def test_an_answer_that_fits_a_page_costs_one_request():
    server = ScriptedServer(scattered(333))
    service = server.service()
    for box in [Box(1, 1, 2, 2), WORLD, Box(50, 50, 51, 51), None]:
        await service.fetch("things", box, 1000)
    assert len(server.item_requests) == 4


@pytest.mark.parametrize("habit", ["clamps", "is a gateway"])
async def test_a_long_answer_costs_one_request_a_page(habit):
    server = ScriptedServer(scattered(333), page_cap=100, **HABITS[habit])
    assert len((await server.service().fetch("things", WORLD, None)).features) == 333
    assert len(server.item_requests) == 4


async def test_a_refused_page_size_is_learnt_once():
    server = ScriptedServer(scattered(33), page_cap=1000, refuses_large_limits=True)
    service = server.service()
    await service.fetch("things", WORLD, None)
    await service.fetch("things", WORLD, None)
    limits = [int(request.url.params["limit"]) for request in server.item_requests]
    assert limits == [10_000, 5000, 2000, 1000, 1000]


async def test_a_crowd_is_declined_after_one_page():
    server = ScriptedServer(scattered(333), page_cap=20)
    with pytest.raises(Crowded) as crowd:
        await server.service().fetch("things", WORLD, 100)
    assert len(crowd.value.marks) * crowd.value.load_per_mark == pytest.approx(333)
    assert len(server.item_requests) == 1


async def test_a_crowd_that_nobody_counts_is_declined_part_way():
    server = ScriptedServer(scattered(333), page_cap=20, count="never")
    with pytest.raises(Crowded):
        await server.service().fetch("things", WORLD, 50)
    assert len(server.item_requests) == 3


@pytest.mark.parametrize("count", [0, 1, 20, 40, 45])
@pytest.mark.parametrize("habit", ["has no links", "caps silently"])
async def test_features_on_one_spot_are_walked_by_offset(habit, count):
    server = ScriptedServer(pile(count), page_cap=20, **HABITS[habit])
    found = (await server.service().fetch("things", WORLD, None)).features
    assert serials(decoded(found)) == list(range(count))


@pytest.mark.parametrize(
    ("habit", "cause"),
    [
        ("ignores offsets", "counts 45 .* only 20"),
        ("caps silently, ignores offsets", "stops at 20"),
    ],
)
async def test_what_no_request_can_complete_is_an_error(habit, cause):
    service = ScriptedServer(pile(45), page_cap=20, **HABITS[habit]).service()
    with pytest.raises(BackendError, match=cause):
        await service.fetch("things", WORLD, None)


async def test_halves_must_add_up_to_the_count_of_the_whole():
    server = ScriptedServer(scattered(9))
    service = server.service()
    await service.layers()
    page = {"features": server.features, "numberMatched": 11}
    server.interruptions = [httpx2.Response(200, json=page)]
    with pytest.raises(BackendError, match=r"counts 11 .* only 9"):
        await service.fetch("things", WORLD, None)


@pytest.mark.parametrize("page_cap", [100, 3])
async def test_different_features_with_one_id_are_an_error(page_cap):
    features = [feature(x % 5 + 10, "Point", [x, 0]) for x in range(6)]
    service = ScriptedServer(features, page_cap=page_cap, count="never").service()
    with pytest.raises(BackendError, match="the same id"):
        await service.fetch("things", WORLD, None)


async def test_twins_without_ids_stay_apart_across_pages():
    features = [feature(None, "Point", [x // 2, 0]) for x in range(14)]
    service = ScriptedServer(features, page_cap=3).service()
    assert len(set(((await service.fetch("things", WORLD, None)).features).keys)) == 14


async def test_true_ids_that_count_from_one_are_kept():
    features = [feature(x, "Point", [x, 0]) for x in range(1, 8)]
    found = (await ScriptedServer(features).service().fetch("things", WORLD, None)).features
    assert decoded(found) == features


async def test_row_numbers_are_noticed_even_in_an_answer_of_one():
    features = [feature(None, "Point", [x, 0]) for x in range(7)]
    service = ScriptedServer(features, ids="row numbers").service()
    found = [(await service.fetch("things", Box(x, 0, x, 0), None)).features for x in (2, 3)]
    assert found[0].keys[0] != found[1].keys[0]


async def test_a_server_that_rounds_the_box_loses_nothing():
    server = ScriptedServer([feature("a", "Point", [1.0000003, 1])], box_decimals=6)
    assert (
        len((await server.service().fetch("things", Box(0, 0, 1.0000004, 2), None)).features) == 1
    )


@pytest.mark.parametrize(
    "habit", ["clamps", "has no count", "counts the page", "adds the unplaced to every box"]
)
async def test_unplaced_features_are_found(habit):
    server = ScriptedServer([*scattered(43), UNPLACED], **{"page_cap": 20} | HABITS[habit])
    assert decoded(await server.service().fetch_unplaced("things")) == [UNPLACED]


async def test_counts_show_that_nothing_is_unplaced():
    server = ScriptedServer(scattered(333), page_cap=20)
    assert not len(await server.service().fetch_unplaced("things"))
    assert len(server.item_requests) == 3


async def test_a_fetch_has_a_budget_of_pages(monkeypatch):
    monkeypatch.setattr(completeness, "MAX_PAGES_PER_FETCH", 5)
    server = ScriptedServer(scattered(99), page_cap=3)
    with pytest.raises(BackendError, match="after 5 pages"):
        await server.service().fetch("things", WORLD, None)
