"""What a simulated meter measures: live values that drift, and counters that follow the flow."""

import math
from contextlib import suppress
from fractions import Fraction

from gateway.mapping.expression import Scope, UnknownValueError
from gateway.mapping.point import Point
from gateway.model.units import convert
from gateway.simulator.memory import Memory


class Process:
    def __init__(self, memory: Memory, phase: float) -> None:
        self.pinned: set[str] = set()  # live points that keep their value
        self.volume = 0.0  # m3 that have flowed forward
        self._memory = memory
        self._phase = phase
        self._age = 0.0
        points = memory.profile.points
        self._counters = [points[name] for name in memory.fields if points[name].spec.counter]
        self._uncounted: dict[str, float] = {}  # m3 short of each counter's next step

    def run(self, seconds: float) -> None:
        """The flow that the meter shows lasts for that long."""
        self._age += seconds
        profile, scope = self._memory.profile, self._memory.scope
        totals = profile.spec.totals
        if totals is None or isinstance(flow := scope.get(totals.flow, 0), str):
            return
        volume = float(convert(flow, profile.points[totals.flow].spec.unit or "m3/h", "m3/h")) * seconds / 3600
        self.volume += max(volume, 0)
        for counter in self._counters:
            if volume and (volume > 0) == (counter.spec.counter == "forward"):
                with suppress(UnknownValueError, ValueError, ZeroDivisionError):  # it has no usable scale
                    self._count(counter, abs(volume), scope)

    def show(self, *, address: int, unlocked: bool) -> None:
        """Brings the live points up to date. One whose expression has no value keeps the last."""
        memory = self._memory
        angle = self._age / 20 + self._phase
        wave = Fraction(round(8000 * math.sin(angle) + 2000 * math.sin(6.7 * angle)), 10000)
        for name, formula in memory.profile.spec.simulation.live.items():
            if name in memory.fields and name not in self.pinned:
                with suppress(UnknownValueError, ValueError):
                    value = formula({**memory.scope, "wave": wave, "address": address, "unlocked": unlocked})
                    memory.put(name, value, saturate=True)

    def _count(self, counter: Point, volume: float, scope: Scope) -> None:
        """Adds to what the registers hold, so that a counter carries on from wherever it is put."""
        memory, name = self._memory, counter.name
        field = memory.fields[name]
        count_volume = float(convert(counter.scale(scope), counter.spec.unit or "m3", "m3"))
        before = field.decode(memory.bits(name))
        if before is None or isinstance(before, str):
            return
        owed = (self._uncounted.get(name, 0.0) + volume) / count_volume
        held = before + max(0, math.floor(owed))
        if field.is_float:
            held = max(before, Fraction(field.decode(field.encode(before + Fraction(owed))) or 0))
        self._uncounted[name] = (owed - float(held - before)) * count_volume
        if counter.spec.wraps_at:
            held %= counter.spec.wraps_at.number(scope)
        elif not field.is_float:
            held %= field.limits[1] + 1
        memory.put_bits(name, field.encode(held))
