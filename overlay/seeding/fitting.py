"""Whether an area fits, and the sentence that says why not. No I/O."""

import math
import statistics
from collections.abc import Mapping, Sequence

from msgspec.structs import replace

from ...cache.errors import RequestError
from ..identity import PeerId
from .batches import MAX_BATCH_LOAD
from .holders import MOVING_SHARE, PINNED_SHARE, assign, free_bytes, room_in
from .pins import MAX_BLOCKS_PER_PIN, MAX_PINS, Block, Pin

MIN_BATCH_LOAD = 50
BATCH_SHARE = MOVING_SHARE - PINNED_SHARE  # of a budget, so that a full peer can pass one on


class NoRoomError(RequestError):
    status = 409


def batch_load(budgets: Mapping[PeerId, int], me: PeerId, bytes_per_feature: float) -> int:
    """Half the most that may be read at once, so that a block can grow and stay in one piece."""
    budget = min(budgets[me], statistics.median_low(budgets.values()))
    load = int(BATCH_SHARE * budget / max(1.0, bytes_per_feature))
    return max(MIN_BATCH_LOAD, min(load, MAX_BATCH_LOAD // 2))


def pin_refusal(
    pin: Pin,
    others: Sequence[Pin],
    budgets: Mapping[PeerId, int],
    more_bytes: int,
    batch_bytes: int,
) -> str | None:
    """Why the pin, grown by so many bytes, cannot have its copies beside the other pins."""
    if pin.copies > len(budgets):
        return (
            f"{pin.copies} copies need {pin.copies} peers, but the overlay has {len(budgets)}; "
            "start more peers, or ask for fewer copies."
        )
    if len(others) >= MAX_PINS:
        return f"The overlay has its limit of {MAX_PINS} pins; remove one with --unpin."
    count = math.ceil(more_bytes / max(1, batch_bytes))
    if len(pin.blocks) + count <= MAX_BLOCKS_PER_PIN:
        expected = (Block(0, pin.layer, (-at,), 0, more_bytes // count) for at in range(count))
        grown = replace(pin, blocks=(*pin.blocks, *expected))
        before = assign(others, budgets)
        after = assign(sorted([*others, grown], key=lambda p: (p.created, p.id)), budgets)
        # A pin that is short already is no reason to refuse, but none may lose by this one.
        if all(len(post.holders) >= post.copies for post in after.pop(pin.id)) and all(
            len(new.holders) >= min(new.copies, len(old.holders))
            for key in before
            for old, new in zip(before[key], after[key], strict=True)
        ):
            return None
    size = more_bytes + sum(block.size_bytes for block in pin.blocks)
    free = free_bytes(assign(others, budgets), budgets)
    pinned = sum(map(room_in, budgets.values())) - sum(free.values())
    return (
        f"The area does not fit: {pin.copies} x {_megabytes(size)} must go to different peers, "
        f"and the {len(free)} here have {_megabytes(sum(free.values()))} free for pins, "
        f"at most {_megabytes(max(free.values()))} each, with {_megabytes(pinned)} pinned already; "
        "seed less, unpin something, or add peers or --memory."
    )


def own_refusal(size_bytes: int, free: int) -> str | None:
    """An area that is not pinned has only this peer's memory to count on."""
    if size_bytes <= free:
        return None
    return (
        f"The area does not fit: it takes {_megabytes(size_bytes)}, and this peer has "
        f"{_megabytes(free)} to spare; seed less, raise --memory, or share it out with --pin."
    )


def _megabytes(count: int) -> str:
    return f"{count / 1e6:,.2f} MB"
