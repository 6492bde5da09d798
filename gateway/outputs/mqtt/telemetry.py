"""Delivers the reading log over one connection: in order, and at least once."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from gateway.config.mqtt import OnChangeConfig
from gateway.model.reading import Reading
from gateway.outputs.broker.connection import Connection, Message
from gateway.outputs.mqtt.changes import reading_due
from gateway.outputs.mqtt.payloads import encode
from gateway.storage import Cursor, Entry

WINDOW = 100  # readings that may await their PUBACK; 2,000 a second at a round trip of 50 ms
_BATCH = 5


@dataclass(slots=True)
class _Delivery:
    entry: Entry
    done: bool = False


class Telemetry:
    def __init__(
        self,
        connection: Connection,
        cursor: Cursor,
        prefix: str,
        on_change: OnChangeConfig | None,
        on_progress: Callable[[], None],
    ) -> None:
        self._connection = connection
        self._cursor = cursor
        self._prefix = prefix
        self._on_change = on_change
        self._on_progress = on_progress
        self._in_flight: deque[_Delivery] = deque()
        self._last_published: dict[str, Reading] = {}
        self._started = False

    async def run(self) -> None:
        self._cursor.rewind()
        self._started = True
        while True:
            await self._connection.until(self._has_room)
            for entry in await self._cursor.take(_BATCH):
                self._send(entry)

    def send_now(self) -> None:
        """Spares a new reading the wait for `run` to get its turn."""
        if self._started and len(self._in_flight) < WINDOW - _BATCH:  # `run` may have counted on a batch's room
            for entry in self._cursor.take_nowait(1):
                self._send(entry)

    def _has_room(self) -> bool:
        return len(self._in_flight) <= WINDOW - _BATCH

    def _send(self, entry: Entry) -> None:
        reading, delivery = entry.reading, _Delivery(entry)
        self._in_flight.append(delivery)
        last = self._last_published.get(reading.device)
        if self._on_change and last and not reading_due(self._on_change, last, reading):
            self._finish(delivery)
            return
        document = reading.to_json()
        if self._on_change:
            self._last_published[reading.device] = reading
            document["previous_seq"] = last.seq if last else None
        message = Message(f"{self._prefix}/{reading.device}/telemetry", encode(document))
        self._connection.publish(message, partial(self._finish, delivery))

    def _finish(self, delivery: _Delivery) -> None:
        """The cursor passes only an unbroken run, since a clustered broker may acknowledge out of order."""
        delivery.done = True
        while self._in_flight and self._in_flight[0].done:
            self._cursor.acknowledge(self._in_flight.popleft().entry)
        self._on_progress()
