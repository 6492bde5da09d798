"""`set` and `command` in, `result` out. A result is kept until the broker acknowledges it, across connections."""

import asyncio
import json
import logging
from collections import deque
from collections.abc import Callable, Coroutine
from functools import partial
from typing import Any

from gateway.config.mqtt import MqttConfig
from gateway.model.access import Caller
from gateway.model.writes import MAX_REQUEST_BYTES, ErrorCode, RequestKind, WriteError, WriteResult
from gateway.outputs.broker.client import Message
from gateway.outputs.broker.connection import Connection
from gateway.outputs.broker.requests import RequestRunner
from gateway.outputs.context import Context

logger = logging.getLogger(__name__)

MAX_WAITING_BYTES = 2 * 1024 * 1024  # of results that the broker has not acknowledged
_MAX_TOPIC_LENGTH = 1024
_WINDOW = 20
_KINDS: dict[str, RequestKind] = {"set": "set", "command": "command"}


class Requests:
    def __init__(self, config: MqttConfig, context: Context, runner: RequestRunner) -> None:
        self._prefix = config.prefix_for(context.name)
        self._writer = context.writer
        self._devices = context.store.devices
        self._caller = Caller("mqtt", None, config.access)
        self._runner = runner
        self._waiting: deque[tuple[str, bytes]] = deque()
        self._waiting_bytes = 0
        self._in_flight: dict[object, tuple[str, bytes]] = {}
        self._answered = asyncio.Event()
        self._dropping = False
        self.filters = [f"{self._prefix}/+/set", f"{self._prefix}/+/command"]
        if config.point_topics:
            self.filters.append(f"{self._prefix}/+/points/+/set")

    def receive(self, message: Message) -> None:
        if len(message.topic) > _MAX_TOPIC_LENGTH or self._runner.is_replay(message) or self._is_swamped():
            return
        payload = message.payload[: MAX_REQUEST_BYTES + 1]  # enough to be refused for its size
        match message.topic.removeprefix(f"{self._prefix}/").split("/"):
            case [device, leaf] if leaf in _KINDS:
                kind = _KINDS[leaf]
                self._start(device, kind, payload, partial(self._request, device, kind, payload))
            case [device, "points", point, "set"] if payload:  # an empty one clears a retained message
                self._start(device, "set", b"", partial(self._set_point, device, point, payload))

    async def deliver(self, connection: Connection, before_result: Callable[[str], None]) -> None:
        """`before_result` is given the device's name."""
        while True:
            await self.flush(connection, before_result)
            self._answered.clear()
            await self._answered.wait()

    async def flush(self, connection: Connection, before_result: Callable[[str], None]) -> None:
        while self._waiting:
            await connection.until(lambda: len(self._in_flight) < _WINDOW)
            ticket = object()
            device, payload = self._in_flight[ticket] = self._waiting.popleft()
            before_result(device)
            connection.publish(Message(f"{self._prefix}/{device}/result", payload), partial(self._delivered, ticket))

    def rewind(self) -> None:
        """Takes back what a lost connection left unacknowledged."""
        self._waiting.extendleft(reversed(self._in_flight.values()))
        self._in_flight.clear()

    def _is_swamped(self) -> bool:
        """A request that could not be answered is not run either."""
        if self._waiting_bytes > MAX_WAITING_BYTES and not self._dropping:
            logger.warning("MQTT: requests come faster than the broker takes results; some are dropped without running")
            self._dropping = True
        elif not self._waiting_bytes:
            self._dropping = False
        return self._waiting_bytes > MAX_WAITING_BYTES

    def _start(
        self, device: str, kind: RequestKind, payload: bytes, request: Callable[[], Coroutine[Any, Any, None]]
    ) -> None:
        def give_up(result: WriteResult) -> None:
            self._answer(device, _id_in(payload), result)

        if error := self._runner.refusal():
            give_up(self._writer.refuse(device, kind, None, self._caller, error))
        else:
            self._runner.start(request, give_up)

    async def _request(self, device: str, kind: RequestKind, payload: bytes) -> None:
        self._answer(device, *await self._writer.request(device, kind, payload, self._caller))

    async def _set_point(self, device: str, name: str, payload: bytes) -> None:
        try:
            text = payload.decode() if len(payload) <= MAX_REQUEST_BYTES else None
        except UnicodeDecodeError:
            text = None
        if text is None:
            error = WriteError(
                ErrorCode.BAD_REQUEST, f"expected a value as UTF-8, in at most {MAX_REQUEST_BYTES} bytes"
            )
            result = self._writer.refuse(device, "set", {name: None}, self._caller, error)
        else:
            point = self._devices[device].info.points.get(name) if device in self._devices else None
            result = await self._writer.set(device, {name: point.parse(text) if point else text}, self._caller)
        self._answer(device, None, result)

    def _answer(self, device: str, request_id: str | None, result: WriteResult) -> None:
        # A request's text may hold half a surrogate pair, which UTF-8 lacks. Its backslash form is its JSON escape.
        text = json.dumps(result.to_json(request_id), ensure_ascii=False, separators=(",", ":"))
        payload = text.encode(errors="backslashreplace")
        self._waiting.append((device, payload))
        self._waiting_bytes += len(device) + len(payload)
        self._answered.set()

    def _delivered(self, ticket: object) -> None:
        device, payload = self._in_flight.pop(ticket)
        self._waiting_bytes -= len(device) + len(payload)


def _id_in(payload: bytes) -> str | None:
    """For the few answers that do not come from the write service."""
    try:
        request_id = json.loads(payload)["id"]
    except (ValueError, LookupError, TypeError, RecursionError):
        return None
    return request_id if isinstance(request_id, str) else None
