import asyncio

import pytest

from gateway.model.access import Access, Caller
from tests.support.sparkplug import topic
from tests.support.tools import eventually

RESET = {"name": "Commands/reset_totals", "boolean_value": True}
CUTOFF = {"name": "low_flow_cutoff", "double_value": 1.5}


@pytest.fixture
async def born(site, node, host):
    site.emit("air1")
    async with node(site):
        await host.event("DBIRTH")
        yield


async def test_the_metrics_of_a_dcmd_are_one_request(site, host, born):
    host.command("air1", CUTOFF, {"alias": host.alias("air1", "conversion"), "string_value": "normal"})
    answer, result = await host.result("air1")
    values = {"low_flow_cutoff": 1.5, "conversion": "normal"}
    assert result == {"metrics": list(values), "ok": True, "values": values}
    assert answer.values.items() >= values.items()
    assert [(call.what, call.caller) for call in site.writer.calls] == [
        (values, Caller("sparkplug", None, Access.SERVICE))
    ]


async def test_a_command_runs_and_its_metric_falls_back(site, host, born):
    host.command("air1", RESET)
    answer, result = await host.result("air1")
    assert result["ok"] and answer.values[RESET["name"]] is False
    assert [(call.kind, call.what) for call in site.writer.calls] == [("command", "reset_totals")]


async def test_a_refusal_repeats_the_true_value(site, node, host):
    site.emit("air1")
    async with node(site, access="read"):
        await host.event("DBIRTH")
        host.command("air1", CUTOFF)
        answer, result = await host.result("air1")
    assert (result["error"]["code"], answer.values["low_flow_cutoff"]) == ("forbidden", 0.5)


async def test_bad_commands_are_refused(site, host, observer, born):
    cases = [
        ([], "bad_request"),
        ([RESET, CUTOFF], "bad_request"),
        ([CUTOFF, CUTOFF], "bad_request"),
        ([CUTOFF | {"alias": host.alias("air1", "alarm_high")}], "bad_request"),
        ([CUTOFF | {"name": "x" * 20_000}], "bad_request"),
        ([{"alias": 999_999, "double_value": 1}], "unknown_point"),
        ([{"name": "Properties/Model", "string_value": "x"}], "unknown_point"),
        ([RESET | {"boolean_value": False}], "invalid_value"),
        ([CUTOFF | {"is_null": True}], "invalid_value"),
        ([CUTOFF | {"double_value": float("nan")}], "invalid_value"),
    ]
    for number, (metrics, code) in enumerate(cases, 1):
        host.command("air1", *metrics)
        assert (await host.result("air1", number))[1]["error"]["code"] == code
    observer.publish(topic("NCMD"), b"\xff\xff")
    for number, garbage in enumerate((b"\xff\xff", bytes.fromhex("12030a01ff")), len(cases) + 1):
        observer.publish(topic("DCMD", "air1"), garbage)
        assert (await host.result("air1", number))[1]["error"]["code"] == "bad_request"
    assert site.store.devices["air1"].settings.values["low_flow_cutoff"] == 0.5


async def test_a_retained_dcmd_never_runs(site, node, host, observer):
    host.command("air1", RESET, retain=True)
    observer.catch_up()
    site.emit("air1")
    async with node(site):
        await host.event("DBIRTH")
        host.command("nobody", CUTOFF)
        host.command("air1", CUTOFF)
        await host.result("air1")
    assert [(call.device, call.kind) for call in site.writer.calls] == [("nobody", "set"), ("air1", "set")]


async def test_a_dcmd_under_way_is_answered_before_the_node_dies(site, node, host):
    site.emit("air1")
    site.writer.gate.clear()
    async with node(site):
        await host.event("DBIRTH")
        host.command("air1", CUTOFF)
        await eventually(lambda: site.writer.calls)
        asyncio.get_running_loop().call_later(0.05, site.writer.gate.set)
    assert (await host.result("air1"))[1]["ok"]
