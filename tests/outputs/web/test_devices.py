from tests.support.outputs import AIR


async def test_a_device_is_its_telemetry_plus_its_settings(web):
    reading = web.site.emit("air1", {"pressure": "bad_sensor_fault"}, timestamp=1_700_000_000_123)
    device = (await web.get("/api/devices/air1")).json
    assert device.items() >= reading.to_json().items()
    assert device["timestamp"] == "2023-11-14T22:13:20.123Z"
    assert (device["values"]["pressure"], device["quality"]) == (None, {"pressure": "bad_sensor_fault"})
    assert device["settings"]["values"]["low_flow_cutoff"] == 0.5
    assert 0 <= device["age"] < 3600  # it owes nothing to the timestamp


async def test_a_device_that_was_never_read_has_only_bad_values(web):
    web.site.add(AIR, name="空気2", settings=False)
    device = (await web.get("/api/devices/空気2")).json
    assert (device["timestamp"], device["online"], device["age"]) == (None, None, None)
    for part in (device, device["settings"]):
        assert set(part["values"].values()) == {None}
        assert part["quality"] == dict.fromkeys(part["values"], "bad_not_read")


async def test_the_list_follows_the_site(web):
    web.site.store.remove_device("gas1")
    assert [device["device"] for device in (await web.get("/api/devices")).json] == ["air1", "dosing"]
    assert (await web.get("/api/devices/gas1")).status == 404


async def test_meta_has_what_a_form_needs(web):
    meta = (await web.get("/api/devices/air1/meta")).json
    wanted = {"unit": "m3/h", "writable": True, "access": "configure", "minimum": 0, "maximum": 3, "step": 0.1}
    assert meta["points"]["low_flow_cutoff"].items() >= wanted.items()
    assert meta["points"]["pulse_volume"]["choices"] == [10, 100, 1000, 10000]
    assert meta["commands"]["reset_totals"]["access"] == "service"


async def test_head_leaves_the_connection_usable(web):
    assert (await web.request("HEAD", "/api/devices")).text == ""
    assert len((await web.get("/api/devices")).json) == 3
