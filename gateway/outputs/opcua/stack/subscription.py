"""One subscription: its clock, its queue of notifications, and the messages that may be asked for again."""

import asyncio
import math
from collections import deque
from collections.abc import Callable
from time import monotonic
from typing import TYPE_CHECKING

from asyncua import ua

from gateway.model.reading import now_ms
from gateway.outputs.opcua.stack import limits
from gateway.outputs.opcua.stack.codec import encode_array, extension_object
from gateway.outputs.opcua.stack.nodes import to_datetime
from gateway.outputs.opcua.stack.publisher import Publisher

if TYPE_CHECKING:
    from gateway.outputs.opcua.stack.items import Item, ValueItem
    from gateway.outputs.opcua.stack.sessions import Session

_LAST_SEQUENCE_NUMBER = 2**32 - 1
_MESSAGE_BYTES = 48 * 1024
_RESAMPLED_AT_ONCE = 500


class Subscription:
    def __init__(self, identifier: int, session: "Session", expire: Callable[["Subscription"], None]) -> None:
        self.id = identifier
        self.session = session
        self.enabled = True
        self.priority = 0
        self.interval = 1.0
        self.keep_alive_count = self.lifetime_count = 1
        self.items: dict[int, Item] = {}
        self.ready: deque[Item] = deque()  # each at most once; see Item.listed
        self.deferred: deque[ValueItem] = deque()  # changed before their sampling interval was over
        self.queued_values = self.queued_events = 0
        self.unacknowledged: dict[int, tuple[ua.NotificationMessage, int]] = {}  # with its size
        self._expire = expire
        self._most_notifications = limits.NOTIFICATIONS_PER_PUBLISH
        self._sequence_number = 1
        self._until_keep_alive = self._unheard = 0
        self._timer: asyncio.Handle | None = None
        self.publisher.subscriptions[identifier] = self

    @property
    def publisher(self) -> Publisher:
        return self.session.publisher

    def revise(self, wanted: ua.CreateSubscriptionParameters | ua.ModifySubscriptionParameters) -> None:
        self.interval = limits.clamp(wanted.RequestedPublishingInterval / 1000, limits.PUBLISHING_INTERVAL)
        longest = math.floor(limits.SUBSCRIPTION_LIFETIME / self.interval)
        # Clients send a Publish for each answer and little else, so answers have to come well inside the timeout.
        quietest = min(longest // 3, math.floor(self.session.timeout * 0.75 / self.interval))
        self.keep_alive_count = max(1, min(wanted.RequestedMaxKeepAliveCount or 10, quietest))
        self.lifetime_count = max(3 * self.keep_alive_count, min(wanted.RequestedLifetimeCount, longest))
        most = limits.NOTIFICATIONS_PER_PUBLISH
        self._most_notifications = min(wanted.MaxNotificationsPerPublish or most, most)
        self.priority = wanted.Priority
        self._until_keep_alive = min(self._until_keep_alive, self.keep_alive_count)
        self.stop()
        self._timer = asyncio.get_running_loop().call_later(self.interval, self._tick)

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()

    def stay_alive(self) -> None:
        self._unheard = 0

    def forget(self, sequence_number: int) -> bool:
        return self.unacknowledged.pop(sequence_number, None) is not None

    def forget_deleted_items(self) -> None:
        """Otherwise a client that creates and deletes items, and never publishes, would pile them up."""
        if len(self.ready) > 2 * len(self.items):
            for item in self.ready:
                item.listed = bool(item.queue)
            self.ready = deque(item for item in self.ready if item.listed)

    def publish(self) -> ua.PublishResult:
        """The next notification message, or a keep-alive if there is nothing to tell."""
        self._until_keep_alive = self.keep_alive_count
        now = now_ms()
        values, events = self._collect(now) if self.enabled else ([], [])
        data = []
        if values:
            data.append(extension_object(ua.DataChangeNotification, encode_array(values) + encode_array([])))
        if events:
            data.append(extension_object(ua.EventNotificationList, encode_array(events)))
        message = ua.NotificationMessage(self._sequence_number, to_datetime(now), data)
        if data:
            self._retain(message)
            self._sequence_number = self._sequence_number % _LAST_SEQUENCE_NUMBER + 1
        return ua.PublishResult(self.id, list(self.unacknowledged), self.enabled and bool(self.ready), message)

    def farewell(self, status: int) -> ua.PublishResult:
        change = ua.StatusChangeNotification(ua.StatusCode(status))
        return ua.PublishResult(
            self.id, [], False, ua.NotificationMessage(self._sequence_number, to_datetime(now_ms()), [change])
        )

    def _collect(self, now: int) -> tuple[list[bytes], list[bytes]]:
        values: list[bytes] = []
        events: list[bytes] = []
        room = min(_MESSAGE_BYTES, self.session.channel.largest_response // 2)
        while self.ready and room > 0 and len(values) + len(events) < self._most_notifications:
            item = self.ready[0]
            if item.queue and item.mode == ua.MonitoringMode.Reporting:
                notification = item.take(now)
                (events if item.carries_events else values).append(notification)
                room -= len(notification)
                if item.queue:
                    continue
            self.ready.popleft().listed = False
        return values, events

    def _retain(self, message: ua.NotificationMessage) -> None:
        kept = self.unacknowledged
        kept[message.SequenceNumber] = message, sum(len(data.Body) for data in message.NotificationData)
        room = self.publisher.share(limits.UNACKNOWLEDGED_BYTES)
        while len(kept) > limits.UNACKNOWLEDGED_MESSAGES or (len(kept) > 1 and sum(n for _, n in kept.values()) > room):
            del kept[next(iter(kept))]

    def _tick(self) -> None:
        self._unheard = 0 if self.publisher.listening else self._unheard + 1
        if self._unheard >= self.lifetime_count:
            self._expire(self)
            return
        self._resample(len(self.deferred), monotonic())

    def _resample(self, count: int, started: float) -> None:
        """A part in each turn of the event loop, and then the rest of the cycle."""
        loop = asyncio.get_running_loop()
        for _ in range(min(count, _RESAMPLED_AT_ONCE)):
            self.deferred.popleft().resume(started)
        if count > _RESAMPLED_AT_ONCE:
            self._timer = loop.call_soon(self._resample, count - _RESAMPLED_AT_ONCE, started)
            return
        self._timer = loop.call_later(started + self.interval - monotonic(), self._tick)
        self._until_keep_alive -= 1
        if (self.enabled and self.ready) or self._until_keep_alive <= 0:
            self.publisher.offer(self)
