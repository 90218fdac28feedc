"""Whether an answer is what the freshness rules promise, by brute force over every feature.

A page may show a feature as it was at any moment within the page's age, unless the peer was bound
to know that this had been invalidated. Ground is read piece by piece, so a feature that moved in
that time, or between pages, counts as removed and then added: it may be missed, or come twice.
Where the back-end filters, ground is also divided by value, so a change of value is such a move.
"""

# Shapely's stubs leave the keyword arguments of its array functions untyped.
# pyright: reportUnknownMemberType=false

import math
from collections.abc import Callable, Iterator, Sequence, Set
from itertools import pairwise
from typing import Any, NamedTuple

import msgspec
import shapely

from ...cache.geometry.boxes import Box, Point
from ...cache.query import Page, Query
from .plan import Plan
from .world import Version, World

METRES_PER_DEGREE = (111_319.491, 110_574.276)  # east and north, at the equator
TOLERANCE_METRES = 0.01
TOLERANCE_SECONDS = 1e-6


class Question(NamedTuple):
    query: Query
    accepts: Callable[[Version], bool] = lambda _: True
    """What its filter means."""


class Reading(NamedTuple):
    page: Page
    began: float
    ended: float
    invalidated: Set[Box]
    """What the peer was bound to know when it began."""


def flaws_in(
    world: World, question: Question, readings: Sequence[Reading], plan: Plan
) -> Iterator[str]:
    query, max_age = question.query, plan.max_age
    given: list[Version] = []
    for reading in readings:
        yield from _flaws_in_marks(query, reading.page)
        on_page: list[Version] = []
        for text in reading.page.features.encoded:
            feature: dict[str, Any] = msgspec.json.decode(text)
            history = world.histories[feature["id"]]
            version = history[int(feature["properties"]["revision"])]
            if feature != msgspec.json.decode(version.encoded(query.properties)):
                yield f"{version.id} is not as the back-end gave it"
            if not _matches(question, version):
                yield f"{version.id} does not match"
            if version not in _allowed(history, query, reading, max_age):
                yield f"{version.id} is out of date at revision {version.revision}"
            if any(each.id == version.id for each in on_page) or any(
                each.id == version.id and each.shape is version.shape for each in given
            ):
                yield f"{version.id} comes twice"
            on_page.append(version)
        given += on_page
    reach = math.inf
    if query.near and query.k:
        distances = [_metres(query.near, version) for version in given]
        if len(given) > query.k or any(a > b + TOLERANCE_METRES for a, b in pairwise(distances)):
            yield "the nearest are too many, or out of order"
        reach = distances[-1] - TOLERANCE_METRES if len(given) == query.k else math.inf
    present = {version.id for version in given}
    for name, history in world.histories.items():
        if name not in present and not _may_lack(history, question, reach, readings, plan):
            yield f"{name} is missing"


def _flaws_in_marks(query: Query, page: Page) -> Iterator[str]:
    if len(page.features) > query.limit:
        yield "a page is too long"
    if page.missing and not query.freshness.partial:
        yield "it is partial, unasked"
    if page.stale and query.freshness.max_age is not None:
        yield "it is stale, although it names an age"


def _allowed(
    history: list[Version], query: Query, reading: Reading, max_age: float
) -> list[Version]:
    """The versions that this page may reflect."""
    age, asked = reading.page.age, query.freshness.max_age
    if not reading.page.stale:
        age = min(age, max_age, math.inf if asked is None else asked)
    since = reading.began - age - TOLERANCE_SECONDS
    allowed: list[Version] = []
    for version in history:
        if version.invalidated and all(box in reading.invalidated for box in version.invalidated):
            allowed = [each for each in allowed if not _is_voided(each, version)]
        if version.until >= since:
            allowed.append(version)
        if version.until > reading.ended:
            break
    return allowed


def _is_voided(earlier: Version, edit: Version) -> bool:
    """An invalidation says nothing of a place that the feature had left before."""
    return any(earlier.shape.intersects(shapely.box(*box)) for box in edit.invalidated)


def _may_lack(
    history: list[Version],
    question: Question,
    reach: float,
    readings: Sequence[Reading],
    plan: Plan,
) -> bool:
    near = question.query.near

    def is_due(version: Version, reading: Reading) -> bool:
        return (
            _matches(question, version)
            and (near is None or _metres(near, version) < reach)
            and not any(version.shape.intersects(shapely.box(*box)) for box in reading.page.missing)
        )

    allowed = [
        (version, reading)
        for reading in readings
        for version in _allowed(history, question.query, reading, plan.max_age)
    ]
    places = {id(version.shape) for version, _ in allowed}
    values = {(version.colour, version.height) for version, _ in allowed}
    has_moved = len(places) > 1 or (plan.backend_selects and len(values) > 1)
    return has_moved or not all(is_due(*each) for each in allowed)


def _matches(question: Question, version: Version) -> bool:
    region = question.query.region
    return (
        version.exists
        and question.accepts(version)
        and (
            region is None
            or any(
                version.box.meets(b) and version.shape.intersects(shapely.box(*b)) for b in region
            )
        )
    )


def _metres(point: Point, version: Version) -> float:
    return shapely.transform(version.shape, lambda xy: (xy - point) * METRES_PER_DEGREE).distance(
        shapely.Point(0, 0)
    )
