"""Getting ground, sharing it with joiners, and keeping the chart in step with the roster.

A join request climbs the split indicators to a peer that no neighbour outdoes. That peer offers
half of its ground, and gives it up only once the joiner has published its claim: the overlap in
between is harmless, whereas a gap would be taken over by a neighbour.
"""

import math
import random
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

from msgspec.structs import replace
from shapely.geometry.base import BaseGeometry

from ..cache.boxes import Point
from .identity import PeerId
from .load import LoadMeter
from .membership.messages import Rumour
from .membership.protocol import Membership
from .membership.records import is_sound
from .topologies.interface import Chart, Placement, Topology
from .wire import Message

MAX_CLIMB_HOPS = 16
ASK_INTERVAL_SECONDS = 0.75
OFFER_SECONDS = 0.5
MAX_WAITING_JOINERS = 64
MAX_PRIOR_POINTS = 1024
MIN_DEMAND_POINTS = 16
"""With fewer requests than this to go by, the prior helps to decide where to divide."""
SETTLE_SECONDS = 0.5
"""Lets related changes all arrive before ground that seems unclaimed is claimed."""
REFRESH_INTERVAL_SECONDS = 5.0
REFRESHES_PER_SECOND = 4.0
"""By the whole overlay together: each one costs every peer a new chart."""
MATERIAL_RATIO = 1.5
MATERIAL_REQUESTS_PER_SECOND = 0.2


class JoinRequest(Message, tag="join-request"):
    joiner: Rumour
    visited: tuple[PeerId, ...] = ()


class Grant(Message, tag="grant"):
    placement: Placement


class GrantReply(Message, tag="grant-reply"):
    joiner: Rumour
    taken: bool


MESSAGES = (JoinRequest, Grant, GrantReply)


@dataclass(frozen=True, slots=True)
class _Offer:
    joiner: PeerId
    before: Placement
    after: Placement
    made_at: float


class Placer:
    """Does no I/O: it publishes in the membership's roster and sends through its outbox."""

    def __init__(
        self,
        membership: Membership,
        topology: Topology,
        prior: Sequence[Point],
        load: LoadMeter,
        rng: random.Random,
    ) -> None:
        self._membership = membership
        self._roster = membership.roster
        self._id = membership.roster.id
        self._topology = topology
        self._prior = prior[:: len(prior) // MAX_PRIOR_POINTS + 1]
        self._load = load
        self._rng = rng
        self._placements = {self._id: Placement()}
        self.chart: Chart = topology.chart(self._placements)
        self._charted_revision = 0
        self._settle_at = math.inf
        self._refreshed_at = -math.inf
        self._asked_at = -math.inf
        self._asks = 0
        self._offer: _Offer | None = None
        self._waiting: dict[PeerId, JoinRequest] = {}

    @property
    def has_ground(self) -> bool:
        return self._has_claim and self._id in self.chart.peers

    def found(self) -> None:
        self._publish(self._topology.found(self._prior))

    def redraw(self, now: float) -> None:
        """Bring the chart up to date with the roster."""
        if self._charted_revision == self._roster.revision:
            return
        self._charted_revision = self._roster.revision
        living = self._roster.living
        placements = {peer: living[peer].record.placement for peer in sorted(living)}
        if placements != self._placements:
            self._placements = placements
            self.chart = self._topology.chart(placements)
            self._membership.neighbours = self.chart.neighbours(self._id)
            self._settle_at = min(self._settle_at, now + SETTLE_SECONDS)

    def seek(self, now: float) -> None:
        """Ask for ground if this peer has none, and has not just asked."""
        if self._membership.phase != "member" or self._has_claim:
            return
        if now - self._asked_at < ASK_INTERVAL_SECONDS:
            return
        self.redraw(now)
        if owners := self._reachable(self.chart.peers):
            # If the likeliest start led nowhere, another may do better.
            start = self._rng.choice(owners) if self._asks else self._busiest(owners, now)
            self._send(start, JoinRequest(self._roster.own.rumour))
            self._asked_at = now
            self._asks += 1

    def tick(self, now: float) -> None:
        if self._membership.phase != "member":
            return
        self.redraw(now)
        if self._offer is not None and now - self._offer.made_at >= OFFER_SECONDS:
            self._close_offer(now)
        if now >= self._settle_at:
            self._settle_at = math.inf
            self._settle()
        elif self._settle_at == math.inf or now - self._refreshed_at > 2 * self._refresh_interval:
            # Best done at rest, since a takeover that is under way goes by the indicators.
            self._refresh_indicator(now)
        self.seek(now)

    def receive(self, sender: PeerId, message: Message, now: float) -> None:
        if self._membership.phase != "member":
            return
        match message:
            case JoinRequest():
                stamp = self._roster.learn(message.joiner, sender, now)
                if stamp is not None and stamp.peer != self._id:
                    self._climb(stamp.peer, message, now)
            case Grant():
                self._on_grant(sender, message.placement, now)
            case GrantReply():
                self._on_grant_reply(sender, message, now)
            case _:
                pass

    @property
    def _claim(self) -> Placement:
        return self._roster.own.record.placement

    @property
    def _has_claim(self) -> bool:
        return _is_claim(self._claim)

    @property
    def _refresh_interval(self) -> float:
        return max(REFRESH_INTERVAL_SECONDS, len(self._placements) / REFRESHES_PER_SECOND)

    def _climb(self, joiner: PeerId, request: JoinRequest, now: float) -> None:
        entry = self._roster.living.get(joiner)
        if entry is None or _is_claim(entry.record.placement):
            return
        if self._offer is not None:
            if len(self._waiting) < MAX_WAITING_JOINERS:
                self._waiting[joiner] = request
            return
        self.redraw(now)
        visited = (*request.visited, self._id)
        onward = [
            peer
            for peer in self._reachable(self.chart.neighbours(self._id))
            if peer not in visited and peer != joiner and len(visited) <= MAX_CLIMB_HOPS
        ]
        is_top = self._busiest([self._id, *onward], now) == self._id
        if not (is_top and self._make_offer(joiner, now)) and onward:
            self._send(self._busiest(onward, now), JoinRequest(request.joiner, visited))

    def _busiest(self, peers: Sequence[PeerId], now: float) -> PeerId:
        """By indicator, then by expected demand, then by area; among equals, the first."""
        indicators = [self._indicator_of(peer, now) for peer in peers]
        highest = max(indicators)
        tied = [peer for peer, value in zip(peers, indicators, strict=True) if value == highest]
        if len(tied) == 1:
            return tied[0]
        expected = Counter(self.chart.owner(point) for point in self._prior)
        most = max(expected[peer] for peer in tied)
        tied = [peer for peer in tied if expected[peer] == most]
        return max(tied, key=lambda peer: cast(BaseGeometry, self.chart.ground(peer)).area)

    def _indicator_of(self, peer: PeerId, now: float) -> float:
        if peer == self._id:
            return self._load.indicator(now)
        return self._roster.living[peer].vitals(now).indicator

    def _make_offer(self, joiner: PeerId, now: float) -> bool:
        demand = self._own_part(list(self._load.sample))
        if len(demand) < MIN_DEMAND_POINTS:
            demand += self._own_part(self._prior)
        shares = self._topology.share(self._placements, self._id, demand)
        if shares is None:
            return False
        # Until requests show otherwise, each side has half; or the next joiner would come here too.
        half = round(self._load.indicator(now) / 2, 2)
        kept, given = (replace(share, indicator=half) for share in shares)
        self._offer = _Offer(joiner, self._claim, kept, now)
        self._send(joiner, Grant(given))
        return True

    def _on_grant(self, sender: PeerId, placement: Placement, now: float) -> None:
        taken = not self._has_claim and is_sound(placement)
        if taken:
            self._load.assume(placement.indicator, now)
            self._publish(placement)
        self._send(sender, GrantReply(self._roster.own.rumour, taken))

    def _on_grant_reply(self, sender: PeerId, reply: GrantReply, now: float) -> None:
        self._roster.learn(reply.joiner, sender, now)
        offer = self._offer
        if offer is None or offer.joiner != sender:
            return
        if reply.taken:
            self._load.assume(offer.after.indicator, now)
            if self._claim == offer.before:
                self._publish(offer.after)
        self._close_offer(now)

    def _close_offer(self, now: float) -> None:
        self._offer = None
        waiting, self._waiting = self._waiting, {}
        for joiner, request in waiting.items():
            # The indicators have changed since it climbed, so it may need to go back.
            self._climb(joiner, JoinRequest(request.joiner), now)

    def _settle(self) -> None:
        settled = self._topology.settle(self._placements, self._id)
        # A claim that gives no ground is withdrawn, lest it come back when its rival dies.
        claim = replace(settled, indicator=self._claim.indicator) if settled else Placement()
        if claim != self._claim:
            self._publish(claim)

    def _refresh_indicator(self, now: float) -> None:
        if not self._has_claim or self._offer or now - self._refreshed_at < self._refresh_interval:
            return
        indicator = self._load.indicator(now)
        low, high = sorted((indicator, self._claim.indicator))
        fell_idle = indicator == 0 < high
        if fell_idle or high > low * MATERIAL_RATIO + MATERIAL_REQUESTS_PER_SECOND:
            self._refreshed_at = now
            self._publish(replace(self._claim, indicator=indicator))

    def _own_part(self, points: Sequence[Point]) -> list[Point]:
        return [point for point in points if self.chart.owner(point) == self._id]

    def _reachable(self, peers: Sequence[PeerId]) -> list[PeerId]:
        return [peer for peer in peers if peer != self._id and self._roster.is_alive(peer)]

    def _publish(self, placement: Placement) -> None:
        self._asks = 0
        self._roster.publish(placement=placement)

    def _send(self, peer: PeerId, message: Message) -> None:
        self._membership.outbox.append((peer, message))


def _is_claim(placement: Placement) -> bool:
    return bool(placement.zones) or placement.focus is not None
