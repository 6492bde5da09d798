import asyncio
import math

import pytest
from asyncua import ua

from gateway.model.access import Access, Caller
from gateway.model.writes import ErrorCode, WriteError, WriteResult
from gateway.outputs.opcua.stack import limits
from tests.support.opcua import ManualSubscription, ask, node, open_server, users, write
from tests.support.tools import eventually

Type, Variant = ua.VariantType, ua.Variant


async def outcomes(site):
    return [entry.outcome for entry in reversed(await site.storage.audit.recent())]


async def test_any_numeric_variant_will_do(client, site):
    for number, kind in enumerate(map(Type, range(Type.SByte, Type.Double + 1))):
        assert await write(client, air1__alarm_high=Variant(number, kind)) == ["Good"]
        assert await node(client, "air1.alarm_high").read_value() == number
    assert await write(client, dosing__k_factor=Variant(2.2, Type.Float)) == ["Good"]
    assert site.writer.calls[-1].what == {"k_factor": 2.2}


async def test_choices_take_codes_and_flags_take_booleans_or_bits(client, site):
    assert set(await write(client, air1__conversion=2.0, air1__pressure_averaging=1, air1__pulse_volume=100)) == {
        "Good"
    }
    assert site.writer.calls[-1].what == {"conversion": "standard", "pressure_averaging": True, "pulse_volume": 100}
    assert await write(client, air1__pressure_averaging=False, dosing__tag="FT-7") == ["Good", "Good"]


async def test_a_refusal_is_audited_and_leaves_the_node_as_it_was(client, site):
    refusals = [
        ("alarm_high", 60_000, "BadOutOfRange", "out_of_range"),
        ("alarm_high", 1.5, "BadOutOfRange", "invalid_value"),
        ("alarm_high", Variant(math.nan, Type.Float), "BadOutOfRange", "invalid_value"),
        ("alarm_high", Variant(math.inf, Type.Float), "BadOutOfRange", "invalid_value"),
        ("alarm_high", Variant(3.4028235e38, Type.Float), "BadOutOfRange", "out_of_range"),
        ("alarm_high", "5", "BadTypeMismatch", "invalid_value"),
        ("alarm_high", True, "BadTypeMismatch", "invalid_value"),
        ("alarm_high", [5], "BadTypeMismatch", "invalid_value"),
        ("alarm_high", None, "BadTypeMismatch", "invalid_value"),
        ("conversion", 3, "BadOutOfRange", "out_of_range"),
        ("conversion", True, "BadTypeMismatch", "invalid_value"),
        ("conversion", "normal", "BadTypeMismatch", "invalid_value"),
        ("pressure_averaging", 2, "BadOutOfRange", "out_of_range"),
        ("flow_rate", 1, "BadNotWritable", "read_only"),
        ("colour", 1, "BadNodeIdUnknown", "unknown_point"),
    ]
    subscription = await ManualSubscription.create(client)
    await subscription.monitor("air1.alarm_high", "air1.conversion")
    for point, value, status, _ in refusals:
        assert await write(client, **{f"air1__{point}": value}) == [status], (point, value)
    assert await outcomes(site) == [outcome for *_, outcome in refusals]
    assert await subscription.values() == [500, 0]


async def test_each_error_has_its_status(client, site):
    statuses = {
        "rate_limited": "BadResourceUnavailable",
        "storage_failed": "BadResourceUnavailable",
        "busy": "BadInvalidState",
        "device_offline": "BadNoCommunication",
        "device_rejected": "BadDeviceFailure",
        "verify_failed": "BadDeviceFailure",
        "command_failed": "BadDeviceFailure",
        "outcome_unknown": "BadTimeout",
    }
    for code, status in statuses.items():
        site.writer.fail_with = WriteError(ErrorCode(code), code)
        assert await write(client, air1__alarm_high=1) == [status]
        with pytest.raises(getattr(ua.uaerrors, status)):
            await node(client, "air1").call_method("2:reset_totals")


async def test_one_meters_nodes_are_one_request(client, site):
    results = await write(client, air1__alarm_high=1, dosing__damping=2, air1__low_flow_cutoff=99, nobody__damping=1)
    assert results == ["BadOutOfRange", "Good", "BadOutOfRange", "BadNodeIdUnknown"]
    assert [call.what for call in site.writer.calls] == [{"alarm_high": 1, "low_flow_cutoff": 99}, {"damping": 2}]
    assert await node(client, "air1.alarm_high").read_value() == 500


async def test_a_request_applied_in_part_says_which_part(client, site):
    async def set_the_first(device, values, caller):
        return WriteResult({"alarm_high": 1, "low_flow_cutoff": 0.5}, WriteError(ErrorCode.VERIFY_FAILED, "not stored"))

    site.writer.set = set_the_first
    assert await write(client, air1__alarm_high=1, air1__low_flow_cutoff=2) == ["Good", "BadDeviceFailure"]


async def test_writes_that_are_not_one_whole_value_are_refused(client, site):
    def value(number, **rest):
        return ua.WriteValue(ua.NodeId("air1.alarm_high", 2), 13, Value=ua.DataValue(number, **rest))

    ranged = value(1)
    ranged.IndexRange = "0"
    for writes in [ranged], [value(1, StatusCode=ua.StatusCode("Bad"))], [value(1), value(2)]:
        results = (await ask(client, ua.WriteRequest(), NodesToWrite=writes)).Results
        assert {each.name for each in results} == {"BadWriteNotSupported"}
    assert await outcomes(site) == ["bad_request"] * 3


async def test_the_reason_goes_to_a_client_that_asks(client):
    request = ua.WriteRequest()
    protocol, setup = client.uaclient.protocol, client.uaclient.protocol._setup_request_header

    def asking(header, *rest):
        setup(header, *rest)
        header.ReturnDiagnostics = 0x3FF

    protocol._setup_request_header = asking
    writes = [ua.WriteValue(ua.NodeId("air1.conversion", 2), 13, Value=ua.DataValue(9))]
    (info,) = (await ask(client, request, NodesToWrite=writes)).DiagnosticInfos
    assert info.AdditionalInfo == "conversion takes one of the codes 0 (actual), 1 (normal), 2 (standard)"


async def test_nothing_else_can_be_altered(client):
    for target in node(client, "air1.flow_rate/EURange"), node(client, "air1/Manufacturer"), client.nodes.server_state:
        with pytest.raises(ua.uaerrors.BadNotWritable):
            await target.write_value(1)
    with pytest.raises(ua.uaerrors.BadNotWritable):
        await node(client, "air1.alarm_high").write_attribute(ua.AttributeIds.AccessLevel, ua.DataValue(255))
    with pytest.raises(ua.uaerrors.BadServiceUnsupported):
        await client.nodes.objects.add_folder(2, "mine")
    with pytest.raises(ua.uaerrors.BadServiceUnsupported):
        await client.delete_nodes([node(client, "air1")])


async def test_access_levels_are_shown_and_enforced(tmp_path):
    async with open_server(tmp_path, users=users(eng="configure"), anonymous="read") as server:
        async with server.client() as guest:
            assert await node(guest, "air1.alarm_high").get_user_access_level() == {ua.AccessLevel.CurrentRead}
            assert await write(guest, air1__conversion=99) == ["BadUserAccessDenied"]
        async with server.client("eng") as eng:
            assert ua.AccessLevel.CurrentWrite in await node(eng, "air1.alarm_high").get_user_access_level()
            assert ua.AccessLevel.CurrentWrite not in await node(eng, "air1.address").get_user_access_level()
            methods = [ua.NodeId("air1.reset_totals", 2), ua.NodeId("gas1.clear_total_alarm", 2)]
            executable = await eng.uaclient.read_attributes(methods, ua.AttributeIds.UserExecutable)
            assert [each.Value.Value for each in executable] == [False, True]
            with pytest.raises(ua.uaerrors.BadUserAccessDenied):
                await node(eng, "air1").call_method("2:reset_totals")
            await node(eng, "gas1").call_method("2:clear_total_alarm")
        assert await outcomes(server.site) == ["forbidden", "forbidden", "ok"]
        assert server.site.writer.calls[-1].caller == Caller("opcua", "eng", Access.CONFIGURE)


async def test_a_command_runs_only_on_its_own_meter(client, site):
    with pytest.raises(ua.uaerrors.BadMethodInvalid):
        await node(client, "dosing").call_method(ua.NodeId("air1.reset_totals", 2))
    assert site.writer.calls == []
    with pytest.raises(ua.uaerrors.BadNodeIdUnknown):
        await node(client, "air1").call_method(ua.NodeId("air1.explode", 2))


async def test_a_slow_write_stalls_no_subscription_and_shows_nothing_early(client, site):
    subscription = await ManualSubscription.create(client)
    await subscription.monitor("air1.alarm_high", "air1.flow_rate")
    await subscription.drain()
    site.writer.gate.clear()
    writing = asyncio.create_task(write(client, air1__alarm_high=7))
    await eventually(lambda: site.writer.calls)
    site.emit("air1", flow_rate=1.5)
    assert await subscription.values() == [1.5]
    assert await node(client, "air1.alarm_high").read_value() == 500 and not writing.done()
    site.writer.gate.set()
    assert await writing == ["Good"]
    assert await subscription.values() == [7]


async def test_a_flood_of_writes_is_refused_and_none_can_be_cancelled(client, site, monkeypatch):
    monkeypatch.setattr(limits, "RUNNING_REQUESTS", 2)
    site.writer.gate.clear()
    waiting = asyncio.gather(write(client, air1__alarm_high=1), write(client, air1__alarm_high=2))
    await eventually(lambda: len(site.writer.calls) == 2)
    with pytest.raises(ua.uaerrors.BadServerTooBusy):
        await write(client, air1__alarm_high=3)
    assert (await ask(client, ua.CancelRequest())).Parameters.CancelCount == 0
    site.writer.gate.set()
    assert await waiting == [["Good"], ["Good"]]
