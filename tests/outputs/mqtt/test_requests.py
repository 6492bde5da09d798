import asyncio
import json

import pytest

from gateway.config.mqtt import MqttConfig
from gateway.model.access import Access, Caller
from gateway.outputs import mqtt
from gateway.outputs.broker.requests import MAX_RUNNING
from gateway.outputs.mqtt import requests
from tests.support.broker_outputs import PREFIX, serving, serving_mqtt
from tests.support.tools import eventually

STATUS, SET, COMMAND = f"{PREFIX}/status", f"{PREFIX}/air1/set", f"{PREFIX}/air1/command"
RESULT = f"{PREFIX}/air1/result"


@pytest.fixture
async def status(site, broker, observer):
    async with serving_mqtt(site, broker.url, point_topics=True) as status:
        await observer.until_latest(STATUS, b"online")
        yield status


async def test_a_result_follows_the_settings_that_it_changed(site, observer, status):
    observer.publish(SET, {"id": "a", "values": {"low_flow_cutoff": 1.2}})
    assert await observer.next_json(RESULT) == {"id": "a", "ok": True, "values": {"low_flow_cutoff": 1.2}}
    leaves = [
        message.topic.rpartition("/")[2]
        for message in observer.messages
        if b"1.2}" in message.payload or b"1.2," in message.payload
    ]
    assert leaves == ["set", "settings", "result"]
    assert site.writer.calls[0].caller == Caller("mqtt", None, Access.SERVICE)


async def test_nothing_is_written_by_default(site, broker, observer):
    async with serving(mqtt.serve, MqttConfig(url=broker.url), site):
        await observer.until_latest(STATUS, b"online")
        observer.publish(COMMAND, {"command": "reset_totals"})
        assert (await observer.next_json(RESULT))["error"]["code"] == "forbidden"


async def test_requests_keep_their_order(site, observer, status):
    for number in range(50):
        observer.publish(SET, {"values": {"alarm_high": number}})
        observer.publish(COMMAND, {"command": "reset_totals"})
    await eventually(lambda: len(observer.payloads(RESULT)) == 100)
    assert [call.what for call in site.writer.calls] == [
        what for number in range(50) for what in ({"alarm_high": number}, "reset_totals")
    ]


async def test_neither_retained_requests_nor_those_sent_while_away_run(site, broker, observer, caplog):
    async with serving_mqtt(site, broker.url):
        await observer.until_latest(STATUS, b"online")
    observer.publish(COMMAND, {"command": "factory_reset"}, retain=True)
    observer.publish(f"{PREFIX}/air1/points/alarm_high/set", b"1", retain=True)
    observer.publish(SET, {"values": {"alarm_high": 2}})
    observer.catch_up()
    async with serving_mqtt(site, broker.url, point_topics=True):
        await observer.until_latest(STATUS, b"online")
        observer.publish(COMMAND, {"command": "reset_totals"})
        await observer.next_json(RESULT)
    assert [call.what for call in site.writer.calls] == ["reset_totals"]
    assert f"ignored a retained request on '{COMMAND}'" in caplog.text


@pytest.mark.parametrize(
    ("leaf", "payload", "code"),
    [
        ("nobody/set", b'{"values": {"alarm_high": 1}}', "unknown_point"),
        ("nobody/points/alarm_high/set", b"1", "unknown_point"),
        ("air1/points/nothing/set", b"1", "unknown_point"),
        ("air1/points/flow_rate/set", b"1", "read_only"),
        ("air1/points/alarm_high/set", b"high", "invalid_value"),
        ("air1/points/alarm_high/set", b"\xff", "bad_request"),
        ("dosing/points/tag/set", b"x" * 20_000, "bad_request"),
        ("air1/set", b"", "bad_request"),
        ("air1/set", b'{"values": {"alarm_high": 1}}' + b" " * 1_000_000, "bad_request"),
    ],
    ids=lambda value: repr(value)[:30],
)
async def test_a_bad_request_is_answered(observer, status, leaf, payload, code):
    observer.publish(f"{PREFIX}/{leaf}", payload)
    assert (await observer.next_json(f"{PREFIX}/{leaf.partition('/')[0]}/result"))["error"]["code"] == code


async def test_a_topic_too_long_to_answer_does_no_harm(observer, status):
    observer.publish(f"{PREFIX}/{'x' * (65_535 - len(PREFIX) - 5)}/set", b"{}")
    observer.publish(COMMAND, b'{"id": "\\ud800\\u00e9", "command": "reset_totals"}')
    assert (await observer.next_json(RESULT))["id"] == "\ud800é"


async def test_a_point_takes_a_bare_value(site, observer, status):
    texts = {"alarm_high": b"", "low_flow_cutoff": b"1.5\n", "pressure_averaging": b"ON", "conversion": b"Normal"}
    for point, text in texts.items():
        observer.publish(f"{PREFIX}/air1/points/{point}/set", text)
    await observer.until_latest(f"{PREFIX}/air1/points/conversion", b"normal")
    assert [call.what for call in site.writer.calls] == [
        {"low_flow_cutoff": 1.5},
        {"pressure_averaging": True},
        {"conversion": "normal"},
    ]


async def test_a_flood_gets_busy_and_every_request_an_answer(site, observer, status):
    site.writer.gate.clear()
    for number in range(MAX_RUNNING + 100):
        observer.publish(SET, {"id": str(number), "values": {"alarm_high": 1}})
    await eventually(lambda: len(observer.payloads(RESULT)) == 100)
    refused = [(result["id"], result["error"]["code"]) for result in observer.json(RESULT)]
    assert refused == [(str(MAX_RUNNING + number), "busy") for number in range(100)]
    site.writer.gate.set()
    await eventually(lambda: len(observer.payloads(RESULT)) == MAX_RUNNING + 100)


async def test_a_request_is_not_run_while_results_pile_up(site, broker, observer, status, monkeypatch, caplog):
    monkeypatch.setattr(requests, "MAX_WAITING_BYTES", 1000)
    for number in range(200):
        observer.publish(SET, {"id": f"{number:01000}", "values": {"alarm_high": number}}, qos=0)
    observer.catch_up()
    await eventually(lambda: "dropped without running" in caplog.text)
    await eventually(lambda: len(observer.payloads(RESULT)) == len(site.writer.calls))
    assert len(site.writer.calls) < 200


@pytest.mark.parametrize("sent_in_vain", [False, True])
async def test_a_result_waits_for_the_broker(site, broker, observer, status, sent_in_vain):
    broker.stop()  # so that it has the observer's session on disk
    await eventually(lambda: not status.connected)
    broker.start()
    await eventually(lambda: status.connected)
    observer.catch_up()
    site.writer.gate.clear()
    observer.publish(SET, {"id": "a", "values": {"alarm_high": 7}})
    observer.catch_up()
    await eventually(lambda: site.writer.calls)
    if sent_in_vain:
        broker.freeze()
    else:
        broker.kill()
        await eventually(lambda: not status.connected)
    site.writer.gate.set()
    await eventually(lambda: site.store.devices["air1"].settings.values["alarm_high"] == 7)
    broker.kill()
    broker.start()
    assert await observer.next_json(RESULT) == {"id": "a", "ok": True, "values": {"alarm_high": 7}}
    assert len(site.writer.calls) == 1


@pytest.mark.parametrize("meter_finishes", [True, False])
async def test_a_request_under_way_at_shutdown_is_answered(site, broker, observer, meter_finishes):
    site.writer.gate.clear()
    async with serving_mqtt(site, broker.url):
        await observer.until_latest(STATUS, b"online")
        observer.publish(SET, {"id": "a", "values": {"alarm_high": 7}})
        await eventually(lambda: site.writer.calls)
        if meter_finishes:
            asyncio.get_running_loop().call_later(0.05, site.writer.gate.set)
    result = await observer.next_json(RESULT)
    assert (result["id"], result.get("error", {}).get("code")) == ("a", None if meter_finishes else "outcome_unknown")
    settings = json.loads(broker.retained()[f"{PREFIX}/air1/settings"])
    assert (settings["values"]["alarm_high"] == 7) is meter_finishes
    site.writer.gate.set()


async def test_a_request_that_comes_during_shutdown_is_refused(site, broker, observer):
    site.writer.gate.clear()
    async with serving_mqtt(site, broker.url):
        await observer.until_latest(STATUS, b"online")
        observer.publish(SET, {"id": "early", "values": {"alarm_high": 7}})
        await eventually(lambda: site.writer.calls)
        asyncio.get_running_loop().call_later(
            0.05, observer.publish, COMMAND, {"id": "late", "command": "reset_totals"}
        )
    assert (await observer.next_json(RESULT, lambda result: result["id"] == "late"))["error"]["code"] == "busy"
    site.writer.gate.set()


async def test_a_fault_in_the_write_service_is_answered_and_spares_the_connection(site, observer, status, caplog):
    site.writer.fail_with = RuntimeError("a bug")
    observer.publish(COMMAND, {"id": "a", "command": "reset_totals"})
    assert (await observer.next_json(RESULT))["error"]["code"] == "outcome_unknown"
    assert "a bug" in caplog.text
    assert status.connected
