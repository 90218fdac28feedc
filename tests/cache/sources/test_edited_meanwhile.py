"""A layer that is edited between two requests of one fetch."""

import json

import shapely

from parcelmesh.cache.geometry.boxes import Box
from parcelmesh.cache.sources.remote.completeness import CheckedLayer
from parcelmesh.cache.sources.remote.paging import Page
from support.world import feature

ROAD = shapely.LineString([(0, 0), (9, 9)])
SHAPES = [ROAD, *(shapely.Point(n, n) for n in range(10))]


class CappedPager:
    """It has no offsets, so boxes are halved, and the road comes in both halves."""

    def __init__(self):
        self.roads_sent = 0

    async def page(self, box, limit, offset=0, cursor=None, selection=None):
        found = [n for n, it in enumerate(SHAPES) if not box or it.intersects(shapely.box(*box))]
        is_whole = len(found) <= 8
        rows = [feature(n, SHAPES[n], edited=n == 0 and self.roads_sent > 0) for n in found[:8]]
        self.roads_sent += is_whole and 0 in found
        encoded = [json.dumps(row).encode() for row in rows]
        return Page(encoded, len(found), more=False, whole=is_whole, keyed=True)

    async def count(self, box):
        return None


async def test_replies_that_disagree_about_a_feature_are_asked_for_again():
    found = await CheckedLayer("things", CappedPager()).fetch(Box(-1, -1, 10, 10), None)
    edited = {each["id"]: each["properties"]["edited"] for each in map(json.loads, found.encoded)}
    assert edited == {n: n == 0 for n in range(len(SHAPES))}


class ShrinkingPile:
    """Twelve features in one spot, of which the first is deleted after one request."""

    def __init__(self):
        self.requests = 0

    async def page(self, box, limit, offset=0, cursor=None, selection=None):
        found = range(min(self.requests, 1), 12)
        self.requests += 1
        rows = [feature(n, shapely.Point(1, 1), n=n) for n in found[offset:][: min(limit, 8)]]
        encoded = [json.dumps(row).encode() for row in rows]
        return Page(encoded, len(found), more=offset + len(rows) < len(found), keyed=True)

    async def count(self, box):
        return None


async def test_a_count_that_shrinks_between_pages_starts_the_fetch_again_at_once():
    pager = ShrinkingPile()
    found = await CheckedLayer("things", pager).fetch(Box(0, 0, 2, 2), None)
    assert sorted(json.loads(each)["id"] for each in found.encoded) == list(range(1, 12))
    assert pager.requests < 10
