import os
from pathlib import Path

import pytest

from gateway import __version__
from gateway.cli.main import COMMANDS
from tests.support.cli import flowgw


def imported(*arguments):
    done = flowgw(*arguments, env={**os.environ, "PYTHONPROFILEIMPORTTIME": "1"})
    assert done.returncode == 0
    return {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}


def test_version():
    assert flowgw("--version").stdout == f"flowgw {__version__}\n"


def test_help_lists_every_command():
    listed = flowgw("--help").stdout
    assert all(f"\n  {name} " in listed for name in COMMANDS)


def test_help_and_check_load_nothing_heavy(tmp_path):
    (tmp_path / "site.yaml").write_text("buses: {}\nmqtt: {url: mqtt://h}\nopcua: {}\nhttp: {}")
    heavy = {"asyncua", "aiohttp", "paho", "rich", "cryptography", "google.protobuf"}
    assert imported("--help") & {*heavy, "pydantic", "typer"} == {"typer"}
    assert imported("check", tmp_path / "site.yaml") & {*heavy, "pydantic"} == {"pydantic"}


@pytest.mark.parametrize("arguments", [[], ["chek"], ["check"], ["schema", "other"]])
def test_bad_usage_exits_with_2(arguments):
    done = flowgw(*arguments)
    assert done.returncode == 2
    assert "Usage" in done.stdout + done.stderr


@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_closed_pipe_is_quiet(unbuffered):
    reader, writer = os.pipe()
    os.close(reader)
    done = flowgw("--version", stdout=writer, env={**os.environ, "PYTHONUNBUFFERED": unbuffered})
    os.close(writer)
    assert (done.returncode, done.stderr) == (1, "")


def test_a_full_disk_is_named():
    with Path("/dev/full").open("w") as full:
        done = flowgw("--version", stdout=full)
    assert (done.returncode, done.stderr) == (1, "flowgw: [Errno 28] No space left on device\n")
