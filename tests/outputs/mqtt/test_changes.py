import pytest

from gateway.config.mqtt import OnChangeConfig
from gateway.model.reading import Reading
from gateway.outputs.mqtt.changes import reading_due


def reading(value, timestamp=0, **quality):
    return Reading("air1", timestamp, {"flow_rate": value}, quality)


@pytest.mark.parametrize(
    ("deadband", "before", "after", "due"),
    [
        ({}, 1.0, 1.0, False),
        ({}, 1.0, 1.0001, True),
        ({"flow_rate": "0.1"}, 1.0, 1.1, False),  # in floats, this step exceeds 0.1
        ({"flow_rate": "0.1"}, 1.0, 0.89, True),
        ({"flow_rate": "2%"}, -50, -51, False),
        ({"flow_rate": "2%"}, -50, -51.01, True),
        ({"flow_rate": "2%"}, 0, 0.001, True),
        ({"flow_rate": "9", "air1.flow_rate": "0"}, 1, 2, True),
        ({"gas1.flow_rate": "9"}, 1, 2, True),
        ({"flow_rate": "9"}, False, True, True),
        ({"flow_rate": "9"}, "normal", "failure", True),
    ],
)
def test_deadband(deadband, before, after, due):
    assert reading_due(OnChangeConfig(deadband=deadband), reading(before), reading(after)) is due


def test_no_deadband_hides_a_change_of_quality():
    config = OnChangeConfig(deadband={"flow_rate": 100})
    assert reading_due(config, reading(1), reading(1, flow_rate="uncertain_weak_signal"))


@pytest.mark.parametrize(("timestamp", "due"), [(159_999, False), (160_000, True), (0, True)])
def test_the_heartbeat_also_survives_a_clock_set_back(timestamp, due):
    assert reading_due(OnChangeConfig(), reading(1, 100_000), reading(1, timestamp)) is due
