"""16 full lines in one process: alone, with OPC UA clients, and with one that stops reading."""

import time

from benchmarks.harness.clients import PUBLISHING_INTERVAL_MS, subscribe
from benchmarks.harness.processes import Worker
from benchmarks.harness.rig import WARM_UP, Rig, air_lines, watch
from benchmarks.harness.tables import Table, at_least, at_most, percentile
from gateway.model.points import Group


def tables(quick):
    lines, seconds = (4, 5) if quick else (16, 30)
    with Rig(air_lines(lines, 31), opcua=True, twins=["line1"]) as rig:
        start_up = rig.start()
        nodes = [
            f"{name}.{point.name}"
            for name, device in rig.devices.items()
            for point in device.profile.describe().values()
            if point.group is Group.MEASUREMENT
        ]
        rows = [{"OPC UA clients": "none", **_figures(rig, seconds), "All reporting after, s": at_most(start_up, 15)}]
        for title, count, reading in (("five", 5, True), ("one that stops reading", 1, False)):
            with Worker(subscribe, rig.opcua, nodes, count, reading) as clients:
                clients.receive()
                time.sleep(WARM_UP)
                before, began = clients.ask(), time.monotonic()
                figures = _figures(rig, seconds)
                notifications = round((clients.ask() - before) / (time.monotonic() - began))
            rows.append({"OPC UA clients": title, **figures, "Values/s to each client": notifications})
    yield Table(
        f"{lines} lines of 31 TRX",
        f"MQTT and OPC UA on, 57600 baud, {seconds} s for each row, one after another in the same process. Each client "
        f"monitors all {len(nodes):,} measurements, unencrypted, with a publishing interval of "
        f"{PUBLISHING_INTERVAL_MS} ms and queues of 100.",
        rows,
    )


def _figures(rig, seconds):
    (sample,) = watch([rig], seconds)
    usage, latencies, lines = sample.usage["gateway"], rig.latencies_ms(sample), rig.site.buses
    taken = sum(len(sample.traffic[line].readings(sample.window)) for line in lines)
    return {
        "Readings/s": round(usage.readings, 1),
        "Worst line, share of the bare loop": at_least(min(sample.share(line, "line1-bare") for line in lines), 0.93),
        "Cores": at_most(round(usage.cores, 3), 0.25),
        "Memory, MB": at_most(usage.memory_mb, 300),
        "Share published": round(len(latencies) / taken, 2),
        "Latency p99, ms": round(percentile(latencies, 99), 1),
        "Forbidden frames": at_most(sum(sample.traffic[line].violations.total() for line in lines), 0),
    }
