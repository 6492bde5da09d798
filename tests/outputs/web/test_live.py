from dataclasses import replace

from tests.support.outputs import AIR


async def poll(web, cursor=""):
    answer = (await web.get("/api/live", params={"since": cursor})).json
    return answer, {row["device"]: row for row in answer["meters"]}


async def test_only_changes_follow_the_first_answer(web):
    first, rows = await poll(web)
    assert (first["complete"], list(rows)) == (True, ["air1", "gas1", "dosing"])
    web.site.emit("gas1")
    second, rows = await poll(web, first["cursor"])
    assert (second["complete"], list(rows)) == (False, ["gas1"])
    assert (await poll(web, second["cursor"]))[1] == {}


async def test_a_reload_a_restart_or_a_foreign_cursor_starts_afresh(web):
    before, _ = await poll(web)
    web.site.store.remove_device("gas1")
    after, rows = await poll(web, before["cursor"])
    assert (after["complete"], list(rows)) == (True, ["air1", "dosing"])
    assert (await poll(web, after["cursor"] + "x"))[0]["complete"]
    await web.stop()
    await web.start()
    assert (await poll(web, after["cursor"]))[0]["complete"]


async def test_losing_a_meter_does_not_make_its_data_younger(web):
    web.site.lose("gas1")
    web.site.emit("air1")
    heard = (await poll(web))[1]["air1"]["heard_at"]
    web.site.lose("air1")
    _, rows = await poll(web)
    assert (rows["air1"]["heard_at"], rows["gas1"]["heard_at"]) == (heard, None)


async def test_a_slow_meter_is_not_stale_between_its_polls(web):
    web.site.add(AIR, name="slow", poll_interval=60)
    web.site.store.devices["gas1"].cycle_time = 4.0
    _, rows = await poll(web)
    assert [rows[name]["stale_after"] for name in ("air1", "gas1", "slow")] == [5, 12, 180]


async def test_a_model_with_names_of_its_own_has_a_headline(web):
    web.site.add(AIR, name="own", points={"level": replace(AIR.points["pressure"], name="level")})
    assert [entry["point"] for entry in (await poll(web))[1]["own"]["headline"]] == ["level"]
