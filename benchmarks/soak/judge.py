"""What the meters said, and whether what the gateway publishes agrees."""

import bisect
import json
import math
import struct
import time
from collections import Counter, defaultdict
from datetime import datetime
from typing import NamedTuple

from benchmarks.soak.site import KINDS, WRAPPING

KEPT_REPLIES = 1500
"""For each meter: over ten minutes, which is longer than any reading stays on its way."""
MAX_REPLY_AGE = 3.0
MAX_SETTING_AGE = 90.0
EXAMPLES = 10
"""Of each kind of finding."""


class Reply(NamedTuple):
    at: float
    good: dict
    volume: float


class Record:
    """One meter's."""

    def __init__(self, name, meter):
        self.name, self.meter, self.kind = name, meter, KINDS[name]
        self.replies = []
        self.settings = {}  # by (point, value): when that was first and last read
        self.digests = {}  # of its readings, by seq
        self.seq = None
        self.first = self.last = None  # total_accumulated, and the true volume then
        self.excess = 0.0  # of total_accumulated over the true volume
        self.total = 0.0
        self.good_at = 0.0

    def note(self, request):
        """Called on the line's thread, with the meter as it replied."""
        meter, now = self.meter, time.time()
        function, start, count = struct.unpack_from(">BHH", request, 1)
        table, addresses = "holding" if function == 3 else "input", range(start, start + count)
        if table == self.kind.flow_register[0] and self.kind.flow_register[1] in addresses:
            good = self.kind.oracle(meter.registers, meter.profile.options)
            self.replies = [*self.replies[-KEPT_REPLIES:], Reply(now, good, meter.volume)]
        elif table == "holding":
            for name in meter.profile.setting_names:
                if meter.profile.points[name].spec.holding in addresses:
                    key = name, meter.value(name)
                    self.settings[key] = self.settings.get(key, (now,))[0], now

    def reply_at(self, timestamp):
        """Timestamps are cut to the millisecond."""
        replies = self.replies
        index = bisect.bisect(replies, timestamp + 0.001, key=lambda reply: reply.at)
        return replies[index - 1] if index and timestamp - replies[index - 1].at < MAX_REPLY_AGE else None


class Judge:
    def __init__(self, meters, diary):
        self._diary = diary
        self.records = {name: Record(name, meter) for name, meter in meters.items()}
        self.counts = Counter()
        self.findings = Counter()
        self.examples = defaultdict(list)
        self._by_meter = {record.meter: record for record in self.records.values()}

    def find(self, kind, detail):
        self._diary(f"FOUND {kind}: {detail}")
        self.findings[kind] += 1
        if len(self.examples[kind]) < EXAMPLES:
            self.examples[kind].append(f"{time.strftime('%H:%M:%S', time.gmtime())} {detail}")

    def observe(self, exchange):
        if exchange.meter and exchange.request[1] < 5:
            self._by_meter[exchange.meter].note(exchange.request)

    def telemetry(self, payload):
        reading = json.loads(payload)
        record, at = self.records[reading["device"]], _seconds(reading["timestamp"])
        if not self._is_new(record, reading):
            return
        self.counts["readings"] += 1
        good = {name: value for name, value in reading["values"].items() if name not in reading["quality"]}
        if not reading["quality"]:
            record.good_at = at
        accumulated = good.pop("total_accumulated", None)
        for name, value in good.items():
            self.compare("MQTT", record, name, value, at)
        if accumulated is not None and (reply := record.reply_at(at)):
            self._check_total(record, accumulated, reply, f"{record.name} at {reading['timestamp']}")

    def compare(self, channel, record, name, value, at):
        self.counts[f"good values over {channel}"] += 1
        reply = record.reply_at(at)
        truth = reply.good.get(name, "not good") if reply else "no reply"
        if value != truth or isinstance(value, bool) != isinstance(truth, bool):
            when = time.strftime("%H:%M:%S", time.gmtime(at))
            self.find("wrong good value", f"{channel}: {record.name}.{name} at {when} is {value}; truth: {truth}")

    def settings(self, payload):
        message = json.loads(payload)
        record, at = self.records[message["device"]], _seconds(message["timestamp"])
        for name, value in message["values"].items():
            if name not in message["quality"]:
                self.counts["good settings"] += 1
                first, last = record.settings.get((name, value), (math.inf, 0))
                if not first - 0.001 <= at <= last + MAX_SETTING_AGE:
                    self.find("wrong good value", f"{record.name}.{name} is {value}, which the meter has not said")

    def close(self):
        for record in self.records.values():
            for seq in range(1, max(record.digests, default=0)):
                if seq not in record.digests:
                    self.find("missing seq", f"{record.name} {seq}")
            if record.meter.unlocked:
                self.find("left in setting mode", record.name)

    def accumulated_share(self):
        """Of the true volume, on the meter that lost the most to resets and new scales."""
        totals = [(record.first, record.last) for record in self.records.values() if record.first != record.last]
        return min(((last[0] - first[0]) / (last[1] - first[1]) for first, last in totals), default=None)

    def _is_new(self, record, reading):
        seq, digest = reading["seq"], hash(json.dumps(reading, sort_keys=True))
        if seq in record.digests:
            self.counts["repeated readings"] += 1
            if record.digests[seq] != digest:
                self.find("seq used twice", f"{record.name} {seq}")
            return False
        if record.seq is not None and seq < record.seq:
            self.find("out of order", f"{record.name} {seq} after {record.seq}")
        record.digests[seq], record.seq = digest, seq
        return True

    def _check_total(self, record, accumulated, reply, where):
        total = reply.good.get("total_forward")
        if total is None:
            self.find("wrong good value", f"total_accumulated of {where} is good, and its counter is not")
            return
        self.counts["wraps seen"] += record.name in WRAPPING and total < record.total
        record.total = total
        if record.first is None:
            record.first = record.last = accumulated, reply.volume
            if accumulated != total:
                self.find("wrong good value", f"total_accumulated of {where} starts at {accumulated}, not {total}")
        if accumulated < record.last[0]:
            self.find("total fell", f"{where}: from {record.last[0]} to {accumulated}")
        before, excess = record.excess, accumulated - record.first[0] - (reply.volume - record.first[1])
        tolerance = 1.01 * record.kind.count  # the part of a count that the meter holds back
        if excess > tolerance >= before:
            self.find("volume invented", f"{where}: {excess:g} m3")
        if record.name in WRAPPING and excess < -tolerance <= before:
            self.find("volume lost", f"{where}: {-excess:g} m3")
        record.last, record.excess = (accumulated, reply.volume), excess


def _seconds(timestamp):
    return datetime.fromisoformat(timestamp).timestamp()
