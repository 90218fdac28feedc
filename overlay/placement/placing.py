"""Getting ground, sharing it with joiners, and keeping the chart in step with the roster.

A join request climbs the split indicators to a peer that no neighbour outdoes. That peer offers
part of its ground, and gives it up only once the joiner has published its claim: the overlap in
between is harmless, whereas a gap would be taken over by a neighbour. A peer that rejoins
asks its host directly and keeps its old ground until the offer comes, so a refusal costs nothing.
"""

import math
import random
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

from msgspec.structs import replace

from ...cache.geometry.boxes import Point
from ..balancing import Balancing, Rejoin
from ..identity import PeerId
from ..membership.messages import Rumour
from ..membership.protocol import Membership
from ..membership.records import Measure, is_sound
from ..topologies.interface import Chart, Placement, Topology
from ..wire import Message
from .load import LoadMeter
from .needs import Needs
from .tempo import Tempo

MAX_CLIMB_HOPS = 16
ASK_INTERVAL_SECONDS = 0.75
OFFER_SECONDS = 0.5
MAX_WAITING_JOINERS = 64
MAX_PRIOR_POINTS = 1024
MAX_TRAIL_FOCI = 8
MIN_DEMAND_POINTS = 16
"""With fewer requests than this to go by, the prior helps to decide where to divide."""
SETTLE_SECONDS = 0.5
"""Lets related changes all arrive before ground that seems unclaimed is claimed."""


class JoinRequest(Message, tag="join-request"):
    joiner: Rumour
    visited: tuple[PeerId, ...] = ()


class RejoinRequest(Message, tag="rejoin-request"):
    above: Measure
    cost: Measure
    of_stock: bool = False


class Grant(Message, tag="grant"):
    placement: Placement


class GrantReply(Message, tag="grant-reply"):
    joiner: Rumour
    taken: bool


MESSAGES = (JoinRequest, RejoinRequest, Grant, GrantReply)


@dataclass(frozen=True, slots=True)
class _Offer:
    joiner: PeerId
    before: Placement
    after: Placement
    kept_part: float
    """Of the requests."""
    made_at: float


class Placer:
    """Does no I/O: it publishes in the membership's roster and sends through its outbox."""

    def __init__(
        self,
        membership: Membership,
        topology: Topology,
        prior: Sequence[Point],
        settings: Balancing,
        load: LoadMeter,
        rng: random.Random,
    ) -> None:
        self._membership = membership
        self._roster = membership.roster
        self._id = membership.roster.id
        self._topology = topology
        self._prior = prior[:: len(prior) // MAX_PRIOR_POINTS + 1]
        self._load = load
        self._settings = settings
        self._needs = Needs(self._roster, load, settings, self._prior)
        self._rng = rng
        self._placements = {self._id: Placement()}
        self.chart: Chart = topology.chart(self._placements)
        self._charted_revision = 0
        self._settle_at = math.inf
        self._tempo = Tempo(rng)
        self._asked_at = -math.inf
        self._asks = 0
        self._rejoining: tuple[PeerId, Placement] | None = None
        """The host asked in this turn, and the claim to be traded."""
        self._offer: _Offer | None = None
        self._waiting: dict[PeerId, JoinRequest] = {}
        self._trail = deque[Point](maxlen=MAX_TRAIL_FOCI)
        self._has_retired = False

    @property
    def has_ground(self) -> bool:
        return self._has_claim and self._id in self.chart.peers

    def found(self) -> None:
        self._publish(self._topology.found(self._prior))

    def retune(self, settings: Balancing) -> None:
        self._settings = self._needs.settings = self._load.settings = settings

    def retire(self) -> None:
        """Give up all ground for good, but stay a member."""
        self._has_retired = True
        self._roster.publish(placement=Placement(), wants_help=False)

    @property
    def _takes_part(self) -> bool:
        return self._membership.phase == "member" and not self._has_retired

    def redraw(self, now: float) -> None:
        """Bring the chart up to date with the roster."""
        if self._charted_revision == self._roster.revision:
            return
        self._charted_revision = self._roster.revision
        placements = self._roster.placements()
        if placements != self._placements:
            self._placements, self._tempo.peers = placements, len(placements)
            self.chart = self._topology.chart(placements)
            self._membership.neighbours = self.chart.neighbours(self._id)
            self._settle_at = min(self._settle_at, now + SETTLE_SECONDS)

    def seek(self, now: float) -> None:
        """Ask for ground if this peer has none, and has not just asked."""
        if not self._takes_part or self._has_claim:
            return
        if now - self._asked_at < ASK_INTERVAL_SECONDS:
            return
        self.redraw(now)
        if owners := self._reachable(self.chart.peers):
            # If the likeliest start led nowhere, another may do better.
            by_chance = self._asks or (
                self._settings.indicator == "none" and not self._needs.calling(owners)
            )
            start = self._rng.choice(owners) if by_chance else self._neediest(owners, now)
            self._send(start, JoinRequest(self._roster.own.rumour))
            self._asked_at = now
            self._asks += 1

    def tick(self, now: float) -> None:
        if not self._takes_part:
            return
        self.redraw(now)
        self._load.survey(self._own_part, now)
        if self._offer is not None and now - self._offer.made_at >= OFFER_SECONDS:
            self._close_offer(now)
        if now >= self._settle_at:
            self._settle_at = math.inf
            self._settle()
        elif self._settle_at == math.inf or self._tempo.is_refresh_overdue(now):
            # Best done at rest, since a takeover that is under way goes by the indicators.
            self._refresh_indicator(now)
        if self._tempo.take_turn(now):
            self._take_turn(now)
        self.seek(now)

    def receive(self, sender: PeerId, message: Message, now: float) -> None:
        if not self._takes_part:
            return
        match message:
            case JoinRequest():
                stamp = self._roster.learn(message.joiner, sender, now)
                if stamp is not None and stamp.peer != self._id:
                    self._climb(stamp.peer, message, now)
            case RejoinRequest(above, cost, of_stock):
                self._on_rejoin_request(sender, Rejoin(self._id, above, cost, of_stock), now)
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
        is_top = self._neediest([self._id, *onward], now) == self._id
        if not (is_top and self._make_offer(joiner, now)) and onward:
            self._send(self._neediest(onward, now), JoinRequest(request.joiner, visited))

    def _neediest(self, peers: Sequence[PeerId], now: float) -> PeerId:
        return self._needs.neediest(peers, self.chart, now)

    def _take_turn(self, now: float) -> None:
        self._rejoining = None
        wants_help = self._needs.wants_help(self._reachable(self.chart.neighbours(self._id)), now)
        if wants_help != self._roster.own.record.wants_help:
            self._roster.publish(wants_help=wants_help)
        is_free = self._offer is None and self._placements[self._id] == self._claim
        if not (
            self._settings.enabled and self.has_ground and is_free and self._tempo.may_move(now)
        ):
            return
        view = self._needs.view(self._placements, self._trail, self._rng.random(), now)
        move = self._topology.rebalance(self._placements, self._id, view)
        if isinstance(move, Rejoin):
            self._rejoining = move.host, self._claim
            self._send(move.host, RejoinRequest(move.above, move.cost, move.of_stock))
        elif move is not None and move != self._claim and is_sound(move):
            self._move_to(move, now)

    def _move_to(self, placement: Placement, now: float) -> None:
        self._tempo.note_move(now)
        if placement.focus not in (None, self._claim.focus):
            self._trail.append(placement.focus)
        self._publish(placement)

    def _on_rejoin_request(self, mover: PeerId, terms: Rejoin, now: float) -> None:
        is_free = self._offer is None and self._rejoining is None and self._roster.is_alive(mover)
        if is_free and self._needs.is_busy_enough(terms, now):
            self.redraw(now)
            self._make_offer(mover, now, terms)

    def _make_offer(self, joiner: PeerId, now: float, terms: Rejoin | None = None) -> bool:
        of_stock = terms and terms.of_stock
        sample = [[point] for point in self._load.data()] if of_stock else self._load.recent(now)
        requests = [own for points in sample if (own := self._own_part(points))]
        demand = [point for points in requests for point in points]
        if len(demand) < MIN_DEMAND_POINTS:
            if terms:
                return False
            demand += self._own_part(self._prior)
        portion = self._needs.portion_for(joiner)
        shares = self._topology.share(self._placements, self._id, demand, portion)
        if shares is None:
            return False
        # Until requests show otherwise, each side has its part; or the next would come here too.
        parts = 1 - portion, portion
        if terms:
            after = self._topology.chart(
                {**self._placements, self._id: shares[0], joiner: shares[1]}
            )
            reached = [set(map(after.owner, points)) for points in requests]
            parts = fmean(self._id in r for r in reached), fmean(r != {self._id} for r in reached)
            if not self._needs.is_worth(terms, joiner, parts, now):
                return False
        indicator = self._load.indicator(now)
        kept, given = (
            replace(
                share, indicator=round(indicator * part, 3), stock=self._needs.stock_for(peer, part)
            )
            for peer, share, part in zip((self._id, joiner), shares, parts, strict=True)
        )
        self._offer = _Offer(joiner, self._claim, kept, parts[0], now)
        self._send(joiner, Grant(given))
        return True

    def _on_grant(self, sender: PeerId, placement: Placement, now: float) -> None:
        is_trade = self._rejoining == (sender, self._claim) and self._offer is None
        taken = (is_trade or not self._has_claim) and is_sound(placement)
        if taken:
            self._load.start_afresh(placement.indicator, now, placement.stock)
            self._trail.clear()
            self._move_to(placement, now)
        self._send(sender, GrantReply(self._roster.own.rumour, taken))

    def _on_grant_reply(self, sender: PeerId, reply: GrantReply, now: float) -> None:
        self._roster.learn(reply.joiner, sender, now)
        offer = self._offer
        if offer is None or offer.joiner != sender:
            return
        if reply.taken:
            self._load.keep(offer.kept_part, now)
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
        if not self._has_claim or self._offer or not self._tempo.may_refresh(now):
            return
        load, claim = self._load, self._claim
        if load.has_left(claim.indicator, now):
            claim = replace(claim, indicator=load.indicator(now))
        if load.has_stock_left(claim.stock):
            claim = replace(claim, stock=load.stock)
        if self._settings.indicator != "load" and (
            claim.requests is None or load.requests.has_left(claim.requests, now)
        ):
            claim = replace(claim, requests=round(load.requests.value(now), 3))
        if claim != self._claim:
            self._tempo.note_refresh(now)
            self._publish(claim)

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
