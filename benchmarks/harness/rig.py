"""The real `flowgw run`, with a mosquitto, a subscriber and simulated lines."""

import json
import tempfile
import time
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from benchmarks.harness import bare, modpoll
from benchmarks.harness.clients import Subscriber
from benchmarks.harness.lines import Traffic, Window, simulate, twin_of
from benchmarks.harness.processes import PATIENCE, BenchmarkError, Worker, cpu_seconds, memory_mb, running
from gateway.config.site import load_site
from tests.support.broker import Broker
from tests.support.plant import TRX, Plant
from tests.support.tools import free_port

WARM_UP = 5.0


def bus(name, models, baud=57600, **device_keys):
    """One entry of `buses`, polled as fast as the line allows. Its devices are NAME_1, NAME_2 and so on."""
    devices = {
        f"{name}_{address}": {**model, "address": address, "poll_interval": 0, **device_keys}
        for address, model in enumerate(models, 1)
    }
    return {name: {"baud": baud, "devices": devices}}


def air_lines(lines, meters, **device_keys):
    """Of TRX meters, named line1, line2 and so on."""
    buses = {}
    for number in range(1, lines + 1):
        buses |= bus(f"line{number}", [TRX] * meters, **device_keys)
    return buses


@dataclass(frozen=True)
class Usage:
    """One master's, in a window."""

    readings: float  # a second, on all its lines
    cores: float
    memory_mb: float

    @property
    def ms_a_reading(self):
        return round(1000 * self.cores / self.readings, 2)


@dataclass(frozen=True)
class Sample:
    window: Window
    traffic: dict[str, Traffic]  # by line
    usage: dict[str, Usage]  # by master

    def rate(self, line):
        return self.traffic[line].rate(self.window)

    def share(self, line, yardstick):
        return round(self.rate(line) / self.rate(yardstick), 3)


class Rig:
    """`twins` names buses that get a copy, BUS-bare, for the bare loop, and with `rival` another, BUS-modpoll."""

    def __init__(self, buses, *, opcua=False, twins=(), rival=False, dead=()):
        self._sections = {"name": "bench", "buses": buses}
        self.opcua = f"127.0.0.1:{free_port()}" if opcua else None
        if opcua:
            self._sections["opcua"] = {"listen": self.opcua, "allow_unencrypted": True, "anonymous": "read"}
        self._twins = [(name, master) for name in twins for master in ("bare", "modpoll")[: 1 + rival]]
        self.dead = dead
        self.masters = {}  # those whose cost is measured: the process, and its lines

    def __enter__(self):
        with ExitStack() as parts:
            folder = Path(parts.enter_context(tempfile.TemporaryDirectory(prefix="flowgw-bench-")))
            self.broker = parts.enter_context(Broker(folder))
            self.plant = Plant(folder)
            self.plant.site = {**self._sections, "mqtt": {"url": self.broker.url, "access": "configure"}}
            self.plant.save()
            self.site = load_site(self.plant.path)
            self.subscriber = parts.enter_context(Subscriber(self.broker, self.plant.topic("#")))
            self.plant.observer = self.subscriber
            self._lines = parts.enter_context(Worker(simulate, self.plant.path, self._twins, self.dead))
            self._lines.receive()
            for name, master in self._twins:
                twin = twin_of(self.site.buses[name], master)
                if master == "bare":
                    steps = bare.plan(twin, self.dead)
                    parts.enter_context(Worker(bare.ask_and_wait, twin.port, twin.line.baud, steps)).receive()
                else:
                    process = parts.enter_context(running(modpoll.command(twin, self.broker.port)))
                    self.masters[master] = process, [twin.name]
            parts.callback(self.plant.kill)
            self._parts = parts.pop_all()
        return self

    def __exit__(self, failure, *_):
        log = self.plant.log
        self._parts.close()
        if not failure and "Traceback" in log:
            raise BenchmarkError(f"the gateway had an internal error:\n{log}")

    @property
    def devices(self):
        return {name: device for bus in self.site.buses.values() for name, device in bus.devices.items()}

    def launch(self):
        self.plant.start()
        self.masters["gateway"] = self.plant.process, list(self.site.buses)

    def start(self):
        """Returns the seconds until every live meter's flow has reached the subscriber."""
        launched = time.monotonic()
        self.launch()
        silent = self.devices.keys() - set(self.dead)
        readings = self.follow()
        while silent:
            arrived, reading = next(readings)
            if reading["values"]["flow_rate"] is not None:
                silent.discard(reading["device"])
        return round(arrived - launched, 1)

    def follow(self):
        """All telemetry, past and to come, with its time of arrival."""
        telemetry, deadline, index = self.subscriber.telemetry, time.monotonic() + PATIENCE, 0
        while time.monotonic() < deadline and self.plant.process.poll() is None:
            for arrived, payload in telemetry[index:]:
                index += 1
                yield arrived, json.loads(payload)
            time.sleep(0.05)
        raise BenchmarkError(f"the readings did not all arrive:\n{self.plant.log}")

    def traffic(self):
        time.sleep(0.3)  # for the readings that a window's end cuts
        return self._lines.ask()

    def latencies_ms(self, sample):
        """From the last byte of each reply in the window until the subscriber had its reading."""
        replies = {}
        for name, line in self.site.buses.items():
            names = {device.address: device.name for device in line.devices.values()}
            for frame in sample.traffic[name].frames:
                if frame.is_reading and frame.replied_at:
                    replies.setdefault(names[frame.address], []).append(frame.replied_at)
        wall_clock_lead, latencies = time.time() - time.monotonic(), []
        for arrived, payload in self.subscriber.telemetry[:]:
            reading = json.loads(payload)
            stamped = datetime.fromisoformat(reading["timestamp"]).timestamp() - wall_clock_lead
            if sample.window.holds(stamped):
                latencies.append(1000 * (arrived - min(replies[reading["device"]], key=lambda at: abs(at - stamped))))
        return latencies

    def cpu_seconds(self):
        return {name: cpu_seconds(process) for name, (process, _) in self.masters.items()}

    def sample(self, window, cpu_before, cpu_after):
        traffic, usage = self.traffic(), {}
        for name, (process, lines) in self.masters.items():
            if not (readings := sum(traffic[line].rate(window) for line in lines)):
                raise BenchmarkError(f"{name} took no reading on {', '.join(lines)}")
            usage[name] = Usage(readings, (cpu_after[name] - cpu_before[name]) / window.seconds, memory_mb(process))
        return Sample(window, traffic, usage)


@contextmanager
def started(rigs):
    """Several at once, warmed up."""
    with ExitStack() as stack:
        for rig in rigs:
            stack.enter_context(rig).start()
        time.sleep(WARM_UP)
        yield rigs


def watch(rigs, seconds):
    """A Sample of each, over the same seconds. This process sleeps meanwhile, and leaves its subscribers alone."""
    start, before = time.monotonic(), [rig.cpu_seconds() for rig in rigs]
    time.sleep(seconds)
    window, after = Window(start, time.monotonic()), [rig.cpu_seconds() for rig in rigs]
    return [rig.sample(window, *cpu) for rig, *cpu in zip(rigs, before, after, strict=True)]
