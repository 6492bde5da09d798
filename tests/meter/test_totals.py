"""`total_accumulated`, and scales that change behind the gateway's back."""

import pytest

from gateway.simulator import faults
from tests.support.models import EXAMPLES
from tests.support.plant import SFC3000, TRX


def dosing(rig, count):
    """Up to 100 counts of 1 mL a second; totals are published in mL."""
    rig.build(sfc=SFC3000 | {"units": {"total": "mL"}})
    rig.meters["sfc"].set(full_scale=3000, flow_percent=100)
    put(rig, count)
    return rig.start()


def put(rig, count):
    rig.meters["sfc"].set_raw("input", 1004, *divmod(count, 0x10000))


def after(rig, count):
    put(rig, count)
    return rig.next_reading("sfc").values["total_accumulated"]


def test_it_starts_at_the_counter_and_rides_over_a_wrap_and_a_power_cut(rig):
    dosing(rig, 999995)
    assert [after(rig, count) for count in (999995, 5, 15, 2)] == [999995, 1000005, 1000015, 1000017]


def test_a_reset_by_command_is_no_wrap_and_loses_nothing(rig):
    dosing(rig, 999900)
    put(rig, 999990)
    assert rig.command("sfc", "reset_totals").values == {"total_forward": 0}
    assert after(rig, 3) == 999993


@pytest.mark.parametrize("end", ["stop", "crash"])
def test_a_power_cut_while_the_gateway_is_down_loses_only_what_was_never_read(rig, end):
    dosing(rig, 1000)
    assert [after(rig, count) for count in (5, 50, 90)] == [1005, 1050, 1090]
    getattr(rig, end)()
    put(rig, 60)
    rig.start()
    assert after(rig, 70) == 1160
    assert rig.series("sfc", "total_accumulated") == sorted(rig.series("sfc", "total_accumulated"))


def test_volume_that_passes_while_the_gateway_is_down_is_counted(rig):
    dosing(rig, 990000).crash()
    rig.run(600)
    put(rig, 20000)
    assert after(rig.start(), 20000) == 1020000


def test_a_float_counter_is_taken_up_where_it_was_after_a_crash(rig, tmp_path):
    mapping = (EXAMPLES / "example-ft200.yaml").read_text().partition("examples:")[0]
    (tmp_path / "example-ft200.yml").write_text(mapping.replace("uint64", "float32").replace("scale: 0.001, ", ""))
    rig.sections = {"mapping_dirs": [str(tmp_path)]}
    water = rig.build(bus={"baud": 19200}, water={"model": "example-ft200", "address": 1}).start().meters["water"]
    water.set(total_forward=0.75)
    rig.run(2)
    rig.crash()
    rig.start()
    assert rig.series("water", "total_accumulated") == [0, 0.75]


def test_it_survives_the_loss_of_the_small_state(rig):
    dosing(rig, 1000)
    after(rig, 5)
    rig.stop()
    for path in (rig.folder / "state").glob("state.db*"):
        path.unlink()
    assert after(rig.start(), 10) == 1010


@pytest.mark.parametrize("raw", [1_000_000, 10_000_000], ids=["kept", "rescaled"])
def test_a_written_scale_adds_nothing(rig, raw):
    air = rig.build(air=TRX).meters["air"]
    air.set(total_forward=100000)
    rig.start()

    def rescale(request, reply):
        air.set_raw("holding", 0x204, 0, *divmod(raw, 0x10000))
        return [(0, reply)]

    rig.wire.fault = faults.only(rescale, when=faults.is_write)
    assert rig.set("air", conversion="actual").ok
    air.set(total_forward=raw / 100 + 0.25)
    rig.run(2)
    assert rig.series("air", "total_accumulated") == [100000, 100000.25]


@pytest.mark.parametrize(("old", "new"), [("normal", "actual"), ("actual", "standard")])
def test_a_scale_changed_on_the_front_panel_is_read_before_the_step_is_published(rig, old, new):
    air = rig.build(air=TRX).meters["air"]
    air.set(conversion=old, total_forward=100000)
    rig.start()
    air.set(conversion=new, total_forward=100000)
    assert rig.next_reading("air").values["flow_basis"] == rig.device("air").settings.values["conversion"] == new
    assert rig.series("air", "total_forward") == rig.series("air", "total_accumulated") == [100000]


def test_a_scale_that_changes_between_a_reading_and_its_check_is_not_applied_to_it(rig):
    air = rig.build(air=TRX).meters["air"]
    air.set(total_forward=100000)
    rig.start()

    def change_scale(request, reply):
        air.set(conversion="actual", total_forward=200000)
        return [(0, reply)]

    air.set(total_forward=200000)
    rig.wire.fault = faults.only(change_scale, times=1)
    rig.run(3)
    assert rig.series("air", "total_forward") == [100000, 200000]


@pytest.mark.parametrize("absence", ["restart", "loss"])
def test_a_scale_that_changes_just_before_the_first_reading_is_not_missed(rig, absence):
    air = rig.build(air=TRX).meters["air"]
    air.set(total_forward=4, flow_rate=500)
    rig.start()

    def change_scale(request, reply):
        air.set(conversion="actual", total_forward=4)
        return [(0, reply)]

    air.online = False
    rig.run(600)
    rig.wire.fault = faults.only(change_scale, when=lambda request: request[2] == 1, times=1)
    air.online = True
    if absence == "restart":
        rig.crash()
        rig.start()
    rig.run(30)
    assert rig.series("air", "total_forward") == rig.series("air", "total_accumulated") == [4, None, 4]


def test_totals_that_follow_the_flow_cost_no_extra_reads(rig):
    rig.build(moving=True, air=TRX | {"settings_interval": "1h"}, sfc=SFC3000 | {"settings_interval": "1h"}).start()
    sent, taken = len(rig.wire.sent), len(rig.taken)
    rig.run(120)
    assert len(rig.wire.sent) - sent == len(rig.taken) - taken
    for name, meter in rig.meters.items():
        assert rig.readings(name)[-1].values["total_accumulated"] == meter.value("total_forward") > 0


def test_it_has_the_quality_of_its_counter(rig):
    rig.build(air=TRX).start()
    rig.meters["air"].set(flow_fault=True)
    assert rig.next_reading("air").quality["total_accumulated"] == "uncertain_flow_fault"


def test_a_reset_that_the_meter_falls_silent_after_is_no_wrap(rig):
    sfc = dosing(rig, 990000).meters["sfc"]

    def die(request, reply):
        sfc.online = False
        return []

    rig.wire.fault = faults.only(die, when=lambda request: request[1:4] == b"\x06\x04\x06")
    assert rig.command("sfc", "reset_totals").outcome == "outcome_unknown"
    rig.run(600)
    put(rig, 7)
    sfc.online = True
    assert after(rig, 7) == 990007


def test_a_scale_that_is_refused_once_is_soon_read_again_and_then_at_its_interval(rig):
    air = rig.build(air=TRX | {"settings_interval": "1h"}).start().meters["air"]
    rig.wire.fault = faults.only(faults.exception(4), when=lambda request: request[2] == 1, times=3)
    air.set(total_forward=500)
    rig.run(15)
    assert rig.series("air", "total_forward") == [0, None, 500]
    sent, taken = len(rig.wire.sent), len(rig.taken)
    rig.run(60)
    assert len(rig.wire.sent) - sent == len(rig.taken) - taken
