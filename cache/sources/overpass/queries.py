"""The questions put to Overpass, in its query language."""

from collections.abc import Sequence

from ...geometry.boxes import WORLD, Box, Point
from .selectors import Selector

BOX_SETTINGS = "[out:json][timeout:30];"
"""With up to 15 seconds in the server's queue, its remark comes before our own deadline."""
TRIAL_SETTINGS = f"[out:json][timeout:5][maxsize:{128 * 2**20}];"
"""`out N` cuts only the output, so these are what keep a search of the planet cheap."""
REACH_DEGREES = 0.5
RAY_WIDTH_DEGREES = 1e-6
SOME_CITIES = f'{TRIAL_SETTINGS}node["place"="city"];out geom 8;'
"""Few enough to search the planet for, densely mapped, and found in a regional extract too."""


def in_box(selector: Selector, box: Box, limit: int) -> str:
    """What touches the box, or encloses it.

    Overpass matches outlines only. An area whose outline misses the box either misses all of the
    box or holds all of it, so one point decides.
    """
    steps: list[str] = []
    wanted = [_select(selector, box)]
    x, y = box.centre
    if selector.element_type != "node":
        steps.append(f"is_in({y:.7f},{x:.7f})->.areas;")
        for element_type in filter(selector.admits, ("way", "relation")):
            wanted.append(f"{element_type}(pivot.areas){selector.filters};")
    if selector.admits("relation"):
        # `is_in` knows no relation that is nameless or new. But an outline that goes round the
        # point passes both north and south of it.
        north = Box(x, y, x + RAY_WIDTH_DEGREES, y + REACH_DEGREES).within(WORLD)
        south = Box(x, y - REACH_DEGREES, x + RAY_WIDTH_DEGREES, y).within(WORLD)
        areal = '["type"~"^(multipolygon|boundary)$"]'
        steps.append(f"relation{selector.filters}{areal}{_bounds(north)}->.north;")
        wanted.append(f"relation.north{_bounds(south)};")
    return f"{BOX_SETTINGS}{''.join(steps)}({''.join(wanted)});out geom {limit};"


def near(selector: Selector, points: Sequence[Point], degrees: float, limit: int) -> str:
    boxes = (Box(x, y, x, y).padded(degrees).within(WORLD) for x, y in points)
    wanted = "".join(_select(selector, box) for box in boxes)
    return f"{TRIAL_SETTINGS}({wanted});out geom {limit};"


def anywhere(selector: Selector, limit: int) -> str:
    return f"{TRIAL_SETTINGS}{selector.element_type}{selector.filters};out geom {limit};"


def by_id(selector: Selector, element_type: str, number: int) -> str:
    return f"{BOX_SETTINGS}{element_type}({number}){selector.filters};out geom;"


def _select(selector: Selector, box: Box) -> str:
    return f"{selector.element_type}{selector.filters}{_bounds(box)};"


def _bounds(box: Box) -> str:
    return f"({box.south:.7f},{box.west:.7f},{box.north:.7f},{box.east:.7f})"
