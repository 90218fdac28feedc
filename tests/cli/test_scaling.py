"""The supervisor's decisions, second by second."""

from itertools import pairwise

import pytest

from parcelmesh.cli.peers.scaling import JOIN_SECONDS, LAST_RETRY_SECONDS, Limits, Reading, Scaler

COOL_DOWN = 10


class Fleet:
    """A founder and the supervised peers, who join at once and share the load evenly."""

    def __init__(self, least=1, most=4):
        self.scaler = Scaler(Limits(least, most, 10.0, COOL_DOWN), "own")
        self.now = 0
        self.running = []
        self.log = []

    def run(self, seconds, total=0.0, *, calling=False, joins=True, visible=True, ended=None):
        for _ in range(seconds):
            names = ["founder", *(self.running if joins else ())]
            readings = [Reading(name, total / len(names), calling) for name in names]
            endings = dict.fromkeys(self.running, ended) if ended else {}
            for action, name, _ in self.scaler.step(
                self.now, readings if visible else None, endings
            ):
                (self.running.append if action == "start" else self.running.remove)(name)
                self.log.append((self.now, action))
            self.now += 1
        return len(self.running)

    def gaps(self, action):
        return [b - a for a, b in pairwise(at for at, done in self.log if done == action)]


def test_the_number_follows_the_load_between_the_limits_one_cool_down_at_a_time():
    fleet = Fleet()
    assert fleet.run(100) == 1
    assert fleet.run(100, 25) == 2
    assert fleet.run(100, 1000) == 4
    assert fleet.run(100) == 1
    assert min(fleet.gaps("start") + fleet.gaps("stop")) >= COOL_DOWN


def test_a_call_for_help_starts_a_peer_whatever_the_mean():
    assert Fleet(0, 2).run(100, calling=True) == 2


@pytest.mark.parametrize("total", [11, 19, 21, 29, 31, 39])
def test_a_load_that_wavers_comes_to_rest(total):
    fleet = Fleet(0, 9)
    for turn in range(20):
        fleet.run(30, total * (1.2 if turn % 2 else 0.8))
    assert {action for _, action in fleet.log} == {"start"}


def test_a_short_peak_or_lull_changes_nothing():
    fleet = Fleet()
    fleet.run(50, 25)
    before = list(fleet.log)
    for _ in range(5):
        fleet.run(2, 1000)
        fleet.run(COOL_DOWN - 1)
        fleet.run(1, 25)
    assert fleet.log == before


def test_peers_that_keep_failing_are_replaced_ever_more_slowly():
    fleet = Fleet()
    fleet.run(400, ended="it crashed")
    gaps = fleet.gaps("start")
    assert gaps == sorted(gaps)
    assert (gaps[0], gaps[-1]) == (2, LAST_RETRY_SECONDS + 1)


def test_a_peer_that_is_lost_or_never_joins_is_replaced():
    fleet = Fleet()
    fleet.run(5)
    fleet.run(5, joins=False)
    assert fleet.running == ["own-2"]
    fleet.run(int(JOIN_SECONDS), 1000, joins=False)
    assert fleet.running == ["own-3"]


def test_nothing_changes_while_the_overlay_cannot_be_seen():
    fleet = Fleet()
    fleet.run(50, 25)
    fleet.run(1000, visible=False)
    assert fleet.running == ["own-1", "own-2"]


def test_the_idlest_of_its_own_is_retired_though_a_stranger_is_idler():
    scaler = Scaler(Limits(1, 2, 10.0, 0), "own")
    for now in range(5):
        scaler.step(now, [Reading("own-1", 99)], {})
    readings = [Reading("stranger", 0), Reading("own-1", 1), Reading("own-2", 2)]
    [order] = scaler.step(6, readings, {"stranger": "it ended"})
    assert order[:2] == ("stop", "own-1")
