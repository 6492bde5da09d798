import asyncio
import json
import urllib.request

import pytest

from gateway.model.access import Access, Caller
from gateway.model.writes import ErrorCode, WriteError
from tests.support.tools import eventually
from tests.support.web import basic, open_web

SET = "/api/devices/air1/set"


async def test_a_plain_script_may_write(tmp_path):
    def script(url):
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(url, b'{"id": "a", "values": {"low_flow_cutoff": 0.3}}') as response:  # sent as a form
            return json.load(response)

    async with open_web(tmp_path, anonymous="configure") as web:
        result = await asyncio.to_thread(script, web.url + SET)
    assert result == {"id": "a", "ok": True, "values": {"low_flow_cutoff": 0.3}}
    assert web.site.writer.calls[0].caller == Caller("http", None, Access.CONFIGURE)


async def test_the_status_fits_the_error_code(web):
    codes_by_status = {
        400: "bad_request",
        403: "forbidden",
        404: "unknown_point",
        409: "busy",
        422: "read_only invalid_value out_of_range",
        429: "rate_limited",
        502: "device_rejected verify_failed command_failed",
        503: "device_offline storage_failed",
        504: "outcome_unknown",
    }
    for code in ErrorCode:
        web.site.writer.fail_with = WriteError(code, "why")
        answer = await web.post(SET, {"id": code, "values": {"alarm_high": 1}}, headers=basic("conny"))
        assert code in codes_by_status[answer.status].split()
        assert answer.json == {"id": code, "ok": False, "error": {"code": code, "message": "why"}}


async def test_a_guest_is_refused_and_audited(web):
    assert (await web.post(SET, {"values": {"alarm_high": 1}})).status == 403
    [entry] = (await web.get("/api/audit")).json
    assert (entry["channel"], entry["user"], entry["outcome"]) == ("http", None, "forbidden")


@pytest.mark.parametrize("body", [b"", b"{", b'{"values": {"alarm_high": 1}}' + b" " * 500_000], ids=range(3))
async def test_a_malformed_or_oversized_body(web, body):
    answer = await web.request("POST", SET, data=body, headers=basic("sam"))
    assert (answer.status, answer.json["error"]["code"]) == (400, "bad_request")


async def test_a_client_that_hangs_up_does_not_stop_the_write(web):
    web.site.writer.gate.clear()
    request = asyncio.create_task(web.post(SET, {"values": {"alarm_high": 9}}, headers=basic("sam")))
    await eventually(lambda: web.site.writer.calls)
    request.cancel()
    await web.get("/healthz")
    web.site.writer.gate.set()
    assert await eventually(lambda: web.site.store.devices["air1"].settings.values["alarm_high"] == 9)
