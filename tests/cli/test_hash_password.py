import json
import os
import signal
import subprocess
from contextlib import contextmanager

import pytest

from gateway.config.passwords import verify_password
from tests.support.cli import FLOWGW, flowgw


@contextmanager
def on_a_terminal():
    keyboard, terminal = os.openpty()
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*FLOWGW, "hash-password"], stdin=terminal, start_new_session=True, **pipes) as process:
        try:
            yield process, keyboard
        finally:
            process.kill()
            os.close(keyboard)
            os.close(terminal)


def await_prompt(process, prompt):
    assert process.stderr.read(len(prompt)) == prompt


def test_from_standard_input():
    assert verify_password(" pä$$ ", flowgw("hash-password", input=" pä$$ \r\nmore").stdout.strip())


def test_as_json():
    assert verify_password("pw", json.loads(flowgw("hash-password", "--json", input="pw").stdout)["password_hash"])


@pytest.mark.parametrize("password", ["", "x" * 1025], ids=["empty", "long"])
def test_refusals(password):
    done = flowgw("hash-password", input=password)
    assert (done.returncode, done.stdout) == (2, "")


@pytest.mark.parametrize("second", [b"secret\n", b"other\n"])
def test_a_terminal_is_asked_twice(second):
    with on_a_terminal() as (process, keyboard):
        await_prompt(process, b"Password: ")
        os.write(keyboard, b"secret\n")
        await_prompt(process, b"\nOnce more: ")
        os.write(keyboard, second)
        printed = process.stdout.read().decode().strip()
        assert verify_password("secret", printed) if second == b"secret\n" else process.wait() == 2


def test_ctrl_c_gives_no_traceback():
    with on_a_terminal() as (process, _):
        await_prompt(process, b"Password: ")
        process.send_signal(signal.SIGINT)
        assert process.wait() == 130
        assert process.stderr.read().strip() == b""
