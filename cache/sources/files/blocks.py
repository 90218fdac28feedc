"""Finding a box's features in a layer that never changes, without looking at them all."""

import numpy as np

from ...features import Features, Indices, envelopes_meet
from ...geometry import cells
from ...geometry.boxes import Box

BLOCK_FEATURES = 128


class Blocks:
    """Runs of neighbours on the Z curve, each with one envelope round them all."""

    def __init__(self, features: Features) -> None:
        self._features = features
        placed = np.flatnonzero(~np.isnan(features.envelopes).any(axis=1))
        positions = cells.positions_of(np.nan_to_num(features.anchors[placed]))
        self._order = placed[np.argsort(positions, kind="stable")]
        envelopes = features.envelopes[self._order]
        starts = np.arange(0, len(placed), BLOCK_FEATURES)
        lows, highs = envelopes[:, :2], envelopes[:, 2:]
        self._envelopes = np.hstack(
            [np.minimum.reduceat(lows, starts), np.maximum.reduceat(highs, starts)]
        )

    def near(self, box: Box) -> Indices:
        """The blocks that may hold features of the box."""
        return np.flatnonzero(envelopes_meet(self._envelopes, [box]))

    def features_in(self, box: Box, blocks: Indices, stride: int = 1) -> Features:
        """Those whose envelopes meet the box, in the layer's order; or one in every `stride`."""
        steps = np.arange(0, len(blocks) * BLOCK_FEATURES, stride)
        places = blocks[steps // BLOCK_FEATURES] * BLOCK_FEATURES + steps % BLOCK_FEATURES
        found = self._features.take(np.sort(self._order[places[places < len(self._order)]]))
        return found.where(envelopes_meet(found.envelopes, [box]))
