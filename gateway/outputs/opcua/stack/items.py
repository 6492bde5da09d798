"""Monitored items: what each one lets through, and its queue."""

from abc import ABC, abstractmethod
from collections import deque
from time import monotonic
from typing import TYPE_CHECKING, Any

from asyncua import ua

from gateway.outputs.opcua.stack import limits
from gateway.outputs.opcua.stack.codec import encode_data_value, encode_uint32
from gateway.outputs.opcua.stack.events import Event, EventFilter, operands_in, system_event
from gateway.outputs.opcua.stack.nodes import CLOCK, Sample
from gateway.outputs.opcua.stack.subscription import Subscription

if TYPE_CHECKING:
    from gateway.outputs.opcua.stack.monitor import Watch

CLOCK_SECONDS = 0.5

_DISABLED, _REPORTING = ua.MonitoringMode.Disabled, ua.MonitoringMode.Reporting
_STATUS, _TIMESTAMP = ua.DataChangeTrigger.Status, ua.DataChangeTrigger.StatusValueTimestamp
_OVERFLOW = 0x0480
_SEMANTICS_CHANGED = 0x4000
_NUMERIC_TYPES = {ua.NodeId(identifier) for identifier in range(ua.ObjectIds.SByte, ua.ObjectIds.Double + 1)}


class Item(ABC):
    __slots__ = ("discard_oldest", "handle", "interval", "listed", "mode", "operands", "queue_size", "subscription")
    carries_events: bool
    queue: Any

    def __init__(self, subscription: Subscription) -> None:
        self.subscription = subscription
        self.mode = _DISABLED
        self.listed = False  # in its subscription's `ready`
        self.handle = self.operands = 0
        self.interval = 0.0
        self.queue_size = 1
        self.discard_oldest = True

    @abstractmethod
    def revise(self, wanted: ua.MonitoringParameters, timestamps: int) -> None:
        """Changes nothing if it raises."""

    @abstractmethod
    def take(self, now: int) -> bytes:
        """The oldest notification, encoded."""

    @abstractmethod
    def _drop(self, oldest: bool) -> Any: ...

    def set_mode(self, mode: int) -> None:
        self.mode = mode
        if mode == _DISABLED:
            self._shrink(0)
        self._enlist()

    def _adopt(self, wanted: ua.MonitoringParameters, queue_size: int) -> None:
        self.handle, self.discard_oldest, self.queue_size = wanted.ClientHandle, wanted.DiscardOldest, queue_size
        self._shrink(queue_size)

    def _shrink(self, size: int) -> None:
        while len(self.queue) > size:
            self._drop(oldest=True)

    def _enlist(self) -> None:
        if not self.listed and self.queue and self.mode == _REPORTING:
            self.listed = True
            self.subscription.ready.append(self)


class ValueItem(Item):
    __slots__ = (
        "_deadband",
        "_due",
        "_last",
        "_marks",
        "_percent",
        "_timestamps",
        "_trigger",
        "_waiting",
        "queue",
        "watch",
    )
    carries_events = False

    def __init__(self, subscription: Subscription, watch: "Watch") -> None:
        super().__init__(subscription)
        self.watch = watch
        self.queue: list[Sample] = []  # a deque would take ten times the memory
        self._last: Sample | None = None  # the last one queued
        self._timestamps: int = ua.TimestampsToReturn.Both
        self._trigger = ua.DataChangeTrigger.StatusValue
        self._deadband = self._due = 0.0
        self._percent = self._waiting = False
        self._marks = 0  # status bits for the next one queued

    def revise(self, wanted: ua.MonitoringParameters, timestamps: int) -> None:
        self._trigger, self._deadband, self._percent = self._read_filter(wanted.Filter)
        self._timestamps = timestamps
        interval = self.subscription.interval if wanted.SamplingInterval < 0 else wanted.SamplingInterval / 1000
        shortest = CLOCK_SECONDS if self.watch.feed == CLOCK else 0.0
        self.interval = limits.clamp(interval, (shortest, limits.SUBSCRIPTION_LIFETIME))
        self._due = min(self._due, monotonic() + self.interval)
        self._adopt(wanted, min(max(wanted.QueueSize, 1), limits.VALUE_QUEUE))

    def set_mode(self, mode: int) -> None:
        was_disabled = self.mode == _DISABLED
        super().set_mode(mode)
        if was_disabled:
            self.resend()

    def resend(self) -> None:
        """Queues the present value, changed or not."""
        if self.mode != _DISABLED:
            sample = self._last = self.watch.read()
            self._due = monotonic() + self.interval
            self._enqueue(sample)

    def change_meaning(self) -> None:
        """The next sample passes, changed or not, and says that its unit or range is new."""
        self._last, self._due, self._marks = None, 0.0, _SEMANTICS_CHANGED

    def offer(self, sample: Sample, now: float) -> None:
        if self.mode == _DISABLED or not self._differs(sample):
            return
        if now >= self._due:
            # Counted from when it fell due. Counted from now, readings that come at just this interval would be
            # thinned whenever one is a millisecond early.
            self._last, self._due = sample, max(self._due, now - self.interval / 2) + self.interval
            self._enqueue(sample)
        elif not self._waiting:
            self._waiting = True
            self.subscription.deferred.append(self)

    def resume(self, now: float) -> None:
        if now < self._due and self.mode != _DISABLED:
            self.subscription.deferred.append(self)
        else:
            self._waiting = False
            self.offer(self.watch.read(), now)

    def take(self, now: int) -> bytes:
        return encode_uint32(self.handle) + encode_data_value(self._drop(oldest=True), self._timestamps, now)

    def _differs(self, sample: Sample) -> bool:
        last = self._last
        if last is None or sample.status != last.status:
            return True
        if self._trigger == _STATUS:
            return False
        if self._deadband and isinstance(sample.value, int | float) and isinstance(last.value, int | float):
            return abs(sample.value - last.value) > self._absolute_deadband()
        return sample.value != last.value or (self._trigger == _TIMESTAMP and sample.timestamp != last.timestamp)

    def _absolute_deadband(self) -> float:
        if not self._percent:
            return self._deadband
        low, high = self.watch.scale.range or (0.0, 0.0)
        return self._deadband * (high - low) / 100

    def _enqueue(self, sample: Sample) -> None:
        queue, subscription = self.queue, self.subscription
        lost = None
        if self._marks:
            sample, self._marks = sample._replace(status=sample.status | self._marks), 0
        if queue and (
            len(queue) >= self.queue_size
            or subscription.queued_values >= subscription.publisher.share(limits.QUEUED_VALUES)
        ):
            lost = self._drop(self.discard_oldest)
        subscription.queued_values += bool(queue)
        queue.append(sample)
        if lost and (marks := lost.status & _SEMANTICS_CHANGED | (_OVERFLOW if self.queue_size > 1 else 0)):
            next_to_gap = 0 if self.discard_oldest else -1
            queue[next_to_gap] = queue[next_to_gap]._replace(status=queue[next_to_gap].status | marks)
        self._enlist()

    def _drop(self, oldest: bool) -> Sample:
        self.subscription.queued_values -= len(self.queue) > 1
        return self.queue.pop(0 if oldest else -1)

    def _read_filter(self, given: Any) -> tuple[int, float, bool]:
        if isinstance(given, ua.ExtensionObject) and given.TypeId.is_null():
            return ua.DataChangeTrigger.StatusValue, 0.0, False
        if self.watch.data_type is None or isinstance(given, ua.EventFilter):
            raise ua.UaStatusCodeError(ua.StatusCodes.BadFilterNotAllowed)
        if not hasattr(given, "DeadbandType"):
            raise ua.UaStatusCodeError(ua.StatusCodes.BadMonitoredItemFilterUnsupported)
        if given.DeadbandType == ua.DeadbandType.None_:
            return given.Trigger, 0.0, False
        if self.watch.data_type not in _NUMERIC_TYPES:
            raise ua.UaStatusCodeError(ua.StatusCodes.BadFilterNotAllowed)
        percent = given.DeadbandType == ua.DeadbandType.Percent
        if given.DeadbandType > ua.DeadbandType.Percent or not 0 <= given.DeadbandValue <= (100 if percent else 1e308):
            raise ua.UaStatusCodeError(ua.StatusCodes.BadDeadbandFilterInvalid)
        if percent and self.watch.scale.range is None:
            raise ua.UaStatusCodeError(ua.StatusCodes.BadDeadbandFilterInvalid)
        return given.Trigger, given.DeadbandValue, percent


class EventItem(Item):
    __slots__ = ("_filter", "_overflowed", "owner", "queue")
    carries_events = True

    def __init__(self, subscription: Subscription, owner: str | None) -> None:
        super().__init__(subscription)
        self.owner = owner  # None hears everybody
        self.queue: deque[Event] = deque()
        self._overflowed = False

    def revise(self, wanted: ua.MonitoringParameters, timestamps: int) -> None:
        self._filter, self.operands = EventFilter(wanted.Filter), operands_in(wanted.Filter)
        # For events, 0 asks for the server's default and 1 for the least that it needs.
        size = wanted.QueueSize if wanted.QueueSize > 1 else limits.EVENT_QUEUE
        self._adopt(wanted, min(size, limits.EVENT_QUEUE))

    def offer(self, event: Event) -> None:
        if self.owner in (None, event.owner) and self._filter.passes(event):
            self.enqueue(event)

    def enqueue(self, event: Event) -> None:
        if self.mode == _DISABLED:
            return
        subscription = self.subscription
        crowded = subscription.queued_events >= subscription.publisher.share(limits.QUEUED_EVENTS)
        if self.queue and (crowded or len(self.queue) >= self.queue_size):
            self._drop(self.discard_oldest)
            self._overflowed = True
        subscription.queued_events += 1
        self.queue.append(event)
        self._enlist()

    def take(self, now: int) -> bytes:
        if self._overflowed:
            self._overflowed = False
            event = system_event(ua.ObjectIds.EventQueueOverflowEventType, "Events were lost; refresh the conditions")
        else:
            event = self._drop(oldest=True)
        return encode_uint32(self.handle) + self._filter.select(event)

    def _drop(self, oldest: bool) -> Event:
        self.subscription.queued_events -= 1
        return self.queue.popleft() if oldest else self.queue.pop()
