"""Fixed seeds of the fault simulation. `parcelmesh sim chaos --seed N` replays one."""

import os
import subprocess
import sys
from collections import Counter
from dataclasses import replace

import pytest

from parcelmesh.cache.parcels.store import Store
from parcelmesh.overlay.queries import asking, ledger
from parcelmesh.sim.chaos.plan import KINDS, Fault, draw_plan
from parcelmesh.sim.chaos.run import run_chaos


def test_sixty_storms_bring_every_fault_and_break_no_promise():
    verdicts = [run_chaos(draw_plan(seed)) for seed in range(60)]
    assert {each.plan.seed: each.violations for each in verdicts if each.violations} == {}
    assert set(sum((each.faults for each in verdicts), Counter())) == set(KINDS)
    counts = sum((each.counts for each in verdicts), Counter())
    assert all(counts[name] for name in ("of several pages", "marked stale", "parcels evicted"))


@pytest.mark.parametrize("seed", [246, 369, 530, 534, 1004, 1989, 3200, 3729, 4642])
def test_a_storm_that_once_failed(seed):
    assert run_chaos(draw_plan(seed)).violations == []


@pytest.mark.parametrize("seed", [1413, 1542, 2068, 2191, 2656])
def test_a_count_that_changes_during_a_fetch(seed):
    assert run_chaos(replace(draw_plan(seed), widening=False)).violations == []


def test_waiting_too_long_for_silent_peers_is_caught(monkeypatch):
    monkeypatch.setattr(asking, "_seconds_to_wait", lambda _: 2.5)
    monkeypatch.setattr(ledger, "SILENCE_SECONDS", 2.5)
    plans = (replace(draw_plan(seed), faults=(Fault(4, "partition", 5),)) for seed in range(20))
    assert any(" took " in text for plan in plans for _, text in run_chaos(plan).violations)


def test_an_ignored_invalidation_is_caught(monkeypatch):
    monkeypatch.setattr(Store, "invalidate", lambda *_: None)
    verdicts = (run_chaos(draw_plan(seed)) for seed in range(20))
    assert any("out of date" in text for each in verdicts for _, text in each.violations)


def test_the_command_replays_the_same_run_in_any_process():
    command = [sys.executable, "-m", "parcelmesh", "sim", "chaos", "--seed", "12"]
    first, second = (
        subprocess.check_output(command, env=os.environ | {"PYTHONHASHSEED": salt}, text=True)
        for salt in "12"
    )
    assert first == second
    assert "Every promise held" in first
