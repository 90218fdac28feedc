"""A few storms, and proof that the checker can fail. tests/system has many more seeds."""

import math
import random
from dataclasses import replace

import numpy as np
import pytest
import shapely
import trio

from parcelmesh.cache.answers.paging import read_page
from parcelmesh.cache.features import Features
from parcelmesh.cache.geometry.boxes import WORLD
from parcelmesh.cache.query import Origins, Page, Query
from parcelmesh.cache.sources.remote.fetching import Fetch
from parcelmesh.overlay.queries.ledger import Ledger
from parcelmesh.sim.chaos.healing import delaunay_links, gaps_and_overlaps
from parcelmesh.sim.chaos.oracle import Question, Reading, flaws_in
from parcelmesh.sim.chaos.plan import Fault, draw_plan
from parcelmesh.sim.chaos.run import run_chaos
from parcelmesh.sim.chaos.world import LAYER, Version, World
from parcelmesh.sim.determinism import Freezer


def small(seed, kind):
    return replace(draw_plan(seed), peers=3, tight_limits=False, faults=(Fault(0, kind, 8),))


@pytest.mark.parametrize(("seed", "kind"), [(0, "loss"), (1, "sleep"), (2, "replies cut short")])
def test_a_storm_breaks_no_promise(seed, kind):
    verdict = run_chaos(small(seed, kind))
    assert verdict.violations == []
    assert verdict.faults == {kind: 1}
    assert verdict.counts["with parts from other peers"]
    assert bool(verdict.counts["widening fetches"]) == verdict.plan.widening


def forget_missing_parts(ledger, lost):
    for cell in list(lost):
        del ledger._open[cell]


async def believe_the_first_page(fetch, box):
    _, features, _ = await fetch._replies.page(box, 1000, selection=fetch._selection)
    return features


@pytest.mark.parametrize(
    ("owner", "name", "planted", "kind", "symptom"),
    [
        (Ledger, "_give_up", forget_missing_parts, "loss", "is missing"),
        (Features, "newest", lambda block: np.argsort(block.keys), "loss", "comes twice"),
        (Fetch, "cover", believe_the_first_page, "replies cut short", "is missing"),
    ],
    ids=["no recovery of missing parts", "no merge dedup", "a cut-off parcel cached"],
)
def test_a_planted_fault_is_caught(monkeypatch, owner, name, planted, kind, symptom):
    monkeypatch.setattr(owner, name, planted)
    verdicts = (run_chaos(small(seed, kind)) for seed in range(5))
    assert any(symptom in text for verdict in verdicts for _, text in verdict.violations)


def test_calling_a_page_stale_is_no_excuse(monkeypatch):
    async def always_stale(source, query):
        return replace(await read_page(source, query), stale=True)

    monkeypatch.setattr("parcelmesh.sim.chaos.users.read_page", always_stale)
    verdict = run_chaos(small(0, "loss"))
    assert any("gave a stale or partial page" in text for _, text in verdict.violations)


def test_the_check_of_zones_sees_the_thinnest_gap_and_overlap():
    west, east = WORLD._replace(east=0.0), WORLD._replace(west=0.0)
    assert not list(gaps_and_overlaps([west, east]))
    assert "gap" in next(gaps_and_overlaps([west, east._replace(west=1e-300)]))
    assert "overlap" in next(gaps_and_overlaps([west, east._replace(west=-1e-300)]))


@pytest.mark.parametrize(
    ("foci", "needed", "optional"),
    [
        ([(0, 0), (1, 0), (2, 0)], "ab bc", ""),
        ([(-2, 0), (0, 1), (2, 0), (0, -1)], "ab ad bc bd cd", ""),
        ([(-1, 0), (0, 1), (1, 0), (0, -1)], "ab ad bc cd", "ac bd"),
    ],
)
def test_the_empty_circle_test_on_a_line_a_rhombus_and_a_square(foci, needed, optional):
    sure, possible = delaunay_links(dict(zip("abcd", foci, strict=False)))
    assert sorted(a + b for a, b in sure if a < b) == needed.split()
    assert sorted(a + b for a, b in possible - sure if a < b) == optional.split()


async def test_frozen_tasks_wake_late_and_others_on_time(autojump_clock):
    woke = []

    async def nap():
        await trio.sleep(1)
        woke.append(trio.current_time())

    async with trio.open_nursery() as nursery:
        nursery.start_soon(nap)
        await trio.sleep(0.5)
        freezer = Freezer(nursery)
        await nap()
        await trio.sleep(2)
        freezer.thaw()
    assert woke == [1.5, 3.5]


@pytest.mark.parametrize(
    ("change", "backend_selects", "is_excused"),
    [
        ({"shape": shapely.Point(1, 1)}, False, True),
        ({"colour": "blue"}, True, True),
        ({"colour": "blue"}, False, False),
        ({}, True, False),
    ],
)
def test_only_a_move_from_part_to_part_excuses_a_gap(change, backend_selects, is_excused):
    world = World(random.Random(0))
    before = Version("f", 0, shapely.Point(0, 0), "red", 1, until=5)
    world.histories = {"f": [before, replace(before, revision=1, until=math.inf, **change)]}
    page = Page(Features.empty(), Origins(), [], None, None)
    readings = [Reading(page, began, began + 1, set()) for began in (0, 10)]
    plan = replace(draw_plan(0), backend_selects=backend_selects)
    flaws = list(flaws_in(world, Question(Query(LAYER)), readings, plan))
    assert flaws == ([] if is_excused else ["f is missing"])
