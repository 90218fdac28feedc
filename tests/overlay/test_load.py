import random

import pytest

from parcelmesh.overlay.load import MAX_POINTS_PER_REQUEST, MAX_SAMPLE_POINTS, LoadMeter, gravity


def test_the_indicator_follows_the_request_rate_and_returns_to_zero():
    meter = LoadMeter(random.Random(0))
    assert meter.indicator(-5.0) == 0
    for step in range(1200):
        meter.note([(0.0, 0.0)], step / 10)
    assert meter.indicator(120) == pytest.approx(10, rel=0.02)
    assert meter.indicator(300) == 0


def test_the_sample_is_recent_and_bounded():
    meter = LoadMeter(random.Random(0))
    for step in range(2 * MAX_SAMPLE_POINTS):
        meter.note([(float(step), 0.0)], 0)
    assert min(meter.sample) == (MAX_SAMPLE_POINTS, 0)
    meter.note([(0.0, 1.0)] * 5000, 0)
    assert meter.sample.count((0.0, 1.0)) == MAX_POINTS_PER_REQUEST


def test_gravity_is_one_at_rest_and_grows_with_load_and_density():
    assert gravity(0, 0) == 1
    assert gravity(3, 0) == 7
    assert gravity(3, 10) == 27
