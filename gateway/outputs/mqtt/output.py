"""Joins the live store, the reading log and the write service to whichever connection is up."""

import asyncio
import logging
from typing import NamedTuple

from gateway.config.mqtt import MqttConfig
from gateway.model.store import Device, OutputStatus
from gateway.outputs.broker.client import Message
from gateway.outputs.broker.connection import Connection
from gateway.outputs.broker.link import Link
from gateway.outputs.context import Context
from gateway.outputs.mqtt.requests import Requests
from gateway.outputs.mqtt.retained import Part, RetainedTopics, gateway_status
from gateway.outputs.mqtt.telemetry import Telemetry

logger = logging.getLogger(__name__)


async def serve(config: MqttConfig, context: Context, status: OutputStatus) -> None:
    _warn_of_unknown_names(config, context)
    await _Output(config, context, status).run()


class _Session(NamedTuple):
    retained: RetainedTopics
    telemetry: Telemetry


class _Output(Link):
    def __init__(self, config: MqttConfig, context: Context, status: OutputStatus) -> None:
        super().__init__("MQTT", config, f"flowgw-{context.name}", context, status)
        self._config = config
        self._prefix = config.prefix_for(context.name)
        self._session: _Session | None = None
        self._requests = Requests(config, context, self._runner)

    def will(self) -> Message:
        return gateway_status(self._prefix, online=False)

    def receive(self, message: Message) -> None:
        self._requests.receive(message)

    async def converse(self, connection: Connection) -> None:
        self._session = session = _Session(
            RetainedTopics(connection, self._config, self._context),
            Telemetry(connection, self._cursor, self._prefix, self._config.on_change, self._show_backlog),
        )
        self._requests.rewind()
        try:
            subscribed = await self.subscribe(connection, self._requests.filters)
            await connection.run(
                self._requests.deliver(connection, session.retained.hurry),
                self._publish(connection, session, subscribed),
            )
        finally:
            if not connection.is_open:
                self._session = None

    async def _publish(self, connection: Connection, session: _Session, subscribed: bool) -> None:
        await session.retained.announce()
        session.retained.set_gateway_online(subscribed)
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(session.retained.run())
            tasks.create_task(session.telemetry.run())
            if not subscribed:
                await self.keep_subscribing(connection, self._requests.filters)
                session.retained.set_gateway_online(True)

    async def farewell(self, connection: Connection) -> None:
        if session := self._session:
            await self._runner.finish()
            await self._requests.flush(connection, session.retained.hurry)
            self._session = None
            session.retained.sign_off()

    def reading_taken(self, device: Device) -> None:
        if self._session:
            self._session.telemetry.reading_taken()
            if self._config.point_topics:
                self._session.retained.changed(device, Part.READING_POINTS)
        self._show_backlog()

    def online_changed(self, device: Device) -> None:
        if self._session:
            self._session.retained.changed(device, Part.STATUS)

    def settings_changed(self, device: Device) -> None:
        if self._session:
            self._session.retained.changed(device, Part.SETTINGS, Part.SETTING_POINTS)

    def device_described(self, device: Device) -> None:
        if self._session:
            self._session.retained.device_described(device)

    def device_added(self, device: Device) -> None:
        if self._session:
            self._session.retained.device_came_or_went(device)

    device_removed = device_added


def _warn_of_unknown_names(config: MqttConfig, context: Context) -> None:
    devices = context.store.devices
    for key in config.on_change.deadband if config.on_change else ():
        name, _, point = key.rpartition(".")
        if not any(point in device.info.points for device in devices.values() if name in ("", device.info.name)):
            logger.warning("mqtt.on_change.deadband: no meter has %r; see `flowgw models` for the points", key)
    for name in config.home_assistant.media if config.home_assistant else ():
        if name not in devices:
            logger.warning("mqtt.home_assistant.media: there is no device %r", name)
