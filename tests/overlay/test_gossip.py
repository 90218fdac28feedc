"""The state machines alone: the tests carry each message by hand."""

import math
import random

import pytest
from msgspec.structs import replace

from parcelmesh.cache.geometry.boxes import Box
from parcelmesh.overlay.identity import Identity
from parcelmesh.overlay.membership import roster
from parcelmesh.overlay.membership.messages import (
    Announce,
    Digest,
    Probe,
    Pull,
    Push,
    Rumour,
    Vitals,
)
from parcelmesh.overlay.membership.protocol import RETRY_INTERVAL_SECONDS, TICK_SECONDS, Membership
from parcelmesh.overlay.membership.records import sign
from parcelmesh.overlay.topologies.interface import Placement, Zone
from parcelmesh.overlay.transport.interface import Address


def identity(number):
    return Identity.from_seed(bytes([number]) * 32)


def peer(number, port=1, overlay="ours"):
    addresses = [Address(f"10.0.0.{number}", port)]
    made = Membership(
        identity(number),
        addresses,
        name=str(number),
        has_backend=True,
        rng=random.Random(number),
        overlay=overlay,
    )
    made.found()
    return made


def acquainted(count):
    peers = [peer(number) for number in range(count)]
    for one in peers:
        one.receive(one.roster.id, Push([other.roster.own.rumour for other in peers]), 0)
        one.drain(0)
    return peers


def carry(peers, now, passes=lambda sender, receiver, message: True):
    by_id = {one.roster.id: one for one in peers}
    while sent := [(one, *item) for one in peers for item in one.drain(now)]:
        for sender, to, message in sent:
            if to in by_id and passes(sender, by_id[to], message):
                by_id[to].heard(sender.roster.id, now)
                by_id[to].receive(sender.roster.id, message, now)


def run(peers, start, end, **options):
    for tick in range(int(start / TICK_SECONDS), int(end / TICK_SECONDS)):
        now = tick * TICK_SECONDS
        for one in peers:
            one.tick(now)
            if tick % 4 == 0:
                one.beat(Vitals(), one.roster.own.record.addresses, now)
        carry(peers, now, **options)


def held(by, about):
    return by.roster.get(about.roster.id)


def test_news_is_pushed_to_a_few_and_reaches_all():
    peers = acquainted(30)
    peers[0].roster.publish(name="new")
    pushes = []
    carry(peers, 0, lambda sender, *_: pushes.append(sender) or True)
    assert {held(one, peers[0]).record.name for one in peers} == {"new"}
    assert max(pushes.count(one) for one in peers) <= 4


def test_an_announcement_is_pulled_once_and_only_if_it_is_news():
    a, b, c = acquainted(3)
    b.receive(a.roster.id, Announce([a.roster.own.stamp]), 0)
    assert b.drain(0) == []
    a.roster.publish(name="new")
    for announcer in (a, c):
        b.receive(announcer.roster.id, Announce([a.roster.own.stamp]), 0)
    assert b.drain(0) == [(a.roster.id, Pull([a.roster.id]))]


def test_a_lost_push_is_made_good_by_an_announcement():
    a, b = peers = acquainted(2)
    a.roster.publish(name="new")
    a.drain(0)
    run(peers, 0.25, 0.5, passes=lambda _, __, message: not isinstance(message, Digest))
    assert held(b, a).record.name == "new"


def test_a_digest_costs_one_message_if_rosters_agree_and_mends_both_if_not():
    a, b = peers = acquainted(2)
    b.receive(a.roster.id, Digest(a.roster.fingerprint), 0)
    assert b.drain(0) == []
    for one, number in ((a, 8), (b, 9)):
        one.receive(one.roster.id, Push([peer(number).roster.own.rumour]), 0)
        one.drain(0)
    b.receive(a.roster.id, Digest(a.roster.fingerprint), 0)
    carry(peers, 0)
    assert len(a.roster.living) == 4
    assert a.roster.living.keys() == b.roster.living.keys()


def test_forged_records_are_dropped():
    a, b = acquainted(2)
    genuine = b.roster.own.signed
    forged = sign(replace(b.roster.own.record, version=99, left=True), identity(7))
    altered = replace(genuine, body=forged.body)
    rubbish = replace(genuine, body=b"\xc1")
    a.receive(b.roster.id, Push([Rumour(forged), Rumour(altered), Rumour(rubbish)]), 0)
    assert held(a, b).signed == genuine
    assert a.drain(0) == []


def test_a_version_that_cannot_be_outrun_is_dropped():
    a, b = acquainted(2)
    before = a.roster.own.record
    last = sign(replace(before, version=2**64 - 1), a.roster._identity)
    a.receive(b.roster.id, Push([Rumour(last)]), 0)
    assert a.roster.own.record == before


@pytest.mark.parametrize(
    "placement",
    [
        Placement(focus=(math.nan, 0.0)),
        Placement(indicator=math.inf),
        Placement((Zone(Box(10.0, 0.0, 0.0, 10.0), 1),)),
        Placement((Zone(Box(0.0, 0.0, 999.0, 10.0), 1),)),
    ],
)
def test_a_claim_that_cannot_be_charted_is_dropped(placement):
    a, b = peers = acquainted(2)
    b.roster.publish(placement=placement)
    carry(peers, 0)
    assert held(a, b).record.placement == Placement()


def test_replays_neither_turn_back_a_record_nor_revive_the_dead():
    a, b = peers = acquainted(2)
    old = b.roster.own.rumour
    b.roster.publish(name="new")
    carry(peers, 0)
    a.receive(a.roster.id, Push([old, Rumour(old.record, accused=True)]), 0)
    assert (held(a, b).record.name, held(a, b).state) == ("new", "alive")
    run([a], 0, 100)
    a.receive(a.roster.id, Push([old, b.roster.own.rumour]), 100)
    assert [member.id for member in a.roster.members(100)] == [a.roster.id]


def test_a_record_from_another_overlay_is_dropped_and_one_that_names_none_is_not():
    a, b = acquainted(2)
    elsewhere = peer(1, overlay="theirs")
    elsewhere.leave()
    strangers = [elsewhere, peer(2, overlay="theirs"), unnamed := peer(3, overlay="")]
    a.receive(b.roster.id, Push([each.roster.own.rumour for each in strangers]), 0)
    assert a.roster.living.keys() == {a.roster.id, b.roster.id, unnamed.roster.id}


def test_a_leave_from_before_a_restart_is_outrun_and_then_dropped():
    a, b = peers = acquainted(2)
    b.leave()
    farewell = b.roster.own.rumour
    carry(peers, 0)
    assert held(a, b).state == "dead"
    restarted = peer(1)
    restarted.join(a.roster.id, Address("10.0.0.0", 1), 0)
    carry([a, restarted], 0)
    a.receive(a.roster.id, Push([farewell]), 0)
    assert held(a, b).state == "alive"


def test_an_accused_peer_refutes():
    a, b, c = peers = acquainted(3)
    a.receive(c.roster.id, Push([Rumour(b.roster.own.signed, accused=True)]), 0)
    assert held(a, b).state == "suspect"
    carry(peers, 0)
    assert {(held(one, b).state, held(one, b).record.version) for one in peers} == {("alive", 2)}


@pytest.mark.parametrize("publications", [0, 5])
@pytest.mark.parametrize("port", range(2, 6))
def test_a_restarted_peer_outruns_its_old_record(publications, port):
    a, b = peers = acquainted(2)
    for _ in range(publications):
        b.roster.publish()
    carry(peers, 0)
    restarted = peer(1, port)
    restarted.meet(a.roster.id, Address("10.0.0.0", 1), 0)
    carry([a, restarted], 0)
    assert a.addresses_of(b.roster.id) == (Address("10.0.0.1", port),)


def test_a_peer_reached_only_through_others_is_not_accused():
    a, b, _ = peers = acquainted(3)
    run(peers, 0, 20, passes=lambda sender, receiver, _: {sender, receiver} != {a, b})
    assert {(entry.state, entry.record.version) for entry in a.roster.living.values()} == {
        ("alive", 1)
    }
    assert len(a.roster.living) == 3


def test_a_paused_peer_accuses_nobody():
    a, b, c = peers = acquainted(3)
    run(peers, 0, 2)
    a.unreachable(b.roster.id, 2)
    a.roster.suspect(c.roster.id, 2)
    a.drain(2)
    a.tick(60)
    assert (held(a, b).state, held(a, c).state) == ("alive", "suspect")
    assert not any(isinstance(message, Probe) for _, message in a.drain(60))


def test_the_roster_stops_at_its_limit(monkeypatch):
    monkeypatch.setattr(roster, "MAX_PEERS", 3)
    assert [len(one.roster.living) for one in acquainted(5)] == [3] * 5


def test_no_lost_peer_is_passed_over():
    survivor, *others = acquainted(7)
    lost = {other.roster.id for other in others}
    for each in sorted(lost):
        survivor.roster.bury(each, 0)
    rounds = []
    for number in range(12):
        survivor.tick(now := number * RETRY_INTERVAL_SECONDS)
        rounds.append({to for to, message in survivor.drain(now) if isinstance(message, Digest)})
    assert all(set().union(*rounds[first : first + 3]) == lost for first in range(10))
