"""A seeded mix of queries about Porto, and their answers by brute force."""

import gzip
import json
import random
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyproj
import shapely
import shapely.geometry

from parcelmesh.cache.geometry.boxes import Box, Point
from parcelmesh.cache.query import Page, Query
from parcelmesh.sim.workloads import windows_around

LAYER = "porto"
CENTRE = (-8.6122, 41.1425)
TOLERANCE_METRES = 0.05

FILTERED = {"kind": 20, "type": 20, "levels": 10, "maxspeed": 5, "name": 10, "nearest": 15}
MIXED = {"box": 20, **FILTERED}
"""The weight of each sort of query."""
PROJECTED_SHARE = 0.25  # of the filtered windows

KINDS = ("building", "highway", "amenity", "shop", "tourism", "leisure")
PLACES = (
    ("amenity", "cafe"),
    ("amenity", "restaurant"),
    ("amenity", "bar"),
    ("amenity", "parking"),
    ("highway", "bus_stop"),
    ("shop", "clothes"),
)
TYPES = (*PLACES, ("building", "apartments"), ("highway", "footway"), ("natural", "tree"))
PREFIXES = ("Rua", "Largo", "Igreja", "Café", "Hotel")
COLUMNS = (("name",), ("name", "type"), ("name", "street", "housenumber"))


class Question(NamedTuple):
    query: Query
    holds: Callable[[Mapping[str, Any]], bool]
    """The query's filter, in Python."""


def questions(weights: Mapping[str, int], rng: random.Random) -> Iterator[Question]:
    for window in windows_around(CENTRE, deviation_metres=1000, side_metres=500, rng=rng):
        [sort] = rng.choices(list(weights), list(weights.values()))
        query, holds = _filtered(sort, Query(LAYER, (window,)), rng)
        if sort == "nearest":
            query = replace(query, region=None, near=window.centre, k=rng.choice((1, 5, 20)))
        elif sort != "box" and rng.random() < PROJECTED_SHARE:
            query = replace(query, properties=rng.choice(COLUMNS))
        yield Question(query, holds)


def _filtered(sort: str, query: Query, rng: random.Random) -> Question:
    def where(text: str, holds: Callable[[Mapping[str, Any]], bool]) -> Question:
        return Question(replace(query, filter=text), holds)

    match sort:
        case "kind":
            kind = rng.choice(KINDS)
            return where(f"kind = '{kind}'", lambda p: p["kind"] == kind)
        case "type" | "nearest":
            pair = kind, subtype = rng.choice(TYPES if sort == "type" else PLACES)
            text = f"kind = '{kind}' AND type = '{subtype}'"
            return where(text, lambda p: (p["kind"], p["type"]) == pair)
        case "levels":
            low, high = sorted(rng.sample(range(1, 11), 2))
            text = f"levels BETWEEN {low} AND {high}"
            return where(text, lambda p: p["levels"] is not None and low <= p["levels"] <= high)
        case "maxspeed":
            least = rng.choice((20, 30, 50, 80))
            return where(f"maxspeed >= {least}", lambda p: (p["maxspeed"] or 0) >= least)
        case "name":
            prefix = rng.choice(PREFIXES)
            return where(f"name LIKE '{prefix}%'", lambda p: (p["name"] or "").startswith(prefix))
        case _:
            return Question(query, lambda _: True)


class Oracle:
    """Uses no index, and none of parcelmesh's filters or distances."""

    def __init__(self, path: Path) -> None:
        self._features = json.loads(gzip.decompress(path.read_bytes()))["features"]
        self._shapes = np.array([shapely.geometry.shape(f["geometry"]) for f in self._features])
        self._numbers = {feature["id"]: number for number, feature in enumerate(self._features)}

    def check(self, question: Question, page: Page) -> None:
        query = question.query
        answer = [json.loads(text) for text in page.features.encoded]
        given = [self._numbers[feature["id"]] for feature in answer]
        assert page.cursor is None, query
        assert answer == [self._shown(number, query) for number in given], query
        candidates = self._touching(query.region[0]) if query.region else self._numbers.values()
        matching = [n for n in candidates if question.holds(self._features[n]["properties"])]
        if query.near is None:
            assert sorted(given) == matching, query
            return
        assert len(set(given) & set(matching)) == len(given) == query.k, query
        nearest = np.sort(self._metres(matching, query.near))[: query.k]
        for metres in (self._metres(given, query.near), page.distances):
            assert np.allclose(metres, nearest, rtol=0, atol=TOLERANCE_METRES), query

    def _shown(self, number: int, query: Query) -> dict[str, Any]:
        feature = self._features[number]
        if query.properties is None:
            return feature
        return feature | {"properties": {n: feature["properties"][n] for n in query.properties}}

    def _touching(self, box: Box) -> list[int]:
        return np.flatnonzero(shapely.intersects(self._shapes, shapely.box(*box))).tolist()

    def _metres(self, numbers: list[int], point: Point) -> np.ndarray:
        plane = pyproj.Proj(proj="aeqd", lon_0=point[0], lat_0=point[1], ellps="WGS84")
        shapes = shapely.transform(self._shapes[numbers], plane, interleaved=False)
        return shapely.distance(shapes, shapely.Point(0, 0))
