"""A meter's counters from one reading to the next: steps that put their scale in doubt, and `total_accumulated`."""

import logging
from contextlib import suppress
from fractions import Fraction

from gateway.bus.exchange import Answer
from gateway.config.site import DeviceConfig
from gateway.mapping.decoder import Decoder
from gateway.mapping.expression import Expression, UnknownValueError
from gateway.mapping.point import Point
from gateway.mapping.profile import ACCUMULATED
from gateway.mapping.schema import TotalsSpec
from gateway.meter.accumulator import Counter, Step, advance
from gateway.model.points import Value
from gateway.model.units import convert, exact
from gateway.storage import Storage, StorageError

logger = logging.getLogger(__name__)

FLOW_MARGIN = 2
"""The flow is averaged and the counters are not, so they may run this much ahead of it."""
FLOW_LAG = 2.0


class Totals:
    def __init__(self, spec: TotalsSpec, config: DeviceConfig, decoder: Decoder, storage: Storage) -> None:
        points = config.profile.points
        self._spec, self._name, self._decoder, self._storage = spec, config.name, decoder, storage
        self._unit = config.units.get(ACCUMULATED)
        self._source = points[spec.accumulate]
        self._basis = sorted(config.profile.sources(self._source.inputs))
        self._counters = {point: _factor(point, "m3") for point in points.values() if point.spec.counter}
        self._flow_factor = float(_factor(points[spec.flow], "m3/h"))
        self._key = f"total/{config.name}"

        self._bits: dict[Point, int | str | None] = {}
        self._values: dict[Point, int | Fraction] = {}
        self._flow: float | None = None
        self._at: float | None = None  # of the last reading, on the loop's clock

        self._total = Fraction(0)
        self._published: Value = None
        self._counter: Counter | None = None
        self._counted_at: float | None = None
        self._counted_timestamp = 0
        self._was_reset = False
        self._load()

    def stepped(self, at: float) -> bool:
        """Whether a counter has moved backwards or faster than the flow allows, or has no last reading to tell by."""
        if self._at is None:
            return self._source.name in self._decoder.exact
        moved = [point for point, bits in self._bits.items() if bits != self._decoder.bits.get(point.name)]
        if not moved:
            return False
        flows = self._flow, self._present_flow()
        flow = self._max_flow() if flows[0] is None or flows[1] is None else FLOW_MARGIN * max(flows[0], flows[1])
        allowed = flow * (at - self._at + FLOW_LAG) / 3600
        scope = self._decoder.exact
        for point in moved:
            if point in self._values and not isinstance(value := scope.get(point.name, ""), str):
                rise = float(value) - float(self._values[point])
                if rise < 0 or (rise - 2 * float(point.scale(scope))) * float(self._counters[point]) > allowed:
                    return True
        return False

    def lose_track(self) -> None:
        """After a gap, the flow could explain any step."""
        self._at = None

    def expect_reset(self) -> None:
        """The gateway is resetting the counter, so a fall at the next reading is no wrap."""
        self._was_reset = True

    async def account(self, answer: Answer) -> tuple[Value, str]:
        """Takes the decoder's reading as the next one. Returns `total_accumulated` and its quality."""
        scope, bits = self._decoder.exact, self._decoder.bits
        flaw = self._decoder.quality_of(self._source.name)
        if self._source.name not in scope:
            return None, flaw
        self._bits = {point: bits.get(point.name) for point in self._counters}
        self._values = {p: value for p in self._counters if not isinstance(value := scope.get(p.name, ""), str)}
        self._flow, self._at = self._present_flow(), answer.at
        if (counter := self._present_counter()) != self._counter or self._published is None:
            await self._move_to(counter, answer)
        self._counted_at, self._was_reset = answer.at, False
        return self._published, flaw

    def _present_counter(self) -> Counter:
        source, scope = self._source, self._decoder.exact
        bits = self._bits[source]
        count = source.field.decode(bits) if source.field and isinstance(bits, int) else None
        assert isinstance(count, int | Fraction)
        scale, factor = source.scale(scope), self._counters[source]
        basis = tuple([str(scope.get(name)) for name in self._basis])
        return Counter(count, scale if factor == 1 else scale * factor, basis)

    async def _move_to(self, counter: Counter, answer: Answer) -> None:
        step: Step | None = None
        if self._counter is None:
            self._total = max(self._total, Fraction(counter.count * counter.scale))
        else:
            wraps_at = None if self._was_reset else self._number(self._source.spec.wraps_at)
            step, volume = advance(self._counter, counter, self._seconds_until(answer), self._max_flow(), wraps_at)
            self._total += volume
        if step and step is not Step.RISE:
            level = logging.WARNING if step is Step.JUMP else logging.INFO
            added = "nothing" if step in (Step.JUMP, Step.RESCALE) else f"{float(volume):g} m3"
            logger.log(level, "%s: %s %s; %s adds %s", self._name, self._source.name, step.value, ACCUMULATED, added)
        self._counter = counter
        self._published = self._decoder.profile.accumulated.publish(self._total, self._unit)
        record = [str(self._total), str(counter.count), str(counter.scale), counter.basis, answer.timestamp]
        self._storage.state.save_later(self._key, record)
        if step is not Step.RISE:  # `_load` can work a plain rise out from the reading log, but nothing else
            with suppress(StorageError):  # it has raised its own alarm, and live values go on
                await self._storage.state.flush()

    def _load(self) -> None:
        timestamp, logged = self._storage.log.last_value(self._name, ACCUMULATED, "m3") or (0, 0.0)
        if not (record := self._storage.state.get(self._key)):
            self._total = exact(logged)
            return
        self._total, count, scale = map(Fraction, record[:3])
        unsaved = (exact(logged) - self._total) / scale if scale and logged > self._total else Fraction(0)
        if self._source.field and not self._source.field.is_float:
            unsaved = Fraction(round(unsaved))  # a display unit has rounded what was logged
        self._total += unsaved * scale
        self._counter = Counter(count + unsaved, scale, tuple(record[3]))
        self._counted_timestamp = max(record[4], timestamp)

    def _seconds_until(self, answer: Answer) -> float:
        if self._counted_at is None:  # across a restart there is only the wall clock
            return max(0, answer.timestamp - self._counted_timestamp) / 1000
        return answer.at - self._counted_at

    def _present_flow(self) -> float | None:
        flow = self._decoder.exact.get(self._spec.flow, "")
        return None if isinstance(flow, str) else abs(float(flow)) * self._flow_factor

    def _max_flow(self) -> float:
        """A meter that reports more than its mapping thinks possible is believed."""
        return max(float(self._number(self._spec.max_flow) or 0), self._flow or 0)

    def _number(self, formula: Expression | None) -> int | Fraction | None:
        try:
            return formula.number(self._decoder.exact) if formula else None
        except UnknownValueError:
            return None


def _factor(point: Point, unit: str) -> Fraction:
    return convert(1, point.spec.unit or unit, unit)
