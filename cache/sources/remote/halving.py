"""Where to cut a box whose answer cannot be had at once."""

import numpy as np

from ...features import Features, envelopes_meet
from ...geometry.boxes import WORLD, Box

PAD_DEGREES = 1e-6
"""Servers round boxes and coordinates, commonly to six decimals."""
MIN_SIDE_DEGREES = 8 * PAD_DEGREES


def padded(box: Box, degrees: float = PAD_DEGREES) -> Box:
    return box.padded(degrees).within(WORLD)


def spot_at(x: float, y: float) -> Box:
    return Box(x, y, x, y)


def halves_apart(box: Box, sample: Features) -> list[Box]:
    """Two parts of the box that each lack some of the sample; none if it all meets in one spot."""
    envelopes = sample.envelopes[envelopes_meet(sample.envelopes, [box])]
    if not len(envelopes):
        return []
    first_end = envelopes[:, 2:].min(axis=0) + 2 * PAD_DEGREES
    last_start = envelopes[:, :2].max(axis=0) - 2 * PAD_DEGREES
    axis = int(np.argmax(last_start - first_end))
    low, high = float(first_end[axis]), float(last_start[axis])
    if low >= high:
        return []
    return _cut(box, axis, box.centre[axis] if low < box.centre[axis] < high else (low + high) / 2)


def even_halves(box: Box) -> list[Box]:
    """None of a box that is hardly larger than its padding."""
    sides = [box.east - box.west, box.north - box.south]
    axis = int(sides[1] > sides[0])
    return _cut(box, axis, box.centre[axis]) if sides[axis] > MIN_SIDE_DEGREES else []


def meeting_spot(box: Box, sample: Features) -> Box | None:
    """Where the envelopes meet, of a sample that `halves_apart` cannot part."""
    envelopes = sample.envelopes[envelopes_meet(sample.envelopes, [box])]
    if not len(envelopes):
        return None
    envelopes = np.vstack([envelopes, box])
    middle = (envelopes[:, :2].max(axis=0) + envelopes[:, 2:].min(axis=0)) / 2
    return spot_at(*middle.tolist())


def _cut(box: Box, axis: int, at: float) -> list[Box]:
    if axis == 0:
        return [box._replace(east=at), box._replace(west=at)]
    return [box._replace(north=at), box._replace(south=at)]
