"""Polygons from loose rings, for formats that do not say which hole is in which shell."""

from collections.abc import Sequence

import numpy as np
import shapely

Position = Sequence[float]
Ring = Sequence[Position]
Geometry = dict[str, object]

MIN_RING_POSITIONS = 4


def one_or_many(kind: str, parts: Sequence[object]) -> Geometry | None:
    """A GeoJSON geometry of this kind, or of its `Multi` kind."""
    if len(parts) == 1:
        return {"type": kind, "coordinates": parts[0]}
    return {"type": f"Multi{kind}", "coordinates": parts} if parts else None


def polygons_of(rings: Sequence[Ring], called_holes: Sequence[bool]) -> list[list[Ring]]:
    """Each ring once, unchanged: as a hole if it lies directly in a shell, else as a shell.

    Labels are often missing or wrong, so they only settle rings that cross one another.
    """
    if len(rings) < 2:
        return [[ring] for ring in rings]
    shapes = [_shape_of(ring) for ring in rings]
    sizes = [(shape.area, -index) for index, shape in enumerate(shapes)]
    tree = shapely.STRtree(shapes)
    polygons: dict[int, list[int]] = {}
    for index in sorted(range(len(rings)), key=sizes.__getitem__, reverse=True):
        near: list[int] = tree.query(shapes[index]).tolist()
        larger = sorted((n for n in near if sizes[n] > sizes[index]), key=sizes.__getitem__)
        around = (n for n in larger if _encloses(shapes[n], shapes[index], called_holes[index]))
        parent = next(around, None)
        if parent is not None and parent in polygons:
            polygons[parent].append(index)
        else:
            polygons[index] = []
    return [[rings[n] for n in (shell, *sorted(polygons[shell]))] for shell in sorted(polygons)]


def _shape_of(ring: Ring) -> shapely.Polygon:
    flat = [position[:2] for position in ring]
    return shapely.Polygon(flat + flat[-1:] * (MIN_RING_POSITIONS - len(flat)))


def _encloses(outer: shapely.Polygon, inner: shapely.Polygon, called_hole: bool) -> bool:
    """By points alone, since overlaying invalid rings would raise."""
    shapely.prepare(outer)
    points = shapely.get_coordinates(shapely.point_on_surface(inner))
    if not called_hole:
        points = np.vstack([points, shapely.get_coordinates(inner)])
    return bool(np.all(shapely.intersects_xy(outer, points[:, 0], points[:, 1])))
