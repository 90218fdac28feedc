import json

import httpx2
import pytest
import shapely

from parcelmesh.cache.crowds import Crowded
from parcelmesh.cache.errors import BackendError
from parcelmesh.cache.geometry.boxes import WORLD, Box
from parcelmesh.cache.sources.remote import fetching, lightening, limits
from parcelmesh.cache.sources.remote.completeness import CheckedLayer
from parcelmesh.cache.sources.remote.paging import HeavyError, NoOffsetError, Page
from support.misbehaviours import HABITS, UNPLACED, Ledger, pile, serials
from support.scripted_server import ScriptedServer, decoded, feature, scattered


async def acquainted(server):
    """A service that has made its one-off probes, which are forgotten here."""
    service = server.service()
    await service.schema("things")
    server.requests.clear()
    return service


async def test_an_answer_that_fits_a_page_costs_one_request_after_a_few_probes():
    server = ScriptedServer(scattered(333))
    service = server.service()
    costs = []
    for box in [Box(1, 1, 2, 2), Box(2, 2, 5, 5), WORLD, WORLD, Box(50, 50, 51, 51), None]:
        server.requests.clear()
        await service.fetch("things", box, 1000)
        costs.append(len(server.item_requests))
    assert costs == [1 + 3, 1, 1 + 4, 1, 1, 1]


@pytest.mark.parametrize("habit", ["clamps", "is a gateway"])
async def test_a_long_answer_costs_one_request_a_page(habit):
    server = ScriptedServer(scattered(333), page_cap=100, **HABITS[habit])
    service = server.service()
    await service.fetch("things", WORLD, None)
    server.requests.clear()
    assert len((await service.fetch("things", WORLD, None)).features) == 333
    assert len(server.item_requests) == 4


async def test_a_refused_page_size_is_learnt_once():
    server = ScriptedServer(scattered(33), page_cap=1000, refuses_large_limits=True)
    service = server.service()
    await service.fetch("things", WORLD, None)
    await service.fetch("things", WORLD, None)
    limits = [int(request.url.params["limit"]) for request in server.item_requests]
    assert [limit for limit in limits if limit >= 1000] == [10_000, 5000, 2000, 1000, 1000]


async def test_a_heavy_page_size_is_learnt_once_and_outgrown(monkeypatch):
    monkeypatch.setattr(lightening, "FULL_PAGES_BEFORE_GROWING", 4)
    server = ScriptedServer(scattered(333), heavy_page=40)
    service = await acquainted(server)
    server.heavy_page = 10**9
    await service.fetch("things", WORLD, None)
    assert server.item_requests[0].url.params["limit"] == "32"
    server.requests.clear()
    await service.fetch("things", WORLD, None)
    assert int(server.item_requests[0].url.params["limit"]) > 32


async def test_a_crowd_is_declined_after_one_page():
    server = ScriptedServer(scattered(333), page_cap=20)
    service = await acquainted(server)
    with pytest.raises(Crowded) as crowd:
        await service.fetch("things", WORLD, 100)
    assert len(crowd.value.marks) * crowd.value.load_per_mark == pytest.approx(333)
    assert len(server.item_requests) == 1


async def test_a_crowd_that_nobody_counts_is_declined_part_way():
    server = ScriptedServer(scattered(333), page_cap=20, count="never")
    service = await acquainted(server)
    with pytest.raises(Crowded):
        await service.fetch("things", WORLD, 50)
    assert len(server.item_requests) == 3


@pytest.mark.parametrize("habit", ["clamps", "has no count"])
async def test_a_crowd_that_is_complete_in_hand_is_kept(habit):
    service = ScriptedServer([*scattered(33), UNPLACED], **HABITS[habit]).service()
    assert len((await service.fetch("things", WORLD, 5)).features) == 33


async def test_a_protocol_that_vouches_for_its_replies_is_not_probed():
    class Vouching(ScriptedServer):
        async def page(self, box, limit, offset, *_):
            self.requests.append(box)
            if offset:
                raise NoOffsetError("No offsets.")
            found = self._matching(",".join(map(str, box)), None)
            if len(found) > 30:
                raise HeavyError("Too heavy.")
            encoded = [json.dumps(each).encode() for each in found]
            return Page(encoded, None, more=False, whole=True, keyed=True)

    server = Vouching(scattered(50))
    layer = CheckedLayer("things", server)
    await layer.fetch(Box(0, 0, 3, 3), None)
    assert len(server.requests) == 1
    assert serials(decoded(await layer.fetch(Box(0, 0, 10, 10), None))) == list(range(50))


@pytest.mark.parametrize(
    ("habits", "count"),
    [({}, 45), ({"count_cap": 45}, 45), ({"count_cap": 44}, None), ({"count": "never"}, None)],
)
async def test_the_schema_has_only_a_true_count(habits, count):
    service = ScriptedServer(scattered(45), page_cap=20, **habits).service()
    assert (await service.schema("things")).count == count


async def test_the_schema_grows_by_the_columns_that_pages_bring():
    rare = feature("rare", "Point", [50, 50], floors=3, note=None, story="x" * 1000)
    service = ScriptedServer([*scattered(201), rare]).service()
    assert (await service.schema("things")).properties == {"serial": "number"}
    await service.fetch("things", Box(49, 49, 51, 51), None)
    grown = {"serial": "number", "floors": "number", "note": "any", "story": "string"}
    assert (await service.schema("things")).properties == grown


async def test_halves_that_fall_short_of_the_count_are_fetched_again():
    server = ScriptedServer(scattered(9))
    service = await acquainted(server)
    page = {"features": server.features, "numberMatched": 11}
    server.interruptions = [httpx2.Response(200, json=page)]
    fetched = await service.fetch("things", WORLD, None)
    assert len(fetched.features) == 9


async def test_halves_must_add_up_to_the_count_of_the_whole(monkeypatch):
    monkeypatch.setattr("parcelmesh.cache.sources.remote.completeness.MAX_ATTEMPTS", 1)
    server = ScriptedServer(scattered(9))
    service = await acquainted(server)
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
    assert not len(await (await acquainted(server)).fetch_unplaced("things"))
    assert len(server.item_requests) == 2


async def test_a_fetch_has_a_budget_of_pages(monkeypatch):
    monkeypatch.setattr(fetching, "MAX_PAGES_PER_FETCH", 5)
    server = ScriptedServer(scattered(99), page_cap=3)
    with pytest.raises(BackendError, match="after 5 pages"):
        await server.service().fetch("things", WORLD, None)


async def test_halves_need_not_make_up_the_count_of_a_server_that_widens_boxes():
    box, features = Box(2, 2, 7, 7), scattered(150)
    server = ScriptedServer(features, page_cap=20, offsets="refused", box_slack=0.1)
    found = (await server.service().fetch("things", box, None)).features
    Ledger(features).check(
        box, decoded(found.where(shapely.intersects(found.geometries(), shapely.box(*box))))
    )


@pytest.mark.parametrize(
    ("counts", "given"),
    [([None, 5, None, None, None, 7], 6), ([None] * 6, limits.MAX_FRUITLESS_COUNTS)],
)
async def test_counts_are_given_up_only_if_there_has_never_been_one(counts, given):
    left = list(counts)

    class Counting:
        async def count(self, _):
            return left.pop(0)

    known = limits.Limits(Counting(), None)
    assert [await known.count(WORLD) for _ in counts] == counts
    assert len(counts) - len(left) == given


async def test_unplaced_features_are_found_beside_a_pile_that_has_to_be_gleaned():
    server = ScriptedServer([*pile(30), UNPLACED], page_cap=20, shuffles=True)
    assert decoded(await server.service().fetch_unplaced("things")) == [UNPLACED]
