"""How near the gateway comes to the limit of a line, beside a bare loop and modpoll."""

from collections import Counter

from benchmarks.harness import modpoll
from benchmarks.harness.processes import BenchmarkError
from benchmarks.harness.rig import Rig, bus, started, watch
from benchmarks.harness.tables import Table, at_least, at_most
from benchmarks.models import SFC3000, TRX, UCF006, UX
from gateway.mapping.model import cycle_time
from gateway.simulator.violations import Breach

SHUFFLED = [UCF006, TRX, SFC3000, UCF006, SFC3000, TRX, UCF006, SFC3000]
LINES = {  # the bus, its dead meters, and the least share of the bare loop
    "8 TRX": (bus("line", [TRX] * 8), (), 0.97),
    "4 UX, 9600 baud": (bus("line", [UX] * 4, 9600), (), 0.95),
    "2 TRX, 3 SFC3000, 3 UCF006, shuffled": (bus("line", SHUFFLED), (), 0.95),
    "8 TRX, one dead": (bus("line", [TRX] * 8), ("line_1",), 0.95),
}


def tables(quick):
    seconds, obstacle = 8 if quick else 60, None
    try:
        modpoll.install()
    except BenchmarkError as error:
        obstacle = error
    rigs = [Rig(buses, twins=["line"], rival=not obstacle, dead=dead) for buses, dead, _ in LINES.values()]
    with started(rigs):
        runs = list(zip(LINES, rigs, watch(rigs, seconds), strict=True))
    yield Table(
        "Pace",
        f"All lines in the same {seconds} s, at 57600 baud unless stated, with MQTT on. The bare loop has a twin line, "
        "reads no settings and skips the dead meter. The limit is wire time, reply time and quiet time. "
        "The spread is between the meters read most and least often. A stall of the machine makes simulated "
        "replies late, and from about 45 ms on it costs the other masters timeouts that a real line would not."
        + (f" modpoll is left out, since it could not be installed: {obstacle}" if obstacle else ""),
        [_pace(*run) for run in runs],
    )
    if not obstacle:
        yield Table(
            f"Beside modpoll {modpoll.VERSION}",
            "On a third line in the same seconds. modpoll publishes raw registers at QoS 1 and stores nothing. "
            "Its pause and timeout are the least that the manuals allow.",
            [row for title, _, sample in runs for row in _comparison(title, sample)],
        )


def _pace(title, rig, sample):
    live = [device for name, device in rig.devices.items() if name not in rig.dead]
    limit = len(live) / cycle_time([device.profile for device in live], rig.site.buses["line"].line)
    counts = Counter(frame.address for frame in sample.traffic["line"].readings(sample.window))
    each = [counts[device.address] for device in live]
    return {
        "Line": title,
        "Readings/s": round(sample.rate("line"), 2),
        "Bare loop, share of the limit": round(sample.rate("line-bare") / limit, 3),
        "Bare loop, longest stall, ms": round(1000 * sample.traffic["line-bare"].longest_stall(sample.window)),
        "Share of the bare loop": at_least(sample.share("line", "line-bare"), LINES[title][2]),
        "Spread, readings": at_most(max(each) - min(each), 1),
        "Forbidden frames": at_most(sample.traffic["line"].violations.total(), 0),
    }


def _comparison(title, sample):
    for master, line in (("gateway", "line"), ("modpoll", "line-modpoll")):
        yield {
            "Line": title,
            "Master": master,
            "Share of the bare loop": sample.share(line, "line-bare"),
            "CPU for a reading, ms": sample.usage[master].ms_a_reading,
            "Memory, MB": sample.usage[master].memory_mb,
            "Quiet times broken": sample.traffic[line].violations[Breach.QUIET],
        }
