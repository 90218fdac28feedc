"""Generated features, a back-end that counts what it sends, and the brute-force truth."""

import json
import random
import re
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import shapely
import trio

from parcelmesh.cache.answers.paging import read_page
from parcelmesh.cache.crowds import refuse_crowd
from parcelmesh.cache.geojson import features_from
from parcelmesh.cache.geometry.boxes import WORLD, Box
from parcelmesh.cache.layers import Layer
from parcelmesh.cache.reuse.descriptions import EVERYTHING
from parcelmesh.cache.schema import Schema
from parcelmesh.cache.sources.service import Fetched

LAYER = "things"
TOWN = Box(10.0, 50.0, 10.04, 50.03)


def feature(feature_id, geometry, **properties):
    shape = None if geometry is None else json.loads(shapely.to_geojson(geometry))
    return {"type": "Feature", "id": feature_id, "geometry": shape, "properties": properties}


def point_in(rng, area=TOWN):
    return rng.uniform(area.west, area.east), rng.uniform(area.south, area.north)


def scatter(seed, count, area=TOWN):
    """Points, small polygons, long lines, far-flung parts, and rings round much of the area."""
    rng = random.Random(seed)
    size = area.east - area.west

    def geometry():
        centre, kind = shapely.Point(point_in(rng, area)), rng.random()
        if kind < 0.5:
            return centre
        if kind < 0.85:
            return centre.buffer(size * rng.uniform(0.002, 0.03), quad_segs=1)
        if kind < 0.93:
            return shapely.LineString([point_in(rng, area) for _ in range(rng.randint(2, 4))])
        if kind < 0.97:
            return shapely.MultiPoint([point_in(rng, area) for _ in range(3)])
        disc = centre.buffer(size * 0.3, quad_segs=2)
        return disc if kind < 0.985 else disc.difference(centre.buffer(size * 0.2, quad_segs=2))

    return [feature(f"f{number}", geometry()) for number in range(count)]


def window(rng, area=TOWN, largest=0.5):
    """A box that may be anything from a speck to a good part of the area."""
    x, y = point_in(rng, area)
    half_width, half_height = (
        (area.east - area.west) * largest * rng.random() ** 2 / 2 for _ in range(2)
    )
    return Box(x - half_width, y - half_height, x + half_width, y + half_height)


def select(feature, description):
    """What a back-end makes of a feature, by the letter of the description; `None` if nothing."""
    properties = feature["properties"]

    def holds(attribute, values):
        value = properties.get(attribute.name)
        if value is None:
            return values.null
        if attribute.pattern:
            return re.fullmatch(".*".join(map(re.escape, attribute.pattern.split("%"))), value)
        if attribute.kind in ("date", "timestamp"):
            since_1970 = datetime.fromisoformat(value).replace(tzinfo=UTC).timestamp()
            value = round(since_1970 * 10**6)
        cuts_passed = sum(cut < value or (cut == value and not after) for cut, after in values.cuts)
        return values.lowest != cuts_passed % 2

    if not any(all(holds(*pair) for pair in term) for term in description.terms):
        return None
    names = properties if description.columns is None else description.columns
    return feature | {
        "properties": {name: properties[name] for name in names if name in properties}
    }


class MemoryService:
    def __init__(self, features, *, delay=0.0, schema=None):
        self.abilities = schema or Schema({})
        self.descriptions = []
        self.delay = delay
        self.failure = None
        self.boxes = []
        """What it was asked for."""
        self.sent = []
        self.load(features)

    @property
    def features_sent(self):
        return len(self.sent)

    def load(self, features):
        self.features = features
        self._block = features_from([json.dumps(each).encode() for each in features])
        self._geometries = np.array(
            [each["geometry"] and shapely.geometry.shape(each["geometry"]) for each in features],
            dtype=object,
        )

    def touching(self, region):
        """The oracle: the sorted ids of what touches the region."""
        if region is None:
            return sorted(each["id"] for each in self.features)
        hit = np.zeros(len(self.features), dtype=bool)
        for box in region:
            corners = shapely.MultiPoint([box[:2], box[2:]])
            ground = corners.envelope if box.area else corners.convex_hull
            hit |= shapely.intersects(self._geometries, ground)
        return sorted(self.features[index]["id"] for index in np.flatnonzero(hit))

    async def layers(self):
        return {LAYER: Layer(LAYER)}

    async def schema(self, layer):
        return self.abilities

    async def fetch(self, layer, box, most, description=EVERYTHING):
        self.boxes.append(box)
        self.descriptions.append(description)
        chosen = np.ones(len(self.features), dtype=bool)
        if box is not None:
            chosen = shapely.intersects(self._geometries, shapely.box(*box))
        found = self._block.where(chosen)
        if description != EVERYTHING:
            selected = [select(self.features[at], description) for at in np.flatnonzero(chosen)]
            found = features_from([json.dumps(each).encode() for each in selected if each])
        refuse_crowd(found, box or WORLD, most)
        return Fetched(await self._send(found), description)

    async def fetch_unplaced(self, layer):
        placed = shapely.intersects(self._geometries, shapely.box(*WORLD))
        return await self._send(self._block.where(~placed))

    async def fetch_lead(self, layer, count):
        return await self._send(self._block.where(np.arange(len(self._block)) < count))

    async def find(self, layer, feature_id):
        same = np.array([str(each["id"]) == feature_id for each in self.features])
        return await self._send(self._block.where(same))

    async def _send(self, found):
        await trio.sleep(self.delay)
        if self.failure:
            raise self.failure
        self.sent += map(json.loads, found.encoded)
        return found


def ids_in(features):
    return [json.loads(text)["id"] for text in features.encoded]


async def read_pages(sources, query):
    """Every page of the answer, each from the next source in turn."""
    pages = [await read_page(sources[0], query)]
    while cursor := pages[-1].cursor:
        source = sources[len(pages) % len(sources)]
        pages.append(await read_page(source, replace(query, cursor=cursor, offset=0)))
    return pages


async def read_ids(source, query):
    return [each for page in await read_pages([source], query) for each in ids_in(page.features)]
