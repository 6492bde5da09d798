from fractions import Fraction

import pytest

from gateway.model.points import Group, Kind, PointInfo
from gateway.model.reading import Reading
from gateway.model.store import Listener, LiveStore
from gateway.model.units import convert


@pytest.mark.parametrize(
    ("value", "source", "target", "expected"),
    [
        (Fraction("0.06"), "m3/h", "mL/min", 1000),
        (1, "m3", "L", 1000),
        (100, "degC", "degF", 212),
        (0, "degC", "K", Fraction("273.15")),
        (250, "kPa", "bar", Fraction("2.5")),
        (1, "gal", "mL", Fraction("3785.411784")),
    ],
)
def test_units_convert_exactly(value, source, target, expected):
    assert convert(value, source, target) == expected


def test_a_volume_is_not_a_flow():
    with pytest.raises(ValueError, match="does not convert"):
        convert(1, "m3", "m3/h")


@pytest.mark.parametrize(
    ("kind", "text", "value"),
    [
        (Kind.NUMBER, " ２.５ ", 2.5),
        (Kind.NUMBER, "010", 10),
        (Kind.NUMBER, "nan", "nan"),
        (Kind.NUMBER, "1_0", "1_0"),
        (Kind.FLAG, "ON", True),
        (Kind.CHOICE, "l/MIN", "L/min"),
        (Kind.CHOICE, "other", "other"),
    ],
)
def test_typed_text(kind, text, value):
    assert PointInfo("p", "", Group.SETTING, kind, choices={6: "L/min"}).parse(text) == value


def test_a_reading_as_json():
    assert Reading("air", 1_700_000_000_007, {"flow_rate": None}, {"flow_rate": "bad_no_response"}, 4).to_json() == {
        "device": "air",
        "timestamp": "2023-11-14T22:13:20.007Z",
        "seq": 4,
        "values": {"flow_rate": None},
        "quality": {"flow_rate": "bad_no_response"},
    }


def test_a_failing_listener_raises_an_alarm_and_stops_no_other():
    class Failing(Listener):
        def alarms_changed(self):
            raise RuntimeError

    class Counting(Listener):
        calls = 0

        def alarms_changed(self):
            self.calls += 1

    store, counting = LiveStore(), Counting()
    store.subscribe(Failing())
    store.subscribe(counting)
    store.raise_alarm("disk", "full")
    assert store.alarms.keys() == {"disk", "Failing.alarms_changed"}
    assert counting.calls == 2
