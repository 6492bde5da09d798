import json
import os
import signal
import tempfile
from pathlib import Path

import pytest

from tests.support.cli import flowgw
from tests.support.plant import TRX, plant  # noqa: F401


@pytest.fixture
def environment():
    with tempfile.TemporaryDirectory() as folder:  # a socket's path has at most 107 bytes
        yield {**os.environ, "FLOWGW_HEALTH_SOCKET": f"{folder}/health.sock"}


@pytest.fixture
def site(plant):  # noqa: F811
    """It has no `http` section."""
    return plant.build({"line": {"devices": {"air": TRX}}})


def wait_until_well(site, environment):
    site.wait_for(lambda: flowgw("health", env=environment).stdout == "ready; 1 of 1 meters answer\n")


def test_a_lost_port_or_a_bad_reload_is_reported_but_is_no_reason_to_restart(site, environment):
    wait_until_well(site.start(env=environment), environment)
    assert flowgw("health", "--ready", env=environment).returncode == 0

    site.lines["line"].unplug()
    site.path.write_text("buses: [")
    site.process.send_signal(signal.SIGHUP)
    site.wait_for(lambda: "reload refused" in site.log and "does not exist" in site.log)

    done = flowgw("health", "--json", env=environment)
    report = json.loads(done.stdout)
    assert (done.returncode, report["ready"]) == (0, False)
    port, reload = report["problems"]
    assert port.startswith("line: cannot open")
    assert reload.startswith("reload refused")
    assert flowgw("health", "--ready", env=environment).returncode == 1


def test_a_hung_or_dead_gateway_fails_and_its_successor_takes_over(site, environment):
    wait_until_well(site.start(env=environment), environment)

    site.process.send_signal(signal.SIGSTOP)
    done = flowgw("health", "--timeout=1", env=environment)
    assert (done.returncode, "has not answered in 1 s" in done.stderr) == (1, True)

    site.kill()
    assert Path(environment["FLOWGW_HEALTH_SOCKET"]).is_socket()
    done = flowgw("health", env=environment)
    assert (done.returncode, "no gateway answers" in done.stderr) == (1, True)

    wait_until_well(site.start(env=environment), environment)
    assert site.stop() == 0


def test_an_unusable_path_is_named(site, tmp_path):
    site.start(env={**os.environ, "FLOWGW_HEALTH_SOCKET": str(tmp_path / "absent" / "health.sock")})
    site.wait_for(lambda: "change FLOWGW_HEALTH_SOCKET" in site.log)
    assert site.stop() == 0
