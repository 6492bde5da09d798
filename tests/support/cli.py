"""The `flowgw` command, run as users run it."""

import subprocess
import sys

FLOWGW = [sys.executable, "-m", "gateway"]


def flowgw(*arguments, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "input": "", **options}
    return subprocess.run([*FLOWGW, *map(str, arguments)], encoding="utf-8", check=False, **options)
