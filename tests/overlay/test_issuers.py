"""The invalidation log, when more peers have issued than it has room for."""

import random

import pytest
import trio

from parcelmesh.overlay.invalidation import log
from parcelmesh.overlay.invalidation.log import Invalidation, Log
from support.peers import team_of
from support.world import LAYER, MemoryService, window


@pytest.fixture(autouse=True)
def _small(monkeypatch):
    monkeypatch.setattr(log, "MAX_ISSUERS", 5)
    monkeypatch.setattr(log, "MAX_ENTRIES", 16)


def covers(entries, one):
    return any(
        (each.layer, one.box.within(each.box)) == (one.layer, one.box) and each.before >= one.before
        for each in entries
    )


@pytest.mark.parametrize("seed", range(20))
def test_logs_agree_and_lose_no_effect_whatever_the_issuers_clocks(seed):
    rng = random.Random(seed)
    logs, issued = {name: Log() for name in "abcd"}, []

    def learn(name, entries, since):
        logs[name].learn(entries, since)
        logs[name].adopt_oldest(name, 0)
        assert len(logs[name].progress) <= 5
        assert {each.issuer for each in logs[name].entries} == logs[name].progress.keys()

    def exchange(name, other):
        learn(name, logs[other].after(logs[name].progress), logs[name].progress)

    for time in range(60):
        layer = rng.choice(("x", f"only-{time}"))
        issued.append(Invalidation(f"gone-{time}", rng.randint(1, 999), layer, window(rng), time))
        learn(rng.choice("abcd"), issued[-1:], {})
        exchange(*rng.sample("abc", 2))  # and d is cut off
    for _ in range(100):
        exchange(*rng.sample("abcd", 2))
    for each in logs.values():
        assert each.progress == logs["a"].progress
        assert all(covers(each.entries, one) for one in issued)


async def test_peers_come_to_rest_after_dropping_issuers(autojump_clock):
    rng = random.Random(1)
    async with team_of(3, MemoryService([])) as team:
        for number in range(1, 9):
            gone = Invalidation(f"gone-{number}", number, LAYER, window(rng), 0.0)
            rng.choice(team.peers).invalidator.restore([gone])
        await trio.sleep(6)
        settled = team.peers[0].invalidator.log.progress
        await trio.sleep(3)
        assert len(settled) == 5
        assert [peer.invalidator.log.progress for peer in team.peers] == [settled] * 3
