"""The real gateway in a process of its own, with simulated meters."""

import pytest

from tests.support.plant import SFC3000, TRX, UCF006, UX, Plant
from tests.support.sparkplug import GROUP, Host


@pytest.fixture
def plant(tmp_path):
    with Plant(tmp_path) as empty:
        yield empty


def test_no_reading_is_lost_to_an_outage_with_a_crash_in_it(plant):
    buses = {"line1": {"devices": {"air": TRX | {"poll_interval": "50ms"}}}}
    plant.build(buses, mqtt={}, sparkplug={"group": GROUP, "primary_host": "scada"})
    meter, line, host = plant.meters["air"], plant.lines["line1"], Host(plant.observer)

    def let_it_read(flow):
        meter.set(flow_rate=flow)
        enough = len(line.exchanges) + 10
        plant.wait_for(lambda: len(line.exchanges) > enough)

    meter.set(flow_rate=1)
    plant.start().reading("air")
    plant.broker.stop()
    let_it_read(2)
    let_it_read(3)
    plant.kill()
    plant.start()
    let_it_read(4)
    let_it_read(5)
    plant.broker.start()
    plant.reading("air", lambda reading: reading["values"]["flow_rate"] == 5)
    host.state("scada", True, 1)

    def history():
        return [event.values.get("flow_rate") for event in host.events("DDATA") if event.historical]

    plant.wait_for(lambda: 5 in history())
    assert [flow for flow in history() if flow] == [1, 2, 3, 4, 5]
    readings = {reading["seq"]: reading for reading in plant.readings("air")}
    assert list(readings) == list(range(1, len(readings) + 1))
    assert list(dict.fromkeys(reading["values"]["flow_rate"] for reading in readings.values())) == [1, 2, 3, 4, 5]

    plant.kill()
    plant.observer.catch_up()
    assert plant.broker.retained()[plant.topic("status")] == b"offline"
    assert host.events()[-1].values == {"bdSeq": host.events("NBIRTH")[0].values["bdSeq"]}


def test_every_model_with_every_option(plant):
    devices = {"air": TRX, "gas": UX, "small": UCF006, "dosing": SFC3000}
    options = {"access": "service", "point_topics": True, "on_change": True, "home_assistant": True}
    buses = {name: {"devices": {name: device}} for name, device in devices.items()}
    plant.build(buses, mqtt=options, sparkplug={"group": GROUP, "access": "service"}).start()
    host = Host(plant.observer)
    plant.wait_for(lambda: {event.device for event in host.events("DBIRTH")} == devices.keys())
    plant.wait_for(lambda: all(plant.observer.payloads(plant.topic(name, "points", "health")) for name in devices))

    pressure = plant.topic("air", "points", "atmospheric_pressure")
    host.command("air", {"name": "atmospheric_pressure", "datatype": 9, "float_value": 98.9})
    plant.wait_for(lambda: plant.observer.payloads(pressure)[-1:] == [b"98.9"])
    plant.observer.publish(f"{pressure}/set", b"99.5")
    plant.wait_for(lambda: any(event.values.get("atmospheric_pressure") == 99.5 for event in host.events("DDATA")))

    del plant.site["buses"]["dosing"]
    plant.reload()
    plant.wait_for(lambda: not [topic for topic in plant.broker.retained() if "dosing" in topic])
    assert plant.stop() == 0
    statuses = [payload for topic, payload in plant.broker.retained().items() if topic.endswith("/status")]
    assert statuses == [b"offline"] * 4
