"""Expected registers and limits are the manuals'."""

import struct

import pytest

from gateway.bus.frames import read_request, with_crc, write_request
from gateway.mapping.catalog import BUILT_IN, Catalog, load_model
from gateway.simulator.meter import SimulatedMeter, SimulationError
from gateway.simulator.violations import Breach
from tests.support.plant import SFC3000, TRX, UCF006, UX

CATALOG = Catalog()
UX_2021 = UX | {"options": {"size": "UX40", "pressure_sensor": True, "zero_cut": True}}
UX_PLAIN = UX | {"options": {"size": "UZ50", "pressure_sensor": False}}


class Bench:
    """A meter at address 1, on a clock that the test moves."""

    def __init__(self, device):
        self.now = 0.0
        profile = CATALOG.model(device["model"]).profile(device.get("options"))
        self.meter = SimulatedMeter(profile, 1, clock=lambda: self.now)

    def wait(self, seconds):
        self.now += seconds
        self.meter.advance()

    def read(self, function, start, count=1):
        """The registers, or the exception code."""
        reply = self.meter.answer(read_request(1, function, start, count).frame)
        return reply[2] if reply[1] & 0x80 else list(struct.unpack(f">{count}H", reply[3:-2]))

    def write(self, start, *words, function=None):
        """The exception code, if any."""
        reply = self.meter.answer(write_request(1, function or (6 if len(words) == 1 else 16), start, words).frame)
        return reply[2] if reply[1] & 0x80 else None

    @property
    def breaches(self):
        return [violation.breach for violation in self.meter.violations]


@pytest.mark.parametrize("device", [TRX, UX, UX_2021, UX_PLAIN, UCF006, SFC3000])
def test_a_new_meter_is_healthy_and_its_flow_moves(device):
    bench = Bench(device)
    flows = set()
    for _ in range(20):
        bench.wait(5)
        flows.add(bench.meter.value("flow_rate"))
    profile = bench.meter.profile
    for block in (*profile.reading_blocks, *profile.setting_blocks):
        assert len(bench.read(block.function, block.start, block.count)) == block.count
    assert None not in map(bench.meter.value, (*profile.reading_names, *profile.setting_names))
    assert len(flows) > 10
    assert min(flows) > 0
    assert bench.breaches == []


def test_a_meter_that_is_not_moving_stays_put():
    bench = Bench(TRX)
    bench.meter.moving = False
    before = bench.read(3, 0x0200, 25)
    bench.wait(100)
    assert bench.read(3, 0x0200, 25) == before


def test_values_are_laid_out_as_in_the_manual():
    bench = Bench(UX)
    bench.meter.set(flow_rate=123.45, pressure=123.4, temperature=-9.4, total_forward=3616268676.0)
    assert bench.read(3, 0x0200, 7) == [0x0000, 0x3039, 0x04D2, 0xFFA2, 0x0008, 0x6B76, 0xCF28]


def test_floating_decimals_and_shared_registers():
    bench = Bench(SFC3000)
    bench.meter.set(sensor="10M", damping=2.5, full_scale=20, full_scale_unit="L/min")
    assert bench.read(3, 1010, 4) == [0x0D19, 1000, 2000, 0x0206]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"flow_rate": 1}, "no register holds flow_rate; set flow_percent, full_scale"),
        ({"nothing": 1}, "no register holds nothing"),
        ({"analog_range": "1-5V"}, "4-20mA, 0-20mA"),
        ({"flow_percent": 400}, "-32768 to 32767"),
        ({"damping": "long"}, "it is a number"),
    ],
)
def test_set_says_what_no_register_can_hold(values, message):
    with pytest.raises(ValueError, match=message):
        Bench(UCF006).meter.set(**values)


def test_a_live_point_stays_until_it_is_released():
    bench = Bench(UCF006)
    bench.meter.set(flow_percent=-25)
    bench.wait(30)
    assert bench.read(2, 0, 6) == [0xF63C, 0, 0, 0, 0, 0x2801]  # normal operation, low alarm, reverse flow
    bench.meter.release("flow_percent")
    assert bench.meter.value("flow_percent") > 0
    bench.meter.set_raw("input", 0, 5000)
    bench.wait(30)
    assert bench.meter.value("flow_percent") == 50


def test_counters_follow_the_flow_in_their_direction():
    bench = Bench(TRX)
    bench.meter.set(flow_rate=36.5)
    for _ in range(3601):  # a tenth of a count each
        bench.wait(1)
    bench.meter.set(flow_rate=-10)
    bench.wait(1801)
    assert [bench.meter.value(name) for name in ("total_forward", "total_trip", "total_reverse")] == [36.5, 36.5, 5]
    assert bench.meter.volume == pytest.approx(36.51, abs=0.001)


def test_a_counter_wraps_and_restarts_after_a_power_cut():
    bench = Bench(SFC3000)
    bench.meter.set(flow_percent=60, total_forward=0.999995)  # 10 mL a second
    bench.wait(1.05)
    assert bench.read(4, 1004, 2) == [0, 5]
    bench.write(1002, 2)
    bench.meter.power_cut("total_forward")
    assert bench.read(4, 1004, 2) == [0, 0]
    assert bench.breaches == []


@pytest.mark.parametrize(
    ("device", "function", "start", "count", "code", "breach"),
    [
        (UCF006, 4, 0, 6, 1, Breach.FUNCTION),
        (TRX, 4, 0x0200, 1, 1, Breach.FUNCTION),
        (TRX, 3, 0x0218, 2, 2, Breach.ADDRESS),
        (UX, 3, 0x010F, 2, 2, Breach.ADDRESS),
        (UX_PLAIN, 3, 0x0100, 2, 2, Breach.ADDRESS),
        (SFC3000, 3, 1002, 42, 3, Breach.COUNT),
        (SFC3000, 3, 1002, 0, 3, Breach.COUNT),
    ],
)
def test_refused_reads(device, function, start, count, code, breach):
    bench = Bench(device)
    assert bench.read(function, start, count) == code
    assert bench.breaches == [breach]


def test_a_register_that_needs_its_own_request():
    bench = Bench(UX_2021)
    bench.read(3, 0x0119, 2)
    assert bench.breaches == [Breach.SPLIT]


@pytest.mark.parametrize(
    ("device", "start", "words", "function", "code", "breach"),
    [
        (TRX, 0x0200, [1], 6, 2, Breach.ADDRESS),
        (TRX, 0x0102, [5], 6, None, Breach.SPLIT),
        (TRX, 0x0108, [10000], 6, 3, Breach.VALUE),
        (TRX, 0x0109, [7], 6, 3, Breach.VALUE),
        (TRX, 0x0111, [31], 6, 3, Breach.VALUE),  # 3 m3/h at most on a bore of 50
        (TRX, 0x0100, [0] * 25, 16, 3, Breach.COUNT),
        (TRX, 0x0302, [0], 5, 2, Breach.ADDRESS),
        (UX, 0x0300, [0xFF00], 5, 3, Breach.VALUE),
        (UX_PLAIN, 0x010C, [2], 6, 3, Breach.VALUE),
        (UCF006, 1, [0], 6, 2, Breach.ADDRESS),
        (UCF006, 2, [8001], 6, None, Breach.VALUE),
        (UCF006, 6, [29], 6, None, Breach.VALUE),
        (UCF006, 2, [100], 16, None, Breach.FUNCTION),
        (UCF006, 0, [0], 5, 1, Breach.FUNCTION),
        (SFC3000, 1012, [2000], 6, None, Breach.SPLIT),
        (SFC3000, 1012, [1000, 0x0006], 16, None, Breach.VALUE),  # 1000 L/min
        (SFC3000, 1019, [0x0003], 6, None, Breach.VALUE),  # a vendor's bit
        (SFC3000, 1123, [1], 6, 2, Breach.ADDRESS),
        (SFC3000, 1002, [3], 6, 3, Breach.VALUE),
        (SFC3000, 1002, [1], 6, None, Breach.SETTING_MODE),
    ],
)
def test_forbidden_writes(device, start, words, function, code, breach):
    bench = Bench(device)
    if unlock := bench.meter.profile.spec.writes.unlock:
        bench.write(unlock.holding, unlock.value)
    assert bench.write(start, *words, function=function) == code
    assert bench.breaches == [breach]


def test_a_bad_value_keeps_those_before_it():
    bench = Bench(TRX)
    assert bench.write(0x0108, 5, 7, 0) == 3
    assert bench.read(3, 0x0108, 3) == [5, 2, 2]


def test_a_neighbour_may_stay_out_of_range():
    bench = Bench(SFC3000)
    bench.meter.set(damping=25.5)
    for start, word in ((1002, 2), (1010, 0x01FF), (1002, 0)):
        bench.write(start, word)
    assert (bench.meter.value("sensor"), bench.breaches) == ("4mmB", [])


def test_writing_the_same_value_has_its_side_effects():
    bench = Bench(TRX)
    bench.meter.set(pulse_volume=10, pulse_mode="250ms")
    assert bench.write(0x010C, 1) is None
    assert (bench.meter.value("pulse_volume"), bench.meter.value("pulse_mode")) == (1000, "50ms")


def test_setting_mode():
    bench = Bench(UCF006)
    bench.write(2, 500)
    assert bench.meter.value("full_scale") == 2000
    bench.write(0, 1)
    bench.write(2, 9000)  # this model stores anything
    assert bench.read(2, 5)[0] & 0x10
    bench.write(0, 0)
    assert bench.read(3, 2) == [9000]
    assert bench.breaches == [Breach.SETTING_MODE, Breach.VALUE, Breach.SETTING_MODE]
    assert [(write.start, *write.words) for write in bench.meter.writes] == [(2, 500), (0, 1), (2, 9000), (0, 0)]


def test_the_reply_to_a_new_address_has_the_old_one():
    meter = Bench(TRX).meter
    assert meter.answer(write_request(1, 16, 0x0114, [9, 0]).frame) == with_crc(bytes.fromhex("01 06 0114 0002"))
    assert (meter.address, meter.line.baud) == (9, 9600)


def test_commands_reset_their_points():
    bench = Bench(TRX)
    bench.meter.set(conversion="actual", total_forward=12.34, total_reverse=1)
    bench.write(0x0300, 0, function=5)
    assert (bench.meter.value("total_forward"), bench.meter.value("conversion")) == (0, "actual")
    bench.write(0x0301, 0, function=5)
    assert bench.meter.value("conversion") == "normal"
    assert bench.meter.commands == ["reset_totals", "factory_reset"]


@pytest.mark.parametrize(("fails", "status"), [(False, 0x40), (True, 0x60)])
def test_a_long_command_watched_at_the_manuals_pace(fails, status):
    bench = Bench(SFC3000)
    bench.meter.quirks.fails_commands = fails
    bench.write(1002, 1)
    for pause, expected in ((0.6, 0x10), (2, 0x10), (2, status)):
        bench.wait(pause)
        assert bench.read(4, 1001) == [expected]
    bench.write(1002, 4)
    assert bench.read(4, 1001) == [0x40]
    assert bench.breaches == []


@pytest.mark.parametrize(
    "disturb",
    [
        lambda bench: bench.read(4, 1001),
        lambda bench: (bench.wait(1), bench.read(4, 1000, 6)),
        lambda bench: (bench.wait(1), bench.read(4, 1001), bench.wait(1), bench.read(4, 1001)),
        lambda bench: bench.write(1002, 2),
        lambda bench: (bench.meter.set(ready_for_settings=False), bench.wait(10), bench.write(1002, 2)),
    ],
)
def test_a_long_command_must_not_be_disturbed(disturb):
    bench = Bench(SFC3000)
    bench.write(1002, 1)
    disturb(bench)
    assert bench.breaches == [Breach.BUSY]


def test_a_meter_may_forget_or_reject_a_write():
    bench = Bench(TRX)
    bench.meter.quirks.forgets_writes = True
    assert bench.write(0x0108, 5) is None
    bench.meter.quirks.forgets_writes = False
    bench.meter.rejects = lambda request: 4 if request[1] == 6 else None
    assert bench.write(0x0108, 5) == 4
    assert (bench.read(3, 0x0108), bench.breaches) == ([0], [])


def test_a_users_model_with_a_float_counter(tmp_path):
    path = tmp_path / "floaty.yaml"
    path.write_text(
        """
        {format: 1, id: floaty, vendor: Example, product: F1, description: Word-swapped floats,
        line: {bauds: [9600], factory: {baud: 9600, parity: none, stop_bits: 1}}, timing: {reply: 50ms},
        measurements: {
          flow_rate: {input: 0, type: float32, word_order: low_first, unit: L/s, description: Flow},
          total_forward: {input: 2, type: float32, unit: L, counter: forward, description: Volume}},
        totals: {accumulate: total_forward, flow: flow_rate, max_flow: 10},
        simulation: {start: {total_forward: 16777216}, live: {flow_rate: 0.5}}}
        """
    )
    now = 0
    meter = SimulatedMeter(load_model(path).profile(), 1, clock=lambda: now)
    for _ in range(40):  # each step is too small for a float32 of that size
        now += 1
        meter.advance()
    assert (meter.registers["input"][1], meter.value("total_forward")) == (0x3F00, 16777236)


def test_a_first_value_that_does_not_fit_is_named(tmp_path):
    path = tmp_path / "aichi-trx.yaml"
    path.write_text((BUILT_IN / path.name).read_text().replace("analog_full_scale: 1200,", "analog_full_scale: -1,"))
    with pytest.raises(SimulationError, match="analog_full_scale cannot be -1"):
        SimulatedMeter(load_model(path).profile(), 1)
