import os
import subprocess
from pathlib import Path

import pytest

from gateway import __version__
from gateway.cli.main import COMMANDS
from tests.support.cli import FLOWGW, flowgw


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


@pytest.mark.parametrize(
    ("command", "code"), [("hash-password <&-", 2), ("--version >&-", 0), ("check missing.yaml 2>&-", 2)]
)
def test_a_closed_stream_counts_as_empty(command, code):
    done = subprocess.run(["sh", "-c", f'"$@" {command}', "sh", *FLOWGW], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout) == (code, "") and "Traceback" not in done.stderr
