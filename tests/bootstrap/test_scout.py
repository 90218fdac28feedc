import math
import random

import pytest
import trio

from parcelmesh.bootstrap.meeting.mdns import Sighting
from parcelmesh.bootstrap.meeting.scout import NoOverlayError, Scout
from parcelmesh.cache.errors import ParcelmeshError
from parcelmesh.overlay.identity import Identity
from parcelmesh.overlay.transport.interface import Address, StrangerError
from parcelmesh.sim.network import VirtualNetwork

SECONDS = 8


def identity(number):
    return Identity.from_seed(bytes([number]) * 32)


def address(number):
    return Address(f"10.0.0.{number}", 1)


class Lan:
    """Peer 1 looks for the others."""

    def __init__(self, nursery):
        self._nursery = nursery
        self._network = VirtualNetwork(nursery, random.Random(0))
        self._announce, self._sightings = trio.open_memory_channel(math.inf)

    def start(self, number, secret="ours"):
        return self._network.attach(identity(number), address(number), secret=secret)

    def advertise(self, number, overlay="ours"):
        sighting = Sighting(overlay, overlay, identity(number).id, (address(number),))
        self._announce.send_nowait(sighting)

    def scout(self, given=(), remembered=()):
        scout = Scout(self.start(1), identity(1).id, map(address, given), map(address, remembered))
        self._nursery.start_soon(scout.watch, self._sightings, "ours")
        return scout


@pytest.fixture
async def lan(nursery):
    return Lan(nursery)


async def greet(peer, where):
    return peer, where


async def test_a_late_sighting_is_reached_past_dead_foreign_and_own_addresses(
    lan, autojump_clock, nursery
):
    scout = lan.scout(remembered=[1, 2, 3])
    lan.start(3, "theirs")

    async def appear():
        await trio.sleep(SECONDS / 2)
        lan.start(4)
        lan.advertise(4)

    nursery.start_soon(appear)
    assert await scout.reach(greet, SECONDS) == (identity(4).id, address(4))


async def test_a_failed_greeting_moves_on_to_another_member(lan, autojump_clock):
    lan.start(2), lan.start(3)
    greeted = []

    async def refuse_the_first(peer, where):
        greeted.append(peer)
        if peer == greeted[0]:
            raise ParcelmeshError("No.")
        return peer

    assert await lan.scout(given=[2, 3]).reach(refuse_the_first, SECONDS) != greeted[0]


async def test_a_stranger_at_the_given_address_is_reported_without_waiting(lan, autojump_clock):
    lan.start(2, "theirs")
    with pytest.raises(StrangerError):
        await lan.scout(given=[2]).reach(greet, SECONDS)
    assert trio.current_time() < 1


async def test_an_empty_lan_suggests_an_address(lan, autojump_clock):
    with pytest.raises(NoOverlayError, match="--peer"):
        await lan.scout().reach(greet, SECONDS)


async def test_other_overlays_suggest_a_wrong_invite(lan, autojump_clock):
    lan.advertise(2, "harbour")
    with pytest.raises(NoOverlayError, match=r"invite.*harbour"):
        await lan.scout().reach(greet, SECONDS)


async def test_only_members_that_the_roster_lacks_are_met_and_each_once(
    lan, autojump_clock, nursery
):
    scout = lan.scout(remembered=[2])
    roster, met = {identity(1).id, identity(3).id}, []

    def meet(peer, where):
        met.append(where)
        roster.add(peer)

    nursery.start_soon(scout.keep_meeting, lambda: roster, meet)
    for number, overlay in [(3, "ours"), (4, "ours"), (5, "theirs")]:
        lan.start(number, overlay)
        lan.advertise(number, overlay)
    await trio.sleep(60)
    lan.start(2)
    await trio.sleep(60)
    assert met == [address(4), address(2)]


async def test_a_sighting_does_not_wait_for_a_silent_address(lan, autojump_clock, nursery):
    scout, met = lan.scout(remembered=[2]), []
    dial = scout._transport.dial

    async def dial_or_hang(where):
        if where == address(2):
            await trio.sleep_forever()
        return await dial(where)

    scout._transport.dial = dial_or_hang
    nursery.start_soon(scout.keep_meeting, lambda: met, lambda peer, _: met.append(peer))
    await trio.sleep(1)
    lan.start(3)
    lan.advertise(3)
    await trio.sleep(1)
    assert met == [identity(3).id]
