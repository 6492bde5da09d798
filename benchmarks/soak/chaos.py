"""The faults, and when they strike."""

import asyncio
import resource
import signal
import time
from collections import Counter
from contextlib import contextmanager
from random import Random

from benchmarks.soak.site import KINDS, WRAPPING
from gateway.simulator import faults

REPLY_FAULT_RATE = 0.02
WRITE_FAULT_RATE = 0.3
LATEST_REPLY = 0.9
"""Seconds, within the default `late_reply` of 1 s."""
EVENT_GAP = 1.5
"""The mean. An event keeps a meter for 45 s at most, so some meter is always free."""
DISK_RECOVERY = 15.0


class LineFaults:
    """One line's. Runs on that line's thread."""

    def __init__(self, seed):
        self._random = Random(seed)
        self.counts = Counter()

    def __call__(self, request, reply):
        random, is_write = self._random, faults.is_write(request)
        if random.random() >= (WRITE_FAULT_RATE if is_write else REPLY_FAULT_RATE):
            return faults.intact(request, reply)
        choices = {
            "split reply": faults.split(random.randint(4, 16)),
            "stray bytes": faults.stray(random.randbytes(random.randint(0, 4)), random.randbytes(random.randint(1, 3))),
            "truncated reply": faults.truncated(random.randrange(1, len(reply))),
            "bad CRC": faults.bad_crc,
            "wrong address": faults.wrong_address,
            "wrong length": faults.wrong_length,
            "late reply": faults.late(random.uniform(0.05, LATEST_REPLY)),
            "lost reply": faults.lost,
        }
        if is_write:
            choices["lost reply to a write"] = choices.pop("lost reply")
        else:  # a meter that acts on a write does not then refuse it
            choices["exception"] = faults.exception(4)
        name = random.choice([*choices, *["lost reply to a write"] * 4 * is_write])
        self.counts[name] += 1
        return choices[name](request, reply)


class Chaos:
    """Deals events from a shuffled deck, so that every kind comes round. Each has a random source of its own."""

    def __init__(self, plant, gateway, mqtt, judge, diary):
        self._plant, self._gateway, self._mqtt, self._judge, self._diary = plant, gateway, mqtt, judge, diary
        self.counts = Counter()
        self.outcomes = Counter()
        self._engaged = set()  # meters, lines and parts that an event is using
        self._commands_sent = Counter()

    async def run(self, seed, seconds, kill_share):
        """Kills happen only in the first `kill_share` of the time. Returns when every fault has passed."""
        random, began = Random(seed), time.monotonic()
        line_faults = {line: LineFaults(f"{seed} {name}") for name, line in self._plant.lines.items()}
        for line, fault in line_faults.items():
            line.fault = fault
        deck = []
        async with asyncio.TaskGroup() as events:
            while (elapsed := time.monotonic() - began) < seconds:
                if not deck:
                    deck = self._deck()
                    random.shuffle(deck)
                event, own_random = deck.pop(), Random(random.random())
                if event != self._kill or elapsed < kill_share * seconds:
                    events.create_task(event(own_random))
                await asyncio.sleep(random.uniform(0, 2 * EVENT_GAP))
        for line, fault in line_faults.items():
            line.fault = faults.intact
            self.counts += fault.counts
        for name, meter in self._plant.meters.items():
            for command, runs in Counter(meter.commands).items():
                if runs > self._commands_sent[name, command]:
                    self._judge.find("command ran twice", f"{name} {command}")

    def _deck(self):
        of_the_site = [self._kill, self._reload, self._broker_outage, self._full_disk, self._unplug, self._noise]
        of_a_meter = [self._dead_meter, self._power_cut, self._panel_reset, self._panel_rescale, self._meter_fault]
        return of_the_site + 2 * of_a_meter + 4 * [self._write, self._command]

    @contextmanager
    def _engage(self, event, *parts):
        self.counts[event] += 1
        self._diary(f"{event}: {', '.join(parts)}")
        self._engaged.update(parts)
        try:
            yield
        finally:
            self._engaged.difference_update(parts)

    async def _until_free(self, *parts):
        while not (self._engaged.isdisjoint(parts) and self._gateway.is_up):
            await asyncio.sleep(0.1)

    def _pick(self, random, suits=lambda name: True):
        names = [name for name in KINDS if name not in self._engaged and suits(name)]
        name = random.choice(names) if names else None
        return name, self._plant.meters.get(name), KINDS.get(name)

    def _may_step(self, name):
        """The meters' own rule cannot tell a reset near the top of a counter from a wrap."""
        kind = KINDS[name]
        if name in WRAPPING or not kind.count:
            return False
        return kind.stepping_totals[0] < self._plant.meters[name].value("total_forward") < kind.stepping_totals[1]

    async def _kill(self, random):
        """Never on a full disk, where readings are in memory only."""
        await self._until_free("process", "disk")
        with self._engage("kill -9", "process", "disk"):
            await self._gateway.end(signal.SIGKILL)
            await asyncio.sleep(random.uniform(0, 2))
            await self._gateway.start()

    async def _reload(self, random):
        await self._until_free("process")
        bus = random.choice(list(self._plant.site["buses"]))
        with self._engage("SIGHUP", f"site file, {bus}"):
            device = random.choice(list(self._plant.site["buses"][bus]["devices"].values()))
            device["poll_interval"] = random.choice(("450ms", "500ms", "550ms"))
            self._plant.save()
            self._gateway.process.send_signal(signal.SIGHUP)

    async def _broker_outage(self, random):
        await self._until_free("broker")
        broker = self._plant.broker
        outages = {"broker stopped": (broker.stop, broker.start), "broker frozen": (broker.freeze, broker.thaw)}
        event = random.choice(list(outages))
        with self._engage(event, "broker"):
            await asyncio.to_thread(outages[event][0])
            await asyncio.sleep(random.uniform(2, 15))
            await asyncio.to_thread(outages[event][1])

    async def _full_disk(self, random):
        """A file size limit of 0 makes each of the gateway's writes fail, and takes no privilege."""
        await self._until_free("disk")
        with self._engage("full disk", "disk"):
            pid = self._gateway.process.pid
            usual = resource.prlimit(pid, resource.RLIMIT_FSIZE)
            resource.prlimit(pid, resource.RLIMIT_FSIZE, (0, usual[1]))
            await asyncio.sleep(random.uniform(2, 10))
            resource.prlimit(pid, resource.RLIMIT_FSIZE, usual)
            await asyncio.sleep(DISK_RECOVERY)

    async def _unplug(self, random):
        name = random.choice(list(self._plant.lines))
        await self._until_free(name)
        with self._engage("unplugged", name):
            self._plant.lines[name].unplug()
            await asyncio.sleep(random.uniform(0.5, 10))
            self._plant.lines[name].plug()

    async def _noise(self, random):
        name = random.choice(list(self._plant.lines))
        with self._engage("noise", f"wires of {name}"):
            for _ in range(random.randint(5, 50)):
                self._plant.lines[name].noise(random.randbytes(random.randint(1, 20)))
                await asyncio.sleep(random.uniform(0, 0.1))

    async def _dead_meter(self, random):
        name, meter, _ = self._pick(random)
        with self._engage("dead meter", name):
            meter.online = False
            await asyncio.sleep(random.uniform(1, 20))
            meter.online = True

    async def _power_cut(self, random):
        name, meter, kind = self._pick(random, self._may_step)
        if name:
            with self._engage("power cut", name):
                meter.online = False
                await asyncio.sleep(random.uniform(0.1, 5))
                meter.power_cut(*kind.volatile)
                meter.online = True

    async def _panel_reset(self, random):
        name, meter, _ = self._pick(random, self._may_step)
        if name:
            with self._engage("reset on the front panel", name):
                meter.set(total_forward=0)

    async def _panel_rescale(self, random):
        """The meter keeps its total, so its raw count steps by a factor of ten."""
        name, meter, kind = self._pick(random, self._may_step)
        if name:
            with self._engage("new scale on the front panel", name), meter.lock:
                meter.advance()
                ((setting, values),) = kind.rescaling.items()
                other = next(value for value in values if value != meter.value(setting))
                meter.set(**{setting: other}, total_forward=meter.value("total_forward"))

    async def _meter_fault(self, random):
        name, meter, kind = self._pick(random)
        flag, value = random.choice(list(kind.faults.items()))
        with self._engage("fault flag", name):
            meter.set(**{flag: value})
            await asyncio.sleep(random.uniform(1, 10))
            meter.set(**{flag: 0})

    async def _write(self, random):
        """After a new scale written this way, the meter keeps its raw count."""
        name, meter, kind = self._pick(random)
        settings = {**kind.settings, **(kind.rescaling if self._may_step(name) else {})}
        values = {setting: random.choice(settings[setting]) for setting in random.sample(list(settings), 2)}
        with self._engage("write", name):
            outcome = await self._request(name, "set", {"values": values})
            if outcome == "ok" and (held := {setting: meter.value(setting) for setting in values}) != values:
                self._judge.find("false confirmation", f"{name} holds {held}, not {values}")

    async def _command(self, random):
        name, meter, kind = self._pick(random, self._may_step)
        if name:
            command, before = random.choice(kind.commands), len(meter.commands)
            meter.quirks.fails_commands = random.random() < 0.3
            self._commands_sent[name, command] += 1
            with self._engage("command", name):
                outcome = await self._request(name, "command", {"command": command})
                if outcome == "ok" and command not in meter.commands[before:]:
                    self._judge.find("false confirmation", f"{name} never ran {command}")

    async def _request(self, name, kind, body):
        outcome = await self._mqtt.request(name, kind, body)
        self._diary(f"{name} {body}: {outcome}")
        self.outcomes[outcome] += 1
        return outcome
