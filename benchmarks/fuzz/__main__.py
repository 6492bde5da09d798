"""python -m benchmarks.fuzz [TARGET...] [--seconds N] [--seed N]

Goes on past a finding, and prints each with the smallest input found for it. Exits with 1 if there is any.
"""

import argparse
import pickle
import re
import subprocess
import sys
import tempfile
from contextlib import chdir
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from benchmarks.fuzz.findings import shrink

TARGETS = ("replies", "expressions", "writes", "mappings", "sites")
"""Modules of this package. Each has `check(data)`, `seeds()`, `MAX_LENGTH`, `CPU_SECONDS` and `WORDS`."""

ROOT = Path(__file__).resolve().parents[2]


def fuzz(name, seconds, seed):
    """Returns whether it found anything."""
    with tempfile.TemporaryDirectory(prefix="flowgw-fuzz-") as folder, chdir(folder):
        command = [sys.executable, "-m", "benchmarks.fuzz.engine", name, str(seconds), str(seed)]
        environment = {"PYTHONPATH": str(ROOT), "PYTHONHASHSEED": "0"}  # nothing else for a ${VAR} to read
        engine = subprocess.run(command, env=environment, capture_output=True, text=True, errors="replace")
        saved = Path("findings")
        findings = pickle.loads(saved.read_bytes()) if saved.exists() else {}
        progress = re.findall(r"^#(\d+)\s.*cov: (\d+)", engine.stderr, re.MULTILINE)
        executions, edges = map(int, progress[-1]) if progress else (0, 0)
        print(f"{name}: {executions:,} executions, {edges:,} edges, findings: {len(findings)}", flush=True)
        for data in findings.values():
            finding, data = shrink(import_module(f"benchmarks.fuzz.{name}"), data)
            print(f"  {finding or 'It did not happen a second time'}\n    {data!r}", flush=True)
        if engine.returncode:
            print("  The fuzzer itself was stopped:", *engine.stderr.splitlines()[-20:], sep="\n    ")
            for fatal in Path().glob("fatal-*"):
                print(f"    {fatal.read_bytes()!r}")
    return bool(findings or engine.returncode)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fuzz", description="Fuzz the gateway's parsers.")
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=f"{', '.join(TARGETS)}; default: all")
    parser.add_argument("--seconds", type=int, default=60, help="for each target; default: 60")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.targets if name not in TARGETS]:
        parser.error(f"there is no target {unknown[0]}; expected {', '.join(TARGETS)}")
    if arguments.seconds < 1 or arguments.seed < 1:
        parser.error("--seconds and --seed start at 1")
    if not find_spec("atheris"):
        parser.error("atheris is not installed; use `make fuzz`, or install the extra named fuzz")
    found = [fuzz(name, arguments.seconds, arguments.seed) for name in arguments.targets or TARGETS]
    sys.exit(any(found))


if __name__ == "__main__":
    main()
