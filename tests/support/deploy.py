"""The files under deploy/, and the programs that read them."""

import subprocess
from pathlib import Path

from tests.support.tools import require

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"


def run_tool(program, *arguments, **options):
    """Returns all that it printed. Fails the test unless it exits with 0."""
    command = [require(str(program)), *map(str, arguments)]
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options)
    assert done.returncode == 0, done.stdout
    return done.stdout


def image_setting(instruction):
    """The rest of the Dockerfile's last line with this instruction."""
    lines = (ROOT / "Dockerfile").read_text().splitlines()
    return [line.partition(" ")[2] for line in lines if line.startswith(f"{instruction} ")][-1]
