from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.meter.accumulator import Counter, Step, advance

MILLILITRE = Fraction(1, 10**6)
MAX_FLOW = 0.36  # 100 counts a second


def counter(count, basis="1"):
    return Counter(count, MILLILITRE, (basis,))


@pytest.mark.parametrize(
    ("old", "new", "seconds", "step", "added"),
    [
        (10, 25, 1, Step.RISE, 15),
        (999995, 5, 0.3, Step.WRAP, 10),
        (15, 2, 0.3, Step.RESTART, 2),
        (999000, 5, 0.3, Step.RESTART, 5),
        (999000, 5, 60, Step.WRAP, 1005),
        (500000, 499990, 1, Step.JUMP, 0),
        (5, 0xFFFFFFFF, 1, Step.JUMP, 0),
        (0xFFFFFFFF, 5, 1, Step.RESTART, 5),
    ],
)
def test_steps(old, new, seconds, step, added):
    assert advance(counter(old), counter(new), seconds, MAX_FLOW, 10**6) == (step, added * MILLILITRE)


@pytest.mark.parametrize("new", [100, 1000, 10])
def test_a_new_scale_adds_nothing_whether_or_not_the_meter_rescales(new):
    assert advance(counter(100), counter(new, "10"), 1, MAX_FLOW, 10**6) == (Step.RESCALE, 0)


@given(st.integers(0, 999999), st.lists(st.integers(0, 100), max_size=50))
def test_a_running_meter_is_followed_exactly_across_wraps(start, flows):
    count, total = max(start, 999000), 0
    for flow in flows:
        total += advance(counter(count), counter(count := (count + flow) % 10**6), 1, MAX_FLOW, 10**6)[1]
    assert total == sum(flows) * MILLILITRE


@given(st.integers(0, 2**32), st.integers(0, 2**32), st.floats(0, 1e7))
def test_it_never_falls(old, new, seconds):
    assert advance(counter(old), counter(new), seconds, MAX_FLOW, 10**6)[1] >= 0
