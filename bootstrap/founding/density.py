"""Reading what should draw foci: `--density`, `--alpha` and `--beta`."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely
from msgspec.structs import replace

from ...cache.errors import RequestError
from ...cache.geometry.boxes import WORLD, Point
from ...cache.sources.files.formats import layers_in
from ...cache.sources.files.options import FileOptions
from ...overlay.balancing import Balancing, Density

MAX_AREA_POINTS = 1_024
MAX_BETA = 1_000.0
MAX_WEIGHT = 1_000_000.0
_PLASTIC = 1.324717957244746  # its powers step through a square evenly, in no rows


class Drawing(NamedTuple):
    weights: Density
    area: tuple[Point, ...]


def read_density(terms: Sequence[str]) -> Drawing | None:
    """Each term is `load`, `data` or a file, and may end in `=WEIGHT`. Blocks to read the file."""
    if not terms:
        return None
    weights: dict[str, float] = {}
    area: tuple[Point, ...] = ()
    for name, weight in map(_weighted, terms):
        kind = name if name in ("load", "data") else "area"
        if kind in weights:
            raise RequestError(f"--density names the {kind} twice; give it once.")
        weights[kind] = weight
        if kind == "area":
            area = _spread_over(_polygons_in(Path(name)))
    total = sum(weights.values())
    shares = {kind: weights.get(kind, 0) / total for kind in Density.__struct_fields__}
    return Drawing(Density(**shares), area)


def with_gravity(balancing: Balancing, alpha: float | None, beta: float | None) -> Balancing:
    alpha = balancing.alpha if alpha is None else alpha
    beta = balancing.beta if beta is None else beta
    if not 0 <= alpha <= 1:
        raise RequestError("--alpha is out of range; give 0 (load alone) to 1 (data alone).")
    if not 0 <= beta <= MAX_BETA:
        raise RequestError(f"--beta is out of range; give 0 to {MAX_BETA:g}.")
    return replace(balancing, alpha=float(alpha), beta=float(beta))


def _weighted(term: str) -> tuple[str, float]:
    name, _, number = term.rpartition("=")
    try:
        weight = float(number)
    except ValueError:
        return term, 1.0  # A file's name may have an equals sign.
    if not (name and 0 < weight <= MAX_WEIGHT):
        raise RequestError(
            f"--density cannot read {term[:80]!r}; give load, data or a file, "
            f"and perhaps =WEIGHT, above 0 and at most {MAX_WEIGHT:,.0f}."
        )
    return name, weight


def _polygons_in(path: Path) -> list[shapely.Geometry]:
    if not path.exists():
        raise RequestError(
            f"--density finds no file {str(path)[:200]!r}; give load, data or a file of polygons."
        )
    layers = [layer.features.geometries() for _, layer in layers_in(path, FileOptions())]
    shapes: list[shapely.Geometry] = [shape for each in layers for shape in each if shape]
    whole = shapely.intersection(shapely.union_all(shapely.make_valid(shapes)), WORLD.shape())
    polygons = [part for part in shapely.get_parts(whole) if part.area > 0]
    if not polygons:
        raise RequestError(f"{path.name} covers no area; give --density a file with polygons.")
    return polygons


def _spread_over(polygons: Sequence[shapely.Geometry]) -> tuple[Point, ...]:
    """Even points, the same every time. Triangles get their share, however thin the polygons."""
    triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(polygons))
    areas = np.cumsum([triangle.area for triangle in triangles])
    points: list[Point] = []
    for n in range(MAX_AREA_POINTS):
        triangle = triangles[np.searchsorted(areas, (n + 0.5) / MAX_AREA_POINTS * areas[-1])]
        a, b, c, _ = shapely.get_coordinates(triangle)
        u, v = math.fmod(0.5 + n / _PLASTIC, 1), math.fmod(0.5 + n / _PLASTIC**2, 1)
        if u + v > 1:
            u, v = 1 - u, 1 - v
        x, y = (a + u * (b - a) + v * (c - a)).tolist()
        points.append((x, y))
    return tuple(points)
