from prometheus_client.parser import text_string_to_metric_families

from gateway.model.store import OutputStatus
from tests.support.outputs import AIR


async def scrape(web):
    """A function from a name and labels to a value, or None."""
    families = list(text_string_to_metric_families((await web.get("/metrics")).text))
    assert all(family.documentation for family in families)
    samples = [sample for family in families for sample in family.samples]
    values = {(sample.name, frozenset(sample.labels.items())): sample.value for sample in samples}
    assert len(values) == len(samples)
    return lambda name, **labels: values.get((f"flowgw_{name}", frozenset(labels.items())))


async def test_readings_carry_their_units(web):
    web.site.emit("air1", flow_rate=-12.5, flow_alarm=True)
    web.site.emit("dosing", health="off_spec")
    value = await scrape(web)
    assert value("reading", device="air1", point="flow_rate", unit="m3/h") == -12.5
    assert value("reading", device="dosing", point="flow_rate", unit="mL/min") == 123.45
    assert value("reading", device="air1", point="flow_fault", unit="") == 0
    assert value("reading_state", device="dosing", point="health", state="off_spec") == 1
    assert value("meter_alarm", device="air1", point="flow_alarm", kind="process") == 1


async def test_a_bad_value_is_never_a_number(web):
    web.site.emit("air1", {"pressure": "bad_sensor_fault", "flow_rate": "uncertain_conversion"})
    web.site.emit("gas1")
    web.site.lose("gas1")
    value = await scrape(web)
    assert value("reading", device="air1", point="pressure", unit="kPa") is None
    assert value("reading", device="gas1", point="flow_rate", unit="m3/h") is None
    assert value("reading_quality", device="air1", point="pressure", quality="bad_sensor_fault") == 1
    assert value("reading_quality", device="air1", point="flow_rate", quality="uncertain_conversion") == 1
    assert [value("meter_up", device=name) for name in ("air1", "gas1", "dosing")] == [1, 0, 0]


async def test_counters_and_alarms(web):
    store = web.site.store
    store.buses["line1"].counters.timeouts = 3
    store.devices["air1"].counters.requests = 41
    store.devices["air1"].writes["out_of_range"] = 2
    store.outputs["mqtt"] = OutputStatus(backlog=17)
    store.raise_alarm('disk "a"\\\n', "full")
    web.site.storage.log.cursor("mqtt")
    value = await scrape(web)
    assert value("bus_timeouts_total", bus="line1") == 3
    assert value("meter_requests_total", device="air1") == 41
    assert value("meter_writes_total", device="air1", outcome="out_of_range") == 2
    assert value("output_backlog_readings", output="mqtt") == 17
    assert value("readings_dropped_total", output="mqtt") == 0
    assert (value("ready"), value("alarms"), value("alarm", alarm='disk "a"\\\n')) == (0, 1, 1)


async def test_a_large_site_is_whole(web):
    names = [f"空気{number}" for number in range(496)]
    for name in names:
        web.site.add(AIR, name=name)
        web.site.emit(name)
    value = await scrape(web)
    assert {value("reading", device=name, point="pressure", unit="kPa") for name in names} == {501.3}
