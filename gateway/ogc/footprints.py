"""The ground under a client's box, in whichever system the box is given.

A box of another system is no box in degrees. A region around it is read, and each feature is then
tested in the box's own system. An edge of a feature is straight in degrees, as GeoJSON defines it,
so it is followed there in short steps.
"""

# Shapely's stubs leave the keyword arguments of its array functions untyped.
# pyright: reportUnknownMemberType=false

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import shapely
import trio

from ...cache.errors import RequestError
from ...cache.features import Features, Indices, Mask, Objects, envelopes_meet, points_inside
from ...cache.geometry.boxes import WORLD, Box, Region, region_of
from ...cache.layers import Layer
from ...cache.schema import Schema
from ...cache.source import USUAL_TERMS, Bundle, Freshness, Source, Want
from .crs import Pairs, System

SAMPLES_PER_SIDE = 65
MARGIN_DEGREES = 1e-6  # a change of datum does not come back to quite the same spot
MIN_STEP_DEGREES = 1e-3  # such a step strays less than a millimetre from its edge
MAX_STEPS_ACROSS = 1000


def region_in_degrees(bbox: Sequence[float]) -> Region:
    """GDAL clamps one side at a time, which turns a box past the world's edge inside out."""
    west, south, east, north = bbox
    if west > east == WORLD.east or east < west == WORLD.west:
        west = east = max(west, east, key=abs)
    if south > north == WORLD.north or north < south == WORLD.south:
        south = north = max(south, north, key=abs)
    return region_of((west, south, east, north))


class Footprint:
    """Making one blocks, and so does its test."""

    def __init__(self, bbox: Sequence[float], system: System) -> None:
        self._system = system
        self._boxes = _boxes_of(bbox, system)
        self.region: Region = ()
        self._landmarks: list[shapely.Point] = []
        for box in self._boxes:
            grid = _grid_over(box)
            samples = system.to_degrees(grid)
            # Past the edge of its map a projection gives nothing, or ground from elsewhere.
            real = samples[np.isclose(system.from_degrees(samples), grid, atol=0.1).all(axis=1)]
            if not len(real):
                raise RequestError(
                    f"The box lies nowhere on Earth in {system.name}; "
                    "check its units and the order of its axes."
                )
            self.region += _region_around(samples)
            self._landmarks.append(shapely.Point(real[len(real) // 2]))

    def touches(self, features: Features) -> Mask:
        touching = self._holds(features.anchors)
        doubtful = ~touching & features.shapes.astype(bool)
        rim = np.flatnonzero(doubtful & envelopes_meet(features.envelopes, self.region))
        geometries = features.take(rim).geometries()
        vertices, owners = shapely.get_coordinates(geometries, return_index=True)
        touching[rim[owners[self._holds(vertices)]]] = True

        # What has no vertex in the box may still enclose it or cross it.
        geometries, rim = geometries[~touching[rim]], rim[~touching[rim]]
        for landmark in self._landmarks:
            touching[rim[shapely.intersects(landmark, geometries)]] = True
        lines, owners = _lines_of(geometries)
        for box in self.region:
            touching[rim[owners[self._crossing(lines, box)]]] = True
        return touching

    def _holds(self, points: Pairs) -> Mask:
        inside = points_inside(points, self.region)  # far ground may be folded onto the box
        inside[inside] = points_inside(self._system.from_degrees(points[inside]), self._boxes)
        return inside

    def _crossing(self, lines: Objects, around: Box) -> Indices:
        """The lines that meet the box within this part of the region."""
        clipped = shapely.clip_by_rect(lines, *around.padded(MARGIN_DEGREES))
        pieces, owners = shapely.get_parts(clipped, return_index=True)
        across = max(around.east - around.west, around.north - around.south)
        pieces = shapely.segmentize(pieces, max(MIN_STEP_DEGREES, across / MAX_STEPS_ACROSS))
        degrees, piece = shapely.get_coordinates(pieces, return_index=True)
        starts = np.flatnonzero(piece[:-1] == piece[1:])
        points = self._system.from_degrees(degrees)
        first, last = points[starts], points[starts + 1]
        middle = self._system.from_degrees((degrees[starts] + degrees[starts + 1]) / 2)
        with np.errstate(invalid="ignore"):
            # A step over the projection's seam leaps across the map, and its middle is at one end.
            whole = np.hypot(*(first + last - 2 * middle).T) < np.hypot(*(last - first).T) / 2
        steps = np.asarray(shapely.linestrings(np.stack([first, last], axis=1)[whole]))
        meeting = np.zeros(len(steps), dtype=bool)
        for box in self._boxes:
            meeting |= shapely.intersects(box.shape(), steps)
        return owners[piece[starts[whole][meeting]]]


@dataclass(frozen=True, slots=True)
class WithinFootprint:
    """A source without the features that miss a footprint, so that pages and counts stay exact."""

    source: Source
    footprint: Footprint

    async def layers(self) -> Mapping[str, Layer]:
        return await self.source.layers()

    async def schema(self, layer: str) -> Schema:
        return await self.source.schema(layer)

    async def find(self, layer: str, feature_id: str, terms: Freshness = USUAL_TERMS) -> Bundle:
        return await self._narrowed(await self.source.find(layer, feature_id, terms))

    async def read(self, want: Want) -> list[Bundle]:
        return [await self._narrowed(bundle) for bundle in await self.source.read(want)]

    async def _narrowed(self, bundle: Bundle) -> Bundle:
        touching = await trio.to_thread.run_sync(self.footprint.touches, bundle.features)
        return replace(bundle, features=bundle.features.where(touching), parcels=())


def _boxes_of(bbox: Sequence[float], system: System) -> list[Box]:
    """In the system's own axes: split at the antimeridian, and cut off at the world's edge."""
    axis, (first_reach, second_reach) = system.east_axis, system.reach
    world = Box(-first_reach, -second_reach, first_reach, second_reach)
    parts = [list(bbox)]
    if bbox[axis] > bbox[axis + 2] and math.isfinite(world[axis]):
        parts = [list(bbox), list(bbox)]
        parts[0][axis] = min(world[axis], bbox[axis + 2])
        parts[1][axis + 2] = max(world[axis + 2], bbox[axis])
    boxes = [Box(*part) for part in parts]
    if not all(map(math.isfinite, bbox)) or not all(box.meets(box) for box in boxes):
        raise RequestError(
            f"That is not a box in {system.name}; give its lower corner and then its upper one, "
            "as finite numbers in the order of that system's axes."
        )
    return [box.within(world) for box in boxes if box.meets(world)]


def _grid_over(box: Box) -> Pairs:
    firsts = np.linspace(box.west, box.east, SAMPLES_PER_SIDE)
    seconds = np.linspace(box.south, box.north, SAMPLES_PER_SIDE)
    return np.stack(np.meshgrid(firsts, seconds), axis=-1).reshape(-1, 2)


def _region_around(samples: Pairs) -> Region:
    """Holds the samples of a grid, and all the ground between them."""
    if not np.isfinite(samples).all():
        return (WORLD,)
    grid = samples.reshape(SAMPLES_PER_SIDE, SAMPLES_PER_SIDE, 2)
    steps = np.concatenate([np.diff(grid, axis=axis).reshape(-1, 2) for axis in (0, 1)])
    steps[:, 0] = (steps[:, 0] + 180) % 360 - 180
    across, up = np.abs(steps).max(axis=0) + MARGIN_DEGREES
    south, north = samples[:, 1].min() - up, samples[:, 1].max() + up

    # The longitudes are all but the widest gap between them, wherever the antimeridian falls.
    longitudes = np.sort(samples[:, 0])
    gaps = np.diff(longitudes, append=longitudes[0] + 360)
    widest = int(gaps.argmax())
    if gaps[widest] <= 2 * across:
        return region_of((WORLD.west, south, WORLD.east, north))
    west, east = longitudes[(widest + 1) % len(gaps)] - across, longitudes[widest] + across
    return region_of(((west + 180) % 360 - 180, south, (east + 180) % 360 - 180, north))


def _lines_of(geometries: Objects) -> tuple[Objects, Indices]:
    """Every line and ring, with the index of the geometry that it is from."""
    parts, owners = geometries, np.arange(len(geometries))
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts, index = shapely.get_parts(parts, return_index=True)
        owners = owners[index]
    dimensions = shapely.get_dimensions(parts)
    lines = np.where(dimensions == 2, shapely.boundary(parts), parts)
    return lines[dimensions > 0], owners[dimensions > 0]
