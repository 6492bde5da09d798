"""What the edge node publishes on one connection: births, changes and deaths, all in one sequence."""

import asyncio
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from gateway import __version__
from gateway.model.quality import NO_RESPONSE
from gateway.model.reading import Reading, now_ms
from gateway.model.store import Device, LiveStore
from gateway.outputs.broker.client import Message
from gateway.outputs.broker.connection import Connection
from gateway.outputs.sparkplug.device import Aliases, DeviceMetrics
from gateway.outputs.sparkplug.payloads import Metric, encode
from gateway.outputs.sparkplug.schema import DataType

NAMESPACE = "spBv1.0"
REBIRTH = "Node Control/Rebirth"


class NodeId(NamedTuple):
    group: str
    name: str

    def topic(self, kind: str, *device: str) -> str:
        return "/".join((NAMESPACE, self.group, kind, self.name, *device))


def death_certificate(node: NodeId, bd_seq: int) -> Message:
    return Message(node.topic("NDEATH"), encode([Metric(DataType.INT64, bd_seq, now_ms(), "bdSeq")], seq=None))


class Session:
    """Changes go out at once. While the socket is full they are only noted, and hosts then get the newest state."""

    def __init__(
        self,
        connection: Connection,
        node: NodeId,
        bd_seq: int,
        aliases: Aliases,
        store: LiveStore,
        on_live: Callable[[Reading], None],
    ) -> None:
        """`on_live` is told of each reading that needs no replay."""
        self._connection = connection
        self._node = node
        self._bd_seq = bd_seq
        self._store = store
        self._on_live = on_live
        self._seq = 0
        self._aliases = aliases
        self._alarms_alias = aliases.of("", "Alarms")
        self._metrics: dict[str, DeviceMetrics] = {}
        self._outdated: dict[str, None] = {}
        self._answers: dict[str, tuple[str, Iterable[str]]] = {}
        self._revived: set[str] = set()  # born only for their stored readings
        self._alarms = ""
        self._birth_due = True
        self._flowing = False  # every birth is out, so data may follow
        self._flow_resumed = asyncio.Event()
        self._work = asyncio.Event()

    @property
    def metrics(self) -> Mapping[str, DeviceMetrics]:
        return self._metrics

    async def run(self) -> None:
        try:
            while True:
                await self._connection.until(lambda: self._connection.is_writable)
                if self._birth_due:
                    await self._give_birth()
                elif self._outdated:
                    self._update(next(iter(self._outdated)))
                elif self._alarms != self._present_alarms():
                    self._alarms = self._present_alarms()
                    self._publish("NDATA", [Metric(DataType.STRING, self._alarms, now_ms(), alias=self._alarms_alias)])
                else:
                    self._work.clear()
                    await self._work.wait()
        finally:
            self._flowing = False

    def rebirth(self) -> None:
        self._birth_due, self._flowing = True, False
        self._flow_resumed.clear()
        self._work.set()

    def alarms_changed(self) -> None:
        self._work.set()

    def changed(self, name: str, *, at_once: bool = True) -> None:
        if at_once and self._flowing and self._connection.is_writable:
            self._update(name)
        else:
            self._outdated[name] = None
            self._work.set()

    def answer(self, name: str, result: str, named: Iterable[str]) -> None:
        if name in self._metrics:
            self._answers[name] = result, named
            self.changed(name)

    async def ready(self) -> None:
        """Waits until `replay` may be called."""
        await self._connection.until(lambda: self._connection.is_writable)
        while not self._flowing:
            await self._flow_resumed.wait()

    def replay(self, reading: Reading) -> None:
        """Data needs a birth before it, so a meter that is not answering now is born, with bad values, for a while."""
        device, metrics = self._store.devices.get(reading.device), self._metrics.get(reading.device)
        if device is None or metrics is None:
            return
        if not metrics.born_as:
            if all(reading.quality_of(name) == NO_RESPONSE for name in reading.values):
                return
            self._revived.add(reading.device)
            self._update(reading.device)
        if history := metrics.history(reading):
            self._publish("DDATA", history, reading.device, historical=True)

    def replay_ended(self) -> None:
        while self._revived:
            self.changed(self._revived.pop())

    def sign_off(self, on_acknowledged: Callable[[], None] | None) -> None:
        for name in list(self._answers) if not self._birth_due else ():
            self._update(name)
        self._connection.publish(death_certificate(self._node, self._bd_seq), on_acknowledged)

    async def _give_birth(self) -> None:
        self._birth_due = False
        self._seq = 0
        self._metrics.clear()
        self._alarms = self._present_alarms()
        now = now_ms()
        node_metrics = [
            Metric(DataType.INT64, self._bd_seq, now, "bdSeq"),
            Metric(DataType.BOOLEAN, False, now, REBIRTH),
            Metric(DataType.STRING, __version__, now, "Properties/Version"),
            Metric(DataType.STRING, self._alarms, now, "Alarms", self._alarms_alias),
        ]
        self._publish("NBIRTH", node_metrics)
        for name in list(self._store.devices):
            await self._connection.until(lambda: self._connection.is_writable)
            if self._birth_due:
                return
            if device := self._store.devices.get(name):
                self._metrics[name] = metrics = DeviceMetrics(device.info, self._aliases)
                if self._is_alive(device):
                    self._publish_birth(device, metrics)
        self._flowing = True
        self._flow_resumed.set()

    def _update(self, name: str) -> None:
        self._outdated.pop(name, None)
        answer = self._answers.pop(name, None)
        device, metrics = self._store.devices.get(name), self._metrics.get(name)
        if metrics is None:
            return
        alive = device is not None and self._is_alive(device)
        # Units and limits travel only in a birth.
        if metrics.born_as and not (device and alive and device.info.points == metrics.born_as.points):
            metrics.born_as = None
            self._publish("DDEATH", [], name)
        if device and alive:
            if not metrics.born_as:
                self._publish_birth(device, metrics)
            elif device.online:
                if changes := metrics.changes(device):
                    self._publish("DDATA", changes, name)
                self._note_live(device)
            if answer:
                self._publish("DDATA", metrics.answer(*answer), name)

    def _publish_birth(self, device: Device, metrics: DeviceMetrics) -> None:
        self._publish("DBIRTH", metrics.birth(device), device.info.name)
        self._note_live(device)

    def _note_live(self, device: Device) -> None:
        if device.online and device.reading:
            self._on_live(device.reading)

    def _is_alive(self, device: Device) -> bool:
        return bool(device.online and device.reading) or device.info.name in self._revived

    def _present_alarms(self) -> str:
        return "\n".join(self._store.alarms.values())

    def _publish(self, kind: str, metrics: list[Metric], *device: str, historical: bool = False) -> None:
        payload = encode(metrics, self._seq, historical=historical)
        self._seq = (self._seq + 1) % 256
        self._connection.publish(Message(self._node.topic(kind, *device), payload, qos=0))
