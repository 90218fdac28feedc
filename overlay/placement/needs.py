"""Who needs relief most, and whether a move or one more peer would bring it."""

from collections import Counter
from collections.abc import Iterable, Sequence
from statistics import fmean
from typing import cast

from shapely.geometry.base import BaseGeometry

from ...cache.geometry.boxes import Point
from ..balancing import Balancing, Rejoin, Standing, View, strain
from ..identity import PeerId
from ..membership.roster import Entry, Roster
from ..topologies.interface import Chart
from .load import LoadMeter

MIN_PORTION = 0.1
"""Of the demand on either side of a split, however unequal the two caches."""
SURE_ERRORS = 2.5
"""Standard errors by which an indicator must pass a mark, so that noise moves nothing."""
MIN_RELIEF = 0.1
"""Of the strain. A split brings less if most requests fall on both sides, or all on one."""
BUSY_NEIGHBOURHOOD = 0.5
"""Of the overload. Below this mean, the neighbours have room to relieve a peer."""
CALM = 0.8
"""Of the marks for asking for help: a peer withdraws its call only below this."""


def requests_of(entry: Entry, now: float) -> float:
    """A peer's requests a second, whatever the indicator measures and however far away it is."""
    if (vitals := entry.vitals(now)) is entry.heartbeat:
        return vitals.requests
    placement = entry.record.placement
    return placement.indicator if placement.requests is None else placement.requests


class Needs:
    """One peer's judgement, from its own meter and from what the others say."""

    def __init__(
        self, roster: Roster, load: LoadMeter, settings: Balancing, prior: Sequence[Point]
    ) -> None:
        self._roster = roster
        self._load = load
        self.settings = settings
        self._prior = prior

    def view(
        self, peers: Iterable[PeerId], trail: Sequence[Point], chance: float, now: float
    ) -> View:
        load = self._load
        standings: dict[PeerId, Standing] = {}
        for peer in peers:
            entry, is_own = self._roster.living[peer], peer == self._roster.id
            capacity = entry.record.capacity
            indicator = load.indicator(now) if is_own else entry.vitals(now).indicator
            stock = load.stock if is_own else entry.record.placement.stock
            standings[peer] = Standing(indicator, capacity, stock * capacity)
        return View(
            self.settings,
            standings,
            load.demand(now),
            load.data,
            load.noise(now),
            chance,
            density=load.density(),
            trail=trail,
            is_full=load.is_full(),
        )

    def neediest(self, peers: Sequence[PeerId], chart: Chart, now: float) -> PeerId:
        """By call for help, indicator, expected demand, then area; among equals, the first."""
        peers = self.calling(peers) or peers
        if self.settings.indicator == "none":
            return peers[0]
        pressures = [self._pressure(peer, now) for peer in peers]
        highest = max(pressures)
        tied = [peer for peer, value in zip(peers, pressures, strict=True) if value == highest]
        if len(tied) == 1:
            return tied[0]
        expected = Counter(chart.owner(point) for point in self._prior)
        most = max(expected[peer] / self._capacity(peer) for peer in tied)
        return max(
            (peer for peer in tied if expected[peer] / self._capacity(peer) == most),
            key=lambda peer: cast(BaseGeometry, chart.ground(peer)).area / self._capacity(peer),
        )

    def calling(self, peers: Sequence[PeerId]) -> list[PeerId]:
        return [peer for peer in peers if self._roster.living[peer].record.wants_help]

    def portion_for(self, joiner: PeerId) -> float:
        theirs = self._capacity(joiner)
        portion = theirs / (theirs + self._capacity(self._roster.id))
        return min(max(portion, MIN_PORTION), 1 - MIN_PORTION)

    def stock_for(self, joiner: PeerId, part: float) -> float:
        """The share of the joiner's cache that this part of the stock here would fill."""
        return min(self._stock_bytes * part / self._capacity(joiner), 1.0)

    def is_busy_enough(self, terms: Rejoin, now: float) -> bool:
        if terms.of_stock:
            return self._stock_bytes > terms.above
        least = self._load.indicator(now) - SURE_ERRORS * self._load.noise(now)
        return self._load.is_sustained(now) and least > terms.above

    def is_worth(
        self, terms: Rejoin, mover: PeerId, parts: tuple[float, float], now: float
    ) -> bool:
        """`parts` are those of this peer's requests that would reach it, and the mover."""
        indicator = self._stock_bytes if terms.of_stock else self._load.indicator(now)
        capacity = self._capacity(self._roster.id)
        before = strain(indicator, capacity)
        kept, given = (indicator * part for part in parts)
        after = strain(kept, capacity) + strain(given, self._capacity(mover))
        return before - after > max(terms.cost, MIN_RELIEF * before)

    def wants_help(self, neighbours: Sequence[PeerId], now: float) -> bool:
        overload = self.settings.overload * (CALM if self._roster.own.record.wants_help else 1)
        own = self._load.requests.value(now)
        if own <= overload or not self._load.is_sustained(now):
            return False
        around = [self._roster.living[peer].vitals(now).requests for peer in neighbours]
        return not self.settings.enabled or fmean([own, *around]) > BUSY_NEIGHBOURHOOD * overload

    @property
    def _stock_bytes(self) -> float:
        return self._load.stock * self._capacity(self._roster.id)

    def _pressure(self, peer: PeerId, now: float) -> float:
        is_own, entry = peer == self._roster.id, self._roster.living[peer]
        indicator = self._load.indicator(now) if is_own else entry.vitals(now).indicator
        # Cache use is a share of the capacity already.
        return indicator / (1 if self.settings.indicator == "cache" else self._capacity(peer))

    def _capacity(self, peer: PeerId) -> float:
        return self._roster.living[peer].record.capacity
