import json

import pytest
import yaml

from tests.support.cli import flowgw
from tests.support.deploy import DEPLOY
from tests.support.plant import Plant

EXAMPLES = ["sites/gas.yaml", "sites/air.yaml", "sites/mixed.yaml", "demo/site.yaml"]


@pytest.mark.parametrize("name", EXAMPLES)
def test_it_checks_without_a_warning(name, tmp_path):
    (tmp_path / "site.yaml").write_text((DEPLOY / name).read_text())
    (tmp_path / "mqtt_password").write_text("secret")
    done = flowgw("check", "--json", tmp_path / "site.yaml")
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["warnings"] == []


@pytest.mark.parametrize("name", EXAMPLES)
def test_its_meters_give_good_readings(name, tmp_path):
    buses = yaml.safe_load((DEPLOY / name).read_text())["buses"]
    for bus in buses.values():
        del bus["port"]
    with Plant(tmp_path) as plant:
        plant.build(buses, mqtt={}).start()
        for device in plant.meters:
            assert plant.wait_for(lambda device=device: plant.readings(device))[0]["quality"] == {}
