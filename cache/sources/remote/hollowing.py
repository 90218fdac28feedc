"""Reading a whole layer for its few features without geometry, without holding the others."""

from hashlib import blake2b

import numpy as np

from ...features import Features, points_inside
from ...geometry.boxes import WORLD

HOLLOW_FEATURE_BYTES = 160
"""A row, a digest and a key."""


def hollowed(features: Features) -> Features:
    """Of each feature on the globe, only what shows repeats and where to halve a box. Blocks."""
    placed = np.flatnonzero(points_inside(features.anchors, [WORLD]))
    rows, encoded, shapes = features.rows.copy(), features.encoded.copy(), features.shapes.copy()
    for row in placed.tolist():
        encoded[row], shapes[row] = blake2b(encoded[row], digest_size=8).digest(), b""
    rows["size"][placed] = HOLLOW_FEATURE_BYTES
    return Features(rows, encoded, shapes)
