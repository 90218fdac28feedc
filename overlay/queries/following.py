"""Simultaneous reads of the same ground: one asks the owners, and the rest read what it keeps."""

import math
from collections.abc import Generator
from contextlib import contextmanager
from typing import NamedTuple

import trio

from ...cache.geometry.cells import Cell
from ...cache.reuse.descriptions import Description
from ...cache.source import Want
from ...cache.timing.clock import Clock
from ...cache.timing.patience import Patience

UNKEPT_SECONDS = 10.0  # by when the cache may have room again
MAX_UNKEPT_GROUNDS = 256

_Ground = tuple[str, tuple[Cell, ...], Description, bool]


class _Lead(NamedTuple):
    began: float
    patience: Patience
    done: trio.Event


class Leads:
    """One entry for each read under way, at most. Nothing but the store passes between reads."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._leads: dict[_Ground, _Lead] = {}

    @contextmanager
    def leading(self, want: Want) -> Generator[None]:
        ground = _ground_of(want)
        if want.patience is None or ground in self._leads:
            yield
            return
        self._leads[ground] = _Lead(self._clock(), want.patience, trio.Event())
        try:
            yield
        finally:
            self._leads.pop(ground).done.set()

    async def follow(self, want: Want) -> bool:
        """Wait for a read that should bring the same. With none, `False` and no checkpoint."""
        lead, patience = self._leads.get(_ground_of(want)), want.patience
        if lead is None or patience is None or lead.began < want.fresh_since:
            return False
        left = lead.patience.seconds_left
        if left > patience.seconds_left:  # It may wait for longer than this read can afford.
            return False
        since = trio.current_time()
        await lead.done.wait()
        if in_vain := left - lead.patience.seconds_left:
            now = trio.current_time()
            patience.spend(max(since, now - in_vain), now)
        return True


class Unkept:
    """Ground whose copies the store has just had no room for.

    Whole parcels of it would be sent for nothing, and a lead followed in vain.
    """

    def __init__(self) -> None:
        self._until: dict[_Ground, float] = {}

    def __contains__(self, want: Want) -> bool:
        return trio.current_time() < self._until.get(_ground_of(want), -math.inf)

    def add(self, want: Want) -> None:
        self._until.pop(ground := _ground_of(want), None)
        self._until[ground] = trio.current_time() + UNKEPT_SECONDS
        if len(self._until) > MAX_UNKEPT_GROUNDS:
            del self._until[next(iter(self._until))]


def _ground_of(want: Want) -> _Ground:
    return want.layer, want.cells, want.description, want.cached_only
