"""Which conditions there are, and when each is active."""

from collections.abc import Iterator

from asyncua import ua

from gateway.model.points import Group
from gateway.model.reading import Reading, now_ms
from gateway.model.store import Device, LiveStore
from gateway.outputs.opcua import conditions, values
from gateway.outputs.opcua.conditions import Condition, condition_id
from gateway.outputs.opcua.stack.events import Event
from gateway.outputs.opcua.stack.monitor import Monitor
from gateway.outputs.opcua.stack.nodes import Node, Reference
from gateway.outputs.opcua.stack.space import AddressSpace
from gateway.outputs.opcua.tree import Ids, group, own_id

GATEWAY = "/Gateway"
"""The owner of the gateway's own troubles."""

_OFFLINE = "Offline"  # a capital keeps it apart from the points
_HEALTH = "health"
_UNHEALTHY = ("failure", "off_spec", "maintenance_required")
_UNREAD = ua.StatusCodes.BadWaitingForInitialData


class Alarms:
    def __init__(self, store: LiveStore, space: AddressSpace, monitor: Monitor) -> None:
        self._store, self._space, self._monitor = store, space, monitor
        self._conditions: dict[str, dict[str, Condition]] = {GATEWAY: {}}

    def add(self, device: Device) -> None:
        name = device.info.name
        online = own_id(f"{name}/Diagnostics/Online")
        found = [Condition(name, _OFFLINE, conditions.LOST, "The meter does not answer", online)]
        for point in device.info.points.values():
            source = own_id(f"{name}.{point.name}")
            if point.name == _HEALTH:
                found.append(Condition(name, _HEALTH, conditions.FAULT, "The meter reports a fault", source, _UNREAD))
            elif point.alarm and point.group is not Group.SETTING:
                sort = conditions.FAULT if point.alarm == "fault" else conditions.PROCESS
                found.append(Condition(name, point.name, sort, point.description, source, _UNREAD))
        self._conditions[name] = {condition.name: condition for condition in found}
        self.follow_online(device)
        self.follow_reading(device)

    def remove(self, name: str) -> None:
        """Nobody could acknowledge its alarms now, so a last event takes them off the clients' lists."""
        for condition in self._conditions.pop(name, {}).values():
            if condition.retained:
                condition.acknowledged = True
                self._set(condition, False, now_ms())

    def follow_online(self, device: Device) -> None:
        condition, lost = self._conditions[device.info.name][_OFFLINE], device.online is False
        if lost != condition.active:
            self._set(condition, lost, now_ms())

    def follow_reading(self, device: Device) -> None:
        """A flag that could not be read leaves its condition as it was, with a bad quality."""
        if (reading := device.reading) is None:
            return
        own = self._conditions[device.info.name]
        for name, condition in own.items():
            if name not in (_OFFLINE, _HEALTH):
                flag = reading.values.get(name)
                self._follow(condition, flag if isinstance(flag, bool) else None, reading)
        if health := own.get(_HEALTH):
            # It stands for the faults that have no flag, so that one fault is one alarm.
            state = reading.values.get(_HEALTH)
            unexplained = state in _UNHEALTHY and not any(
                each.active and each.sort is conditions.FAULT for each in own.values() if each is not health
            )
            self._follow(health, unexplained if state else None, reading)

    def follow_gateway(self) -> None:
        own = self._conditions[GATEWAY]
        for name, message in self._store.alarms.items():
            condition = own.setdefault(name, Condition(GATEWAY, name, conditions.GATEWAY, message, ua.NodeId()))
            if not condition.active or condition.description != message:
                condition.description = message
                self._set(condition, True, now_ms())
        for name, condition in own.items():
            if condition.active and name not in self._store.alarms:
                self._set(condition, False, now_ms())
        self._monitor.notify((GATEWAY, "alarms"))

    def find(self, node_id: ua.NodeId) -> Condition | None:
        owner = str(node_id.Identifier).partition("/Alarms/")[0]
        candidates = self._conditions.get(owner, {}).values()
        return next((each for each in candidates if condition_id(owner, each.name) == node_id), None)

    def retained(self) -> Iterator[Event]:
        """Lazy, so that each event is the latest at the moment when it is queued."""
        for own in list(self._conditions.values()):
            yield from (self._event(condition) for condition in list(own.values()) if condition.retained)

    def announce(self, condition: Condition) -> None:
        self._monitor.emit(self._event(condition))
        self._monitor.notify((condition.owner, "alarms"))

    def folder(self, owner: Node) -> Node:
        def members(folder: Node) -> list[Node]:
            return [condition.node(folder) for condition in self._conditions.get(owner.id.Identifier, {}).values()]

        return group(owner, "Alarms", "Its conditions", ua.NodeId(Ids.FolderType), members)

    def links(self, owner: str) -> list[Reference]:
        return [
            Reference(Ids.HasCondition, True, condition_id(owner, name)) for name in self._conditions.get(owner, ())
        ]

    def _follow(self, condition: Condition, active: bool | None, reading: Reading) -> None:
        quality = values.status_in(reading, condition.name)
        if requalified := quality != condition.quality:
            condition.set_quality(quality, reading.timestamp)
        if active is not None and active != condition.active:
            self._set(condition, active, reading.timestamp)
        elif requalified and condition.retained:
            condition.restate(reading.timestamp)
            self.announce(condition)
        elif requalified:
            self._monitor.notify((condition.owner, "alarms"))

    def _set(self, condition: Condition, active: bool, time: int) -> None:
        condition.set_active(active, time)
        self.announce(condition)

    def _event(self, condition: Condition) -> Event:
        return Event(self._space.ancestry(condition.sort.event_type), condition.fields, condition.owner)
