"""What 8 meters cost, how soon a reading reaches a subscriber, and how soon the command line answers."""

import statistics
import time

from benchmarks.harness.processes import PATIENCE, BenchmarkError
from benchmarks.harness.rig import Rig, air_lines, started, watch
from benchmarks.harness.tables import Table, at_most, percentile
from tests.support.cli import flowgw

OUTPUTS = {"MQTT": (False, 45), "MQTT and OPC UA": (True, 90)}  # OPC UA, and the most MB


def tables(quick):
    seconds, runs = (5, 1) if quick else (60, 5)
    with started([Rig(air_lines(1, 8), opcua=opcua) for opcua, _ in OUTPUTS.values()]) as rigs:
        rows = [_figures(*run) for run in zip(OUTPUTS, rigs, watch(rigs, seconds), strict=True)]
        commands = {"`flowgw check`": ("check", rigs[-1].plant.path), "`flowgw --help`": ("--help",)}
        times = {title: [_timed(*arguments) for _ in range(runs)] for title, arguments in commands.items()}
    yield Table(
        "A small site",
        f"8 TRX at 57600 baud, for {seconds} s after a warm-up. CPU is that of all threads, and includes storing each "
        "reading. Latency runs from a reply's last byte, through the broker, to a subscriber.",
        rows,
    )
    yield Table(
        "The command line",
        f"From launch to exit, on that site's file. Runs: {runs}.",
        [
            {"Command": title, "Median, s": at_most(round(statistics.median(each), 2), 0.5)}
            for title, each in times.items()
        ],
    )


def _figures(title, rig, sample):
    usage, latencies = sample.usage["gateway"], rig.latencies_ms(sample)
    return {
        "Outputs": title,
        "Readings": len(latencies),
        "Memory, MB": at_most(usage.memory_mb, OUTPUTS[title][1]),
        "CPU for a reading, ms": at_most(usage.ms_a_reading, 0.7),
        "Latency p50, ms": round(percentile(latencies, 50), 2),
        "Latency p99, ms": at_most(round(percentile(latencies, 99), 2), 5),
    }


def _timed(*arguments):
    began = time.monotonic()
    if (result := flowgw(*arguments, timeout=PATIENCE)).returncode:
        raise BenchmarkError(result.stderr)
    return time.monotonic() - began
