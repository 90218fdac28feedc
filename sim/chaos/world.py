"""The layer as it really is, and as it has ever been."""

import math
import random
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import msgspec
import shapely
from shapely.geometry.base import BaseGeometry

from ...cache.geometry.boxes import Box, Point

LAYER = "things"
TOWN = Box(-0.02, -0.015, 0.02, 0.015)
"""Astride the coarsest borders of the quadtree, and where degrees are proportional to metres."""
FEATURES = 80
SPOTS = 3
SPREAD_DEGREES = 0.003
COLOURS = ("red", "green", "blue")


@dataclass(eq=False)
class Version:
    """One feature from one edit to the next."""

    id: str
    revision: int
    shape: BaseGeometry
    colour: str
    height: int
    exists: bool = True
    until: float = math.inf
    invalidated: list[Box] = field(default_factory=list[Box])
    """The boxes sent out for the edit that made it, which no other invalidation has."""

    @cached_property
    def box(self) -> Box:
        return Box(*self.shape.bounds)

    @cached_property
    def geojson(self) -> dict[str, Any]:
        return {
            "type": "Feature",
            "id": self.id,
            "geometry": msgspec.json.decode(shapely.to_geojson(self.shape)),
            "properties": {"revision": self.revision, "colour": self.colour, "height": self.height},
        }

    def encoded(self, columns: tuple[str, ...] | None = None) -> bytes:
        properties: dict[str, object] = self.geojson["properties"]
        shown = {name: properties[name] for name in properties if not columns or name in columns}
        return msgspec.json.encode(self.geojson | {"properties": shown})


class World:
    def __init__(self, rng: random.Random) -> None:
        self._rng = rng
        self._spots = [_anywhere(rng) for _ in range(SPOTS)]
        self.histories = {
            name: [Version(name, 0, self._shape(), rng.choice(COLOURS), rng.randrange(10))]
            for name in (f"f{number}" for number in range(FEATURES))
        }

    def place(self, rng: random.Random) -> Point:
        """Features and queries gather at the same few spots, so that caches matter."""
        if rng.random() < 0.15:
            return _anywhere(rng)
        x, y = rng.choice(self._spots)
        return rng.gauss(x, SPREAD_DEGREES), rng.gauss(y, SPREAD_DEGREES)

    def current(self) -> list[Version]:
        return [history[-1] for history in self.histories.values() if history[-1].exists]

    def pick(self) -> Version:
        """Any feature, but often one that has been edited before."""
        everything = [history[-1] for history in self.histories.values()]
        edited = [each for each in everything if each.revision]
        return self._rng.choice(edited if edited and self._rng.random() < 0.4 else everything)

    def last_outdated(self) -> Version:
        """The likeliest to be served wrongly."""
        outdated = [history[-2] for history in self.histories.values() if len(history) > 1]
        return max(outdated, key=lambda each: each.until) if outdated else self.pick()

    def edit(self, name: str, now: float) -> tuple[Version, Version]:
        """Change, move, remove or restore a feature. Returns it before and after."""
        rng, history = self._rng, self.histories[name]
        old, how = history[-1], rng.random()
        shape = self._shape() if how < 0.3 else old.shape
        exists = how < 0.8 or not old.exists
        new = Version(old.id, len(history), shape, rng.choice(COLOURS), rng.randrange(10), exists)
        old.until = now
        history.append(new)
        return old, new

    def _shape(self) -> BaseGeometry:
        rng = self._rng
        (x, y), how = self.place(rng), rng.random()
        if how < 0.5:
            return shapely.Point(x, y)
        if how < 0.85:
            side = rng.uniform(0.0002, 0.004)
            return shapely.Polygon([(x, y), (x + side, y + side / 3), (x + side / 2, y + side)])
        ends = [(x, y), self.place(rng)]
        return shapely.LineString(ends) if how < 0.95 else shapely.MultiPoint(ends)


def _anywhere(rng: random.Random) -> Point:
    return rng.uniform(TOWN.west, TOWN.east), rng.uniform(TOWN.south, TOWN.north)
