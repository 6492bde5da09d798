"""Start-up time and memory, at one size of site and at ten times that."""

import time

from benchmarks.harness.processes import cpu_seconds, memory_mb
from benchmarks.harness.rig import WARM_UP, Rig, air_lines
from benchmarks.harness.tables import Table, at_most

LINES = (2, 20)


def tables(quick):
    meters = 5 if quick else 25
    small, large = (_figures(lines, meters) for lines in LINES)
    ratios = {column: at_most(round(large[column] / small[column], 1), LINES[1] // LINES[0]) for column in small}
    yield Table(
        "Growth with the number of meters",
        f"Lines of {meters} TRX, with MQTT and OPC UA, from an empty state directory.",
        [
            {"Meters": LINES[0] * meters, **small},
            {"Meters": LINES[1] * meters, **large},
            {"Meters": "ratio", **ratios},
        ],
    )


def _figures(lines, meters):
    with Rig(air_lines(lines, meters), opcua=True) as rig:
        start_up, cpu = rig.start(), cpu_seconds(rig.plant.process)
        time.sleep(WARM_UP)
        memory = memory_mb(rig.plant.process)
    return {"All reporting after, s": start_up, "CPU until then, s": round(cpu, 2), "Memory, MB": memory}
