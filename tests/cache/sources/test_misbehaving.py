"""Each misbehaviour alone, and in seeded combinations, on a virtual clock."""

import os
import random

import pytest

from parcelmesh.cache.errors import BackendError
from parcelmesh.cache.geometry.boxes import WORLD, Box
from support.misbehaviours import HABITS, SILENT, Ledger, awkward_layer, pile
from support.scripted_server import FAILURES, ScriptedServer, decoded, feature, scattered

COMBINATIONS = int(os.environ.get("PARCELMESH_COMBINATIONS", "10"))
NO_WAY_TO_THE_UNPLACED = {
    "caps silently, ignores offsets",
    "caps its count and its offsets",
    "fails on heavy boxes",
    "flags short and empty pages",
}


def windows(rng, count):
    corners = [(rng.uniform(-1, 8), rng.uniform(-1, 8), rng.uniform(0, 6)) for _ in range(count)]
    return [Box(x, y, x + side, y + side) for x, y, side in corners]


async def fetched(service, box):
    return decoded((await service.fetch("things", box, None)).features)


@pytest.mark.parametrize("habit", HABITS)
async def test_answers_are_exact_from_a_server_that(habit, autojump_clock):
    features = awkward_layer(45)
    service = ScriptedServer(features, **{"page_cap": 20} | HABITS[habit]).service()
    ledger = Ledger(features)
    for box in [WORLD, *windows(random.Random(1), 1)]:
        ledger.check(box, await fetched(service, box))
    if habit in NO_WAY_TO_THE_UNPLACED:
        with pytest.raises(BackendError, match=r"stops at|counts 49|status 500"):
            await fetched(service, None)
    else:
        ledger.check(None, await fetched(service, None))
    assert (await service.schema("things")).count in (None, len(features))


def combination(rng):
    def sometimes(usual, *others):
        return rng.choice(others) if rng.random() < 0.4 else usual

    page_cap = rng.randrange(9, 30)
    habits = {
        "page_cap": page_cap,
        "count": sometimes("always", "never", "never", "when it fits", "of the page"),
        "count_cap": sometimes(10**9, page_cap, page_cap + rng.randrange(30)),
        "links": sometimes("offset", "none", "none", "opaque", "after any full page", "flag"),
        "offsets": sometimes("honoured", "ignored", "refused", "if sorted"),
        "seam": sometimes(0, 1, -1),
        "shuffles": sometimes(False, True),
        "sorts": sometimes(True, False),
        "ids": sometimes("own", "none", "row numbers", "running", "new each time"),
        "matches": sometimes("exactly", "envelopes"),
        "unplaced_match_every_box": sometimes(False, True),
        "heavy_page": sometimes(10**9, rng.randrange(9, 30)),
        "failure": rng.choice(list(FAILURES)),
        "stumbles_every": sometimes(10**9, 7),
    }
    if habits["links"] in ("offset", "opaque", "flag"):
        habits["thins"] = sometimes(0, 0.3)
    return habits


@pytest.mark.parametrize("seed", range(COMBINATIONS))
async def test_combined_misbehaviours_leave_boxes_exact(seed, autojump_clock):
    rng = random.Random(seed)
    features, habits = awkward_layer(rng.randrange(3, 70), seed), combination(rng)
    print(habits, len(features))
    service = ScriptedServer(features, **habits).service()
    ledger = Ledger(features)
    for box in rng.sample([WORLD, None, *windows(rng, 2)], 4):
        try:
            ledger.check(box, await fetched(service, box))
        except BackendError:
            # Only pages reach a feature without geometry.
            if box is not None or (
                habits["offsets"] == "honoured"
                and not habits["seam"]
                and not habits.get("thins")
                and not habits["shuffles"]
            ):
                raise
    assert (await service.schema("things")).count in (None, len(features))


@pytest.mark.parametrize(
    "habits",
    [
        {"links": "none"},
        SILENT,
        {"count_cap": 17, "page_cap": 17, "links": "none"},
        {"shuffles": True, "sorts": False},
        {"shuffles": True, "sorts": False, "count": "never"},
        {"seam": 1},
        {"seam": 1, "count": "never"},
        {"seam": -1, "count": "never"},
        {"offsets": "if sorted", "shuffles": True, "ids": "new each time"} | SILENT,
        {"heavy_page": 7},
    ],
    ids=str,
)
@pytest.mark.parametrize("count", [1, 21, 40])
async def test_features_on_one_spot_are_exact(habits, count, autojump_clock):
    service = ScriptedServer(pile(count), **{"page_cap": 20} | habits).service()
    Ledger(pile(count)).check(WORLD, await fetched(service, WORLD))


@pytest.mark.parametrize("habits", [{}, SILENT, {"ids": "new each time"}], ids=str)
async def test_more_twins_than_fit_a_page_stay_apart(habits, autojump_clock):
    twins = [feature(None, "Point", [1, 1], serial=serial % 2) for serial in range(45)]
    service = ScriptedServer(twins, page_cap=20, **habits).service()
    ledger = Ledger(twins)
    for box in (WORLD, Box(0, 0, 2, 2)):
        ledger.check(box, await fetched(service, box))


async def test_row_numbers_are_noticed_where_the_last_rows_are_twins(autojump_clock):
    features = [feature(None, "Point", [x, 0], serial=x) for x in (9, 1, 2, 3, 4, 9)]
    service = ScriptedServer(features, ids="row numbers").service()
    ledger = Ledger(features)
    for box in (Box(0.5, -1, 1.5, 1), Box(1.5, -1, 2.5, 1), WORLD):
        ledger.check(box, await fetched(service, box))


async def test_a_geometry_is_not_taken_for_a_key(autojump_clock):
    wkb = "0101000020E6100000000000000000F03F000000000000F03F"
    features = [feature(wkb, "Point", [1, 1], serial=serial) for serial in (1, 2, 2)]
    Ledger(features).check(WORLD, await fetched(ScriptedServer(features).service(), WORLD))


async def test_lines_whose_envelopes_all_meet_are_parted_without_paging(autojump_clock):
    lines = [
        feature(f"l{n}", "LineString", [[n / 10, 0], [n / 10 + 5, 5]], serial=n) for n in range(30)
    ]
    service = ScriptedServer(lines, page_cap=20, offsets="refused").service()
    Ledger(lines).check(WORLD, await fetched(service, WORLD))


@pytest.mark.parametrize(
    ("habits", "cause"),
    [
        ({"offsets": "ignored"}, "counts 45 .* only"),
        (SILENT | {"offsets": "ignored"}, r"stops at \d+"),
        (SILENT | {"offsets": "refused"}, r"stops at \d+"),
        ({"count_cap": 20, "links": "none", "offsets": "refused"}, r"stops at \d+"),
        ({"heavy_answer": 44}, "500.*Out of memory"),
    ],
)
async def test_what_no_request_can_complete_is_an_error(habits, cause, autojump_clock):
    service = ScriptedServer(pile(45), page_cap=20, **habits).service()
    with pytest.raises(BackendError, match=cause):
        await fetched(service, WORLD)


@pytest.mark.parametrize("failure", FAILURES)
async def test_a_server_that_fails_on_everything_is_soon_left_alone(failure, autojump_clock):
    server = ScriptedServer(scattered(9), heavy_answer=-1, failure=failure)
    with pytest.raises(BackendError, match=r"status 50|other than|cut off|gave up|did not finish"):
        await fetched(server.service(), WORLD)
    assert len({request.url for request in server.item_requests}) == 3


async def test_a_server_that_leaves_out_what_crosses_the_rim_is_refused(autojump_clock):
    features = scattered(33)
    service = ScriptedServer(features, matches="contained").service()
    with pytest.raises(BackendError, match="cross the edge"):
        await fetched(service, Box(50, 50, 51, 51))
    Ledger(features).check(None, await fetched(service, None))


@pytest.mark.parametrize("ids", ["none", "row numbers", "new each time"])
async def test_a_derived_id_finds_its_feature_from_another_peer(ids, autojump_clock):
    server = ScriptedServer(awkward_layer(4), ids=ids)
    other = server.service()
    for each in await fetched(server.service(), None):
        assert decoded(await other.find("things", each["id"])) == [each]
    assert not len(await other.find("things", "0" * 20 + "_" + "f" * 14))
