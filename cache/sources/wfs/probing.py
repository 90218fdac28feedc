"""Finding out from a layer's own features which format to ask for, and its axis order."""

import statistics
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import trio

from ...features import points_inside
from ...geometry.boxes import WORLD, Box
from ..remote.web import RefusedError
from .documents import unprefixed
from .endpoint import UnreadableError
from .queries import Queries, flipped
from .replies import Row, Rows
from .systems import Points, code_of, points_of, positions_in

SAMPLE_FEATURES = 50
EXTENT_SLACK_DEGREES = 0.5
SPOT_DEGREES = 1e-4
"""Around a known vertex, which the server may have rounded."""
SAME_COORDINATE = 1e-3
"""Between two formats that round differently, in degrees or metres."""
MAX_DECIMALS = 9
SQUARE = Box(-1e8, -1e8, 1e8, 1e8)
"""Holds everything, in any system and axis order."""


class Manner(NamedTuple):
    """How a layer is best read."""

    geojson: bool
    north_first: bool
    """Of the coordinates in that format."""
    id_prefix: str
    """What the ids in that format lack, compared with those that the server looks up."""
    spot: Box | None
    """In degrees, around a vertex of a feature; `None` while no feature has one."""


async def probe_replies(queries: Queries) -> Manner:
    parameters = {**queries.matching(None), queries.version.limit: SAMPLE_FEATURES}
    gml = await queries.ask(parameters, queries.read)
    if gml.rows and not queries.columns.is_table and not any(row.geometry for row in gml.rows):
        parameters |= queries.matching(SQUARE)
        with suppress(RefusedError):
            gml = await queries.ask(parameters, queries.read)
    geojson: list[Row] = []
    if queries.type.geojson_format and gml.rows:
        with suppress(RefusedError, UnreadableError):
            parameters |= queries.format(geojson=True)
            geojson = (await queries.ask(parameters, partial(queries.read, geojson=True))).rows
    try:
        return await trio.to_thread.run_sync(_manner_of, queries, gml, geojson)
    except ValueError as error:
        raise _unplaced(queries, "are malformed") from error


async def probe_boxes(queries: Queries, spot: Box, *, in_filter: bool) -> bool:
    """Whether a box has to be sent north first: the order in which it finds what lies there."""
    bounds = await trio.to_thread.run_sync(queries.system.bounds_of, spot) or spot
    promised = queries.system.is_north_first(queries.system.name)
    for north_first in (promised, not promised):
        matching = queries.matching(flipped(bounds) if north_first else bounds, in_filter=in_filter)
        parameters = {**matching, queries.version.limit: SAMPLE_FEATURES}
        try:
            found = await queries.ask(parameters, queries.read)
        except RefusedError as error:
            # A longitude may be refused as a latitude, but a failing server proves nothing.
            if north_first != promised or error.code >= 500:
                raise
        else:
            try:
                if await trio.to_thread.run_sync(_any_at, found.rows, bounds):
                    return north_first
            except ValueError as error:
                raise _unplaced(queries, "are malformed") from error
    raise RefusedError(
        f"The WFS does not find a feature of {queries.type.layer.name!r} by its own position, in "
        "either axis order; ask its publisher to check the layer's coordinate system.",
        400,
    )


def _any_at(rows: list[Row], bounds: Box) -> bool:
    """Whether a feature has a vertex there, however the reply orders its axes."""
    return bool(points_inside(_points_in(rows), [bounds, flipped(bounds)]).any())


def _manner_of(queries: Queries, gml: Rows, geojson: list[Row]) -> Manner:
    system, points = queries.system, _points_in(gml.rows)
    if not len(points):
        return Manner(False, system.is_north_first(system.name), "", None)
    if gml.crs and code_of(gml.crs) != code_of(system.name):
        raise _unplaced(queries, f"come in {gml.crs[:60]!r} instead of {system.name[:60]!r}")
    others = _points_in(geojson)
    crossed = _crossed(points, others)
    north_first = _is_north_first(queries, points, gml.crs, crossed)
    degrees = system.degrees_of(points[:, ::-1] if north_first else points)
    # Far from the diagonal, a spot is not found by mistake with the axes swapped.
    x, y = degrees[np.argmax(np.abs(points[:, 0] - points[:, 1]))].tolist()
    spot = Box(x, y, x, y).padded(SPOT_DEGREES).within(WORLD)
    if crossed is not None and _decimals(others) >= _decimals(points):
        for prefix in ("", f"{unprefixed(queries.type.layer.name)}."):
            if len(geojson) == len(gml.rows) and all(
                _says_as_much(row, model, prefix)
                for row, model in zip(geojson, gml.rows, strict=True)
            ):
                return Manner(True, north_first != crossed, prefix, spot)
    return Manner(False, north_first, "", spot)


def _is_north_first(
    queries: Queries, points: Points, label: str | None, crossed: bool | None
) -> bool:
    """Of the GML. Each witness is wrong on some server, so they vote; the first breaks a tie."""
    system, extent = queries.system, queries.type.layer.extent
    readings = {False: system.degrees_of(points), True: system.degrees_of(points[:, ::-1])}

    def fitting(box: Box) -> list[bool]:
        padded = [box.padded(EXTENT_SLACK_DEGREES)]
        return [order for order, each in readings.items() if points_inside(each, padded).all()]

    # Some layers of the Pacific count longitudes up to 360.
    possible = fitting(WORLD._replace(east=360.0))
    if not possible:
        raise _unplaced(queries, f"lie outside {system.name[:60]!r}")
    if len(possible) == 1:
        return possible[0]
    by_extent = fitting(extent) if extent else []
    votes = by_extent * 2 if len(by_extent) == 1 else []
    votes += [system.is_north_first(name) for name in (system.name, label) if name]
    # GeoJSON is east first, so GML that crosses it is north first.
    return statistics.mode(votes if crossed is None else [*votes, crossed])


def _points_in(rows: list[Row]) -> Points:
    return points_of([position for row in rows for position in positions_in(row.geometry)])


def _crossed(points: Points, others: Points) -> bool | None:
    """Whether the same points have their axes in the other order. `None`: they are not the same."""
    if points.shape == others.shape:
        for crossed, each in ((False, others), (True, others[:, ::-1])):
            if np.allclose(points, each, rtol=0, atol=SAME_COORDINATE):
                return crossed
    return None


def _decimals(points: Points) -> int:
    needed = (count for count in range(MAX_DECIMALS) if (points.round(count) == points).all())
    return next(needed, MAX_DECIMALS)


def _says_as_much(row: Row, model: Row, id_prefix: str) -> bool:
    """Whether a feature has the id, the heights and the values of its model."""
    values = row.properties or {}
    sizes = [list(map(len, positions_in(each.geometry))) for each in (row, model)]
    return (
        row.id is not None
        and f"{id_prefix}{row.id}" == model.id
        and sizes[0] == sizes[1]
        and all(values.get(name) == value for name, value in (model.properties or {}).items())
    )


def _unplaced(queries: Queries, fault: str) -> UnreadableError:
    return UnreadableError(
        f"The coordinates of {queries.type.layer.name!r} {fault}; "
        "ask its publisher to check the layer's coordinate system."
    )
