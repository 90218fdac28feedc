"""The grid of springs: who sits where in it, and where it comes to rest."""

import math
from collections.abc import Mapping
from itertools import product
from typing import cast

import numpy as np
from numpy.typing import NDArray

from ...cache.geometry.boxes import Box, Point
from ..identity import PeerId

REST_GRAVITY = 1.0
"""Of an anchor, of an empty seat, and of a peer that has neither load nor data."""

_AROUND = tuple(step for step in product((-1, 0, 1), repeat=2) if step != (0, 0))


def place_of(seat: int) -> tuple[int, int]:
    """Row and column. Seats fill a new column, then a new row, so the grid stays nearly square."""
    side = math.isqrt(seat)
    along = seat - side * side
    return (along, side) if along < side else (side, along - side)


def are_linked(seat: int, other: int) -> bool:
    """Springs run along rows, columns and diagonals."""
    (row, column), (other_row, other_column) = place_of(seat), place_of(other)
    return max(abs(row - other_row), abs(column - other_column)) == 1


def shape_for(count: int) -> tuple[int, int]:
    """Rows and columns."""
    row, column = place_of(count - 1)
    return (column, column + 1) if row < column else (row + 1, row + 1)


def seating(claims: Mapping[PeerId, int]) -> dict[PeerId, int]:
    """Seat the peers without a gap, whatever they claim.

    Of rivals, the lower id stays. The empty seats go to the last to join, and to those who lost.
    """
    holders: dict[int, PeerId] = {}
    for peer in sorted(claims):
        if (seat := claims[peer]) < len(claims):
            holders.setdefault(seat, peer)
    seats = {peer: seat for seat, peer in holders.items()}
    standing = sorted(claims.keys() - seats.keys(), key=lambda peer: (-claims[peer], peer))
    empty = [seat for seat in range(len(claims)) if seat not in holders]
    return seats | dict(zip(standing, empty, strict=True))


def relaxed(gravities: Mapping[int, float], count: int, frame: Box) -> list[Point]:
    """For each of `count` seats, where the forces on it cancel.

    A spring's stiffness is the sum of the gravities at its ends. Anchors stand evenly spaced round
    the frame. Forces are linear and join only adjacent rows, so one sweep each way solves them.
    """
    rows, columns = shape_for(count)
    gravity = np.full((rows + 2, columns + 2), REST_GRAVITY)
    for seat, value in gravities.items():
        row, column = place_of(seat)
        gravity[row + 1, column + 1] = value
    xs = np.linspace(frame.west, frame.east, columns + 2)
    ys = np.linspace(frame.south, frame.north, rows + 2)
    anchors = np.stack(np.meshgrid(xs, ys), axis=-1)
    anchors[1:-1, 1:-1] = 0
    # For each row: its springs to the row before, within itself, and to the row after.
    springs = np.zeros((rows, 3, columns, columns + 2))
    pull = np.zeros((rows, columns, 2))
    each = np.arange(columns)
    for up, right in _AROUND:
        beyond = np.s_[1 + up : 1 + up + rows, 1 + right : 1 + right + columns]
        stiffness = gravity[1:-1, 1:-1] + gravity[beyond]
        springs[:, 1, each, each + 1] += stiffness
        springs[:, 1 + up, each, each + 1 + right] -= stiffness
        pull += stiffness[..., None] * anchors[beyond]
    grid = _solved(springs[..., 1:-1], pull)
    return [(x, y) for x, y in (grid[place_of(seat)].tolist() for seat in range(count))]


def _solved(blocks: NDArray[np.float64], sums: NDArray[np.float64]) -> NDArray[np.float64]:
    """Solve a block tridiagonal system by elimination, in place."""
    before, within, after = blocks[:, 0], blocks[:, 1], blocks[:, 2]
    for row in range(len(blocks)):
        if row:
            within[row] -= before[row] @ after[row - 1]
            sums[row] -= before[row] @ sums[row - 1]
        inverse = cast(NDArray[np.float64], np.linalg.inv(within[row]))
        after[row], sums[row] = inverse @ after[row], inverse @ sums[row]
    for row in reversed(range(len(blocks) - 1)):
        sums[row] -= after[row] @ sums[row + 1]
    return sums
