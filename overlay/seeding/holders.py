"""Which peers keep which blocks. No I/O: peers that know the same choose the same."""

import hashlib
from collections.abc import Mapping, Sequence, Set
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..identity import PeerId
from .orders import PinStatus
from .pins import Block, Pin, Report

PINNED_SHARE = 0.75  # of a peer's budget: the rest is for its user, and for blocks on the move
MOVING_SHARE = 0.9  # of the budget: with the blocks that wait for their new holders


class Post(NamedTuple):
    block: Block
    copies: int
    holders: tuple[PeerId, ...]
    """Fewer than `copies` if there are too few peers with room."""

    def keepers(self, reports: Mapping[PeerId, Report]) -> list[PeerId]:
        return [peer for peer, report in reports.items() if self.block.stamp in report.kept]

    def is_settled(self, reports: Mapping[PeerId, Report]) -> bool:
        """Every copy is where it belongs."""
        return len(self.holders) >= self.copies and {*self.holders} <= {*self.keepers(reports)}


Posts = dict[str, list[Post]]
"""By pin."""


def room_in(budget_bytes: int) -> int:
    return int(budget_bytes * PINNED_SHARE)


def assign(pins: Sequence[Pin], budgets: Mapping[PeerId, int]) -> Posts:
    """Rendezvous hashing, weighted by budget, that passes over peers which are full.

    A block prefers the same peers whoever else is there, so a loss moves little but what was lost.
    """
    peers = sorted(budgets)
    hashes = np.array([_hash(peer) for peer in peers], dtype=np.uint64)
    free = np.array([room_in(budgets[peer]) for peer in peers], dtype=np.int64)
    weights = np.maximum(free, 1)
    posts: Posts = {}
    for pin in pins:
        posts[pin.id] = []
        for block in pin.blocks:
            draws = _uniform(hashes ^ np.uint64(_hash(f"{block.layer} {block.cells[0]}")))
            ranking = np.argsort(-np.log(draws) / weights, kind="stable")
            chosen = ranking[free[ranking] >= block.size_bytes]
            chosen = chosen if block.is_lead else chosen[: pin.copies]
            free[chosen] -= block.size_bytes
            holders = tuple(peers[int(at)] for at in chosen)
            posts[pin.id].append(Post(block, 1 if block.is_lead else pin.copies, holders))
    return posts


def free_bytes(posts: Posts, budgets: Mapping[PeerId, int]) -> dict[PeerId, int]:
    free = {peer: room_in(budget) for peer, budget in budgets.items()}
    for post in (post for each in posts.values() for post in each):
        for peer in post.holders:
            free[peer] -= post.block.size_bytes
    return free


def duties(
    me: PeerId,
    posts: Sequence[Post],
    whole: Set[Block],
    sizes: Mapping[Block, int],
    reports: Mapping[PeerId, Report],
    budget_bytes: int,
) -> list[Block]:
    """The blocks that a peer is to keep or get, the most pressing first.

    What it has comes before what it should have, so it never gives up a copy that is still needed
    for one that it may not get. `sizes` has those that have grown since they were loaded.
    """
    mine = [post for post in posts if me in post.holders]
    mine.sort(key=lambda post: len(post.keepers(reports)))
    candidates = [
        *(post for post in mine if post.block in whole),
        *(p for p in posts if p.block in whole and not (me in p.holders or p.is_settled(reports))),
        *(post for post in mine if post.block not in whole),
    ]
    free = budget_bytes * MOVING_SHARE
    chosen: list[Block] = []
    for block, _, _ in candidates:
        if (size := max(block.size_bytes, sizes.get(block, 0))) <= free:
            chosen.append(block)
            free -= size
    return chosen


def status_of(pin: Pin, posts: Sequence[Post], reports: Mapping[PeerId, Report]) -> PinStatus:
    kept = {post.block: post.keepers(reports) for post in posts if not post.block.is_lead}
    size_bytes = sum(block.size_bytes for block in kept)
    in_place = sum(block.size_bytes * min(len(kept[block]), pin.copies) for block in kept)
    loaded = not pin.unloaded
    return PinStatus(
        id=pin.id,
        layer=pin.layer,
        label=pin.label,
        features=sum(block.features for block in kept),
        size_bytes=size_bytes,
        loaded=loaded,
        copies=pin.copies,
        complete_copies=min(map(len, kept.values()), default=0) if loaded else 0,
        in_place=in_place / max(1, size_bytes * pin.copies),
        holders=sorted({peer for keepers in kept.values() for peer in keepers}),
    )


def _hash(text: str) -> int:
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little")


def _uniform(bits: NDArray[np.uint64]) -> NDArray[np.float64]:
    """In (0, 1], and unrelated however alike the bits were."""
    for _ in range(3):
        bits = (bits ^ bits >> np.uint64(32)) * np.uint64(0x9E3779B97F4A7C15)
    return ((bits >> np.uint64(11)).astype(np.float64) + 1.0) / 2.0**53
