"""How geometries relate to each other, and how stretches of time do."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from ..features import Features, Mask, Objects, envelopes_meet, objects
from ..geometry.boxes import Box
from .columns import Column
from .expressions import Expression, Shape

Span = tuple[NDArray[np.int64], NDArray[np.int64]]
"""Starts and ends, both included."""

_CONVERSES = {
    "s_within": "s_contains",
    "s_contains": "s_within",
    "t_after": "t_before",
    "t_contains": "t_during",
    "t_finishedby": "t_finishes",
    "t_metby": "t_meets",
    "t_overlappedby": "t_overlaps",
    "t_startedby": "t_starts",
}


def in_time(operator: str, first: Span, second: Span) -> Mask:
    if operator in _CONVERSES:
        return in_time(_CONVERSES[operator], second, first)
    (start, end), (other_start, other_end) = first, second
    match operator:
        case "t_before":
            return end < other_start
        case "t_disjoint":
            return (end < other_start) | (other_end < start)
        case "t_intersects":
            return (end >= other_start) & (other_end >= start)
        case "t_equals":
            return (start == other_start) & (end == other_end)
        case "t_during":
            return (start > other_start) & (end < other_end)
        case "t_finishes":
            return (start > other_start) & (end == other_end)
        case "t_starts":
            return (start == other_start) & (end < other_end)
        case "t_meets":
            return end == other_start
        case _:
            return (start < other_start) & (other_start < end) & (end < other_end)


def has_geometry(features: Features) -> Mask:
    return ~np.isnan(features.envelopes[:, 0])


def in_space(operator: str, first: Expression, second: Expression, features: Features) -> Column:
    """Each operand is a `Shape` or the features' own geometry."""
    if operator == "s_disjoint":
        touching, known = in_space("s_intersects", first, second, features)
        return Column(~touching, known)
    if not isinstance(first, Shape):
        if isinstance(second, Shape):
            return in_space(_CONVERSES.get(operator, operator), second, first, features)
        own = features.geometries()
        values, known = _tested(operator, own, own)
        return Column(values, known & has_geometry(features))
    if isinstance(second, Shape):
        return _tested(operator, objects([first.geometry]), objects([second.geometry]))

    values, known = np.zeros(len(features), dtype=bool), has_geometry(features)
    envelope = Box(*shapely.bounds(first.geometry))  # pyright: ignore[reportUnknownMemberType]
    near = np.flatnonzero(envelopes_meet(features.envelopes, [envelope]))
    if len(near):
        # A prepared geometry builds its index as it is used, so threads must not share one.
        shape = copy.copy(first.geometry)
        shapely.prepare(shape)
        shapes = np.full(len(near), shape, dtype=object)
        values[near], known[near] = _tested(operator, shapes, features.take(near).geometries())
    return Column(values, known)


def _tested(operator: str, firsts: Objects, seconds: Objects) -> Column:
    predicate: Callable[[Any, Any], Any] = getattr(shapely, operator.removeprefix("s_"))
    try:
        return Column(predicate(firsts, seconds), np.ones(len(firsts), dtype=bool))
    except shapely.errors.GEOSException:
        answers = [_mended(predicate, *pair) for pair in zip(firsts, seconds, strict=True)]
        known = [answer is not None for answer in answers]
        return Column(np.array(answers, dtype=bool), np.array(known, dtype=bool))


def _mended(
    predicate: Callable[[Any, Any], Any], first: shapely.Geometry, second: shapely.Geometry
) -> bool | None:
    """As they are if GEOS can, so that no answer depends on the other features of the block."""
    try:
        return predicate(first, second)
    except shapely.errors.GEOSException:
        try:
            return predicate(shapely.make_valid(first), shapely.make_valid(second))
        except shapely.errors.GEOSException:
            return None
