"""New line settings: the gateway follows the meter, or refuses."""

import pytest

from gateway.simulator import faults
from gateway.simulator.meter import SimulatedMeter
from tests.support.plant import TRX, UX

MOVES = [
    {"address": 9},
    {"baud": 9600},
    {"parity": "odd"},
    {"stop_bits": 2},
    {"address": 9, "baud": 19200, "stop_bits": 2},
]


@pytest.mark.parametrize("move", MOVES, ids=str)
@pytest.mark.parametrize("fault", [faults.intact, faults.lost])
def test_it_is_followed_also_after_a_restart(rig, move, fault):
    air = rig.build(air=TRX).start().meters["air"]
    rig.wire.fault = faults.only(fault, when=faults.is_write)
    result = rig.set("air", **move, alarm_hysteresis=5)
    assert result.values == move | {"alarm_hysteresis": 5}
    assert all(f"`{key}: {value}`" in result.note for key, value in move.items())
    assert (len(air.writes), rig.device("air").info.address) == (len(move) + 1, air.address)
    rig.crash()
    assert rig.start().device("air").online
    assert not any(reading.quality for reading in rig.taken)


@pytest.mark.parametrize("arrives", [True, False])
def test_after_a_crash_in_mid_move_it_is_found_at_either_place(rig, arrives):
    rig.build(air=TRX).start()
    rig.wire.drops = lambda request: faults.is_write(request) and not arrives
    rig.begin("air", {"address": 9})
    rig.run_until(lambda: faults.is_write(rig.wire.sent[-1].frame))
    rig.crash()
    assert (rig.start().device("air").online, rig.device("air").info.address) == (True, 9 if arrives else 1)


def test_a_move_that_is_not_stored_leaves_it_where_it_was(rig):
    rig.build(air=TRX).start().meters["air"].quirks.forgets_writes = True
    assert (rig.set("air", address=9).outcome, rig.next_reading("air").quality) == ("verify_failed", {})


def test_an_updated_site_file_takes_over(rig, caplog):
    air = rig.build(bus={"baud": 9600}, gas=UX).start().meters["gas"]
    assert rig.set("gas", address=9, baud=4800).ok
    rig.stop()
    air.set(address=20)
    rig.devices["gas"]["address"] = 20
    rig.save()
    caplog.clear()
    assert rig.start().device("gas").online
    assert "`baud: 4800`" in caplog.text
    assert "`address" not in caplog.text


@pytest.mark.parametrize(
    "move", [{"address": 2}, {"address": 7}, {"baud": 9600}, {"parity": "even"}, {"stop_bits": 2}], ids=str
)
def test_a_taken_address_and_parting_from_the_neighbours_are_refused(rig, move):
    air = rig.build(air=TRX, other=TRX | {"address": 2}).start().meters["air"]
    rig.meters["other"].online = False
    rig.wire.meters.append(SimulatedMeter(air.profile, 7, air.line))  # not in the site file
    assert (rig.set("air", **move).outcome, air.writes) == ("out_of_range", [])


def test_behind_a_device_server_only_the_address_can_change(rig):
    rig.build(bus={"port": "socket://127.0.0.1:4001"}, air=TRX).start()
    assert (rig.set("air", baud=9600).outcome, rig.set("air", address=9).outcome) == ("out_of_range", "ok")


def test_two_meters_cannot_move_to_one_address_at_once(rig):
    rig.build(bus={"baud": 9600}, air=TRX, gas=UX).start()
    calls = [rig.begin(name, {"address": 9}) for name in rig.meters]
    assert sorted(rig.wait(call).outcome for call in calls) == ["ok", "out_of_range"]
    assert len({meter.address for meter in rig.meters.values()}) == 2


def test_a_move_that_fails_leaves_its_address_free(rig):
    rig.build(air=TRX, other=TRX | {"address": 2}).start().meters["air"].quirks.forgets_writes = True
    assert (rig.set("air", address=9).outcome, rig.set("other", address=9).outcome) == ("verify_failed", "ok")


def test_a_meter_that_is_found_at_its_new_address_later_gets_its_advice_then(rig, caplog):
    air = rig.build(air=TRX).start().meters["air"]

    def lose_power(request, reply):
        air.online = False
        return []

    rig.wire.fault = faults.only(lose_power, when=faults.is_write)
    assert rig.set("air", address=9).outcome == "outcome_unknown"
    air.online = True
    rig.run_until(lambda: rig.device("air").online)
    assert "`address: 9`" in caplog.text
