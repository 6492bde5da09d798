"""A retained topic for each point, with its bare value. These show the present; only telemetry has a backlog."""

from collections.abc import Iterator

from gateway.config.mqtt import OnChangeConfig
from gateway.model.points import DeviceInfo
from gateway.model.reading import Reading
from gateway.outputs.broker.client import Message
from gateway.outputs.mqtt.changes import heartbeat_due, point_changed
from gateway.outputs.mqtt.payloads import bare


class PointTopics:
    """Remembers what it published on one connection."""

    def __init__(self, prefix: str, on_change: OnChangeConfig | None) -> None:
        self._prefix = prefix
        self._on_change = on_change
        self._published: dict[str, dict[str, Reading]] = {}  # by device and point, the reading it was taken from

    def topics(self, info: DeviceInfo) -> Iterator[str]:
        for point in info.points:
            yield self._topic(info.name, point)
            yield f"{self._topic(info.name, point)}/quality"

    def forget(self, device: str) -> None:
        self._published.pop(device, None)

    def of_reading(self, reading: Reading) -> Iterator[Message]:
        config = self._on_change
        for point, last in self._pairs(reading):
            if (
                not (config and last)
                or heartbeat_due(config, last, reading)
                or point_changed(config, point, last, reading)
            ):
                yield from self._publish(point, last, reading)

    def of_settings(self, settings: Reading) -> Iterator[Message]:
        for point, last in self._pairs(settings):
            state = settings.values[point], settings.quality_of(point)
            if last is None or state != (last.values[point], last.quality_of(point)):
                yield from self._publish(point, last, settings)

    def _pairs(self, reading: Reading) -> list[tuple[str, Reading | None]]:
        published = self._published.get(reading.device, {})
        return [(point, published.get(point)) for point in reading.values]

    def _publish(self, point: str, last: Reading | None, new: Reading) -> list[Message]:
        self._published.setdefault(new.device, {})[point] = new
        topic, quality = self._topic(new.device, point), new.quality_of(point)
        value = Message(topic, bare(new.values[point]), retain=True)
        if last and last.quality_of(point) == quality:
            return [value]
        label = Message(f"{topic}/quality", quality.encode(), retain=True)
        # In this order, a doubtful value is never seen beside `good`.
        return [label, value] if point in new.quality else [value, label]

    def _topic(self, device: str, point: str) -> str:
        return f"{self._prefix}/{device}/points/{point}"
