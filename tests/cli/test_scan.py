import json
import signal
import subprocess

import pytest

from gateway.simulator.line import SimulatedLine
from tests.support.cli import FLOWGW, flowgw
from tests.support.commissioning import meter_of
from tests.support.plant import UCF006


def test_ctrl_c_prints_a_file_that_works_from_any_folder(tmp_path):
    site = tmp_path / "elsewhere" / "site.yaml"
    site.parent.mkdir()
    with SimulatedLine(tmp_path / "tty: #1", [meter_of(UCF006, address=1)]):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        with subprocess.Popen([*FLOWGW, "scan", "./tty: #1"], cwd=tmp_path, **pipes) as scan:
            assert any("found tokyo-keiso-ucf006 at address 1" in line for line in scan.stderr)
            scan.send_signal(signal.SIGINT)
            site.write_text(scan.stdout.read())
            assert "broke off" in scan.stderr.read()
        assert scan.returncode == 0
        assert flowgw("read", site, "ucf006-1").returncode == 0


def test_an_empty_line_fails_and_says_what_was_not_tried(tmp_path):
    with SimulatedLine(tmp_path / "tty", [meter_of(UCF006)]) as line:
        scan = flowgw("scan", line.port, "--baud", 4800, "--addresses", 1, "--json")
    assert scan.returncode == 1 and json.loads(scan.stdout)["found"] == []
    assert "--addresses 1-247" in scan.stderr and "check the power" in scan.stderr
    assert "try without --baud" in scan.stderr


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [([], 1, "does not exist"), (["--addresses", "0-5"], 2, "1-247"), (["--extra-timeout", "soon"], 2, "duration")],
)
def test_refusals(tmp_path, arguments, code, words):
    scan = flowgw("scan", tmp_path / "tty", *arguments)
    assert (scan.returncode, scan.stdout) == (code, "") and words in scan.stderr


def test_without_a_port_it_lists_them():
    assert all(each["device"].startswith("/dev/") for each in json.loads(flowgw("scan", "--json").stdout))
