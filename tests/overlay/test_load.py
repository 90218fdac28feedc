import math
import random
from types import SimpleNamespace

import pytest

from parcelmesh.overlay.balancing import Balancing
from parcelmesh.overlay.placement.load import (
    MAX_POINTS_PER_REQUEST,
    MAX_SAMPLE_REQUESTS,
    MIN_SAMPLE_REQUESTS,
    LoadMeter,
    Rate,
)


def meter_with(**settings):
    return LoadMeter(Balancing(**settings), random.Random(0))


def feed(rate, per_second, start, end, rng):
    now = start
    while (now := now + rng.expovariate(per_second)) < end:
        rate.note(now)


def test_the_indicator_follows_the_request_rate_and_returns_to_zero():
    meter = meter_with()
    assert meter.indicator(-5.0) == 0
    for step in range(1200):
        meter.note([(0.0, 0.0)], step / 10)
    assert meter.indicator(120) == pytest.approx(10, rel=0.1)
    assert meter.indicator(300) == 0


@pytest.mark.parametrize("per_second", [0.1, 1, 10])
def test_a_steady_rate_grows_exact_and_a_change_still_shows_at_once(per_second):
    rate, rng = Rate(), random.Random(1)
    feed(rate, per_second, 0, 1500, rng)
    assert rate.noise(1500) < math.sqrt(per_second / 300)
    assert rate.value(1500) == pytest.approx(per_second, abs=3 * rate.noise(1500))
    feed(rate, 50, 1500, 1520, rng)
    assert rate.value(1520) > 35


def test_the_sample_is_recent_and_bounded():
    meter = meter_with()
    for step in range(2 * MAX_SAMPLE_REQUESTS):
        meter.note([(float(step), 0.0)], 0)
    assert min(meter.demand(0)) == (MAX_SAMPLE_REQUESTS, 0)
    meter.note([(0.0, 1.0)] * 5000, 0)
    assert meter.demand(0).count((0.0, 1.0)) == MAX_POINTS_PER_REQUEST
    assert len(meter.recent(60)) == MIN_SAMPLE_REQUESTS
    assert meter.demand(1000) == []


@pytest.mark.parametrize(("indicator", "expected"), [("load", 3), ("misses", 1), ("none", 0)])
def test_the_indicator_is_a_choice(indicator, expected):
    meter = meter_with(indicator=indicator)
    meter.requests.assume(3, 0)
    meter.misses.assume(1, 0)
    assert meter.indicator(0) == expected
    assert meter.vitals(0).requests == 3


def test_gravity_is_one_at_rest_and_grows_with_load_and_density():
    meter, by_load = meter_with(), meter_with(alpha=0, beta=1)
    assert meter.vitals(0).gravity == 1
    for each in (meter, by_load):
        each.requests.assume(3, 0)
    assert meter.vitals(0).gravity == 7
    meter.store = by_load.store = SimpleNamespace(density=lambda: 10)
    assert meter.vitals(0).gravity == 27
    assert by_load.vitals(0).gravity == 4
