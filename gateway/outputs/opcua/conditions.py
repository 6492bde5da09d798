"""One alarm's state, as events and as nodes (OPC 10000-9)."""

from collections import deque
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from asyncua import ua

from gateway.model.reading import now_ms
from gateway.outputs.opcua.stack.events import CONDITION_ID, base_fields
from gateway.outputs.opcua.stack.nodes import Node, Reference, Sample, bad, text, to_datetime
from gateway.outputs.opcua.tree import Ids, Type, group, own_id, path_id, variable

METHODS = (Ids.AcknowledgeableConditionType_Acknowledge, Ids.ConditionType_AddComment)

_VARIABLE_TYPES = {
    **dict.fromkeys(("EnabledState", "ActiveState", "AckedState"), Ids.TwoStateVariableType),
    **dict.fromkeys(("Quality", "LastSeverity", "Comment"), Ids.ConditionVariableType),
}
_ANSWERABLE_EVENTS = 16


class Sort(NamedTuple):
    event_type: int
    severity: int
    condition_class: int
    class_name: str


LOST = Sort(Ids.SystemOffNormalAlarmType, 800, Ids.SystemConditionClassType, "System")
GATEWAY = Sort(Ids.SystemOffNormalAlarmType, 700, Ids.SystemConditionClassType, "System")
FAULT = Sort(Ids.InstrumentDiagnosticAlarmType, 700, Ids.MaintenanceConditionClassType, "Maintenance")
PROCESS = Sort(Ids.OffNormalAlarmType, 500, Ids.ProcessConditionClassType, "Process")


def condition_id(owner: str, name: str) -> ua.NodeId:
    return path_id(own_id(f"{owner}/Alarms"), name)


class Condition:
    def __init__(
        self, owner: str, name: str, sort: Sort, description: str, input_node: ua.NodeId, quality: int = 0
    ) -> None:
        self.owner, self.name, self.sort, self.description = owner, name, sort, description
        self.active = False
        self.acknowledged = True
        self.quality = quality  # the status code of the value that it follows
        self.event_ids: deque[bytes] = deque(maxlen=_ANSWERABLE_EVENTS)  # since it last became active
        self.fields: dict[str, Sample] = {}
        self._input_node = input_node
        self._comment, self._commenter = "", ""
        self._changed = self._commented = self._quality_changed = 0

    @property
    def retained(self) -> bool:
        return self.active or not self.acknowledged

    def set_active(self, active: bool, time: int) -> None:
        if active and not self.active:
            self.acknowledged = False
            self.event_ids.clear()
        self.active, self._changed = active, time
        self.restate(time)

    def set_quality(self, quality: int, time: int) -> None:
        """Leaves `fields` to be restated, since most conditions are never looked at."""
        self.quality, self._quality_changed, self.fields = quality, time, {}

    def annotate(self, comment: str | None, user: str | None, *, acknowledge: bool) -> None:
        self.acknowledged |= acknowledge
        self._commenter = user or ""
        if comment:
            self._comment, self._commented = comment, now_ms()
        self.restate(now_ms())

    def restate(self, time: int) -> None:
        """Makes `fields` those of a new event."""
        source_name, sort = self.owner.lstrip("/"), self.sort
        message = f"{source_name}: {self.description}{'' if self.active else ' (cleared)'}"
        changed = Sample(to_datetime(self._changed or time), Type.DateTime)
        self.fields = base_fields(sort.event_type, own_id(self.owner), source_name, message, sort.severity, time) | {
            CONDITION_ID: Sample(condition_id(self.owner, self.name), Type.NodeId),
            "ConditionName": Sample(self.name, Type.String),
            "ConditionClassId": Sample(ua.NodeId(sort.condition_class), Type.NodeId),
            "ConditionClassName": text(sort.class_name),
            "BranchId": Sample(ua.NodeId(), Type.NodeId),
            "Retain": Sample(self.retained, Type.Boolean),
            "EnabledState": text("Enabled"),
            "EnabledState/Id": Sample(True, Type.Boolean),
            "ActiveState": text("Active" if self.active else "Inactive"),
            "ActiveState/Id": Sample(self.active, Type.Boolean),
            "ActiveState/TransitionTime": changed,
            "AckedState": text("Acknowledged" if self.acknowledged else "Unacknowledged"),
            "AckedState/Id": Sample(self.acknowledged, Type.Boolean),
            "Quality": Sample(ua.StatusCode(self.quality), Type.StatusCode),
            "Quality/SourceTimestamp": Sample(to_datetime(self._quality_changed or time), Type.DateTime),
            "LastSeverity": Sample(sort.severity, Type.UInt16),
            "LastSeverity/SourceTimestamp": changed,
            "Comment": text(self._comment),
            "Comment/SourceTimestamp": Sample(to_datetime(self._commented or time), Type.DateTime),
            "ClientUserId": Sample(self._commenter, Type.String),
            "InputNode": Sample(self._input_node, Type.NodeId),
            "NormalState": Sample(ua.NodeId(), Type.NodeId),
            "SuppressedOrShelved": Sample(False, Type.Boolean),
        }
        self.event_ids.append(self.fields["EventId"].value)

    def node(self, folder: Node) -> Node:
        links = [Reference(Ids.HasComponent, True, ua.NodeId(method)) for method in METHODS]
        links.append(Reference(Ids.HasCondition, False, own_id(self.owner)))
        kind, members = ua.NodeId(self.sort.event_type), partial(self._members, "")
        return group(folder, self.name, self.description, kind, members, links=lambda: links)

    def _members(self, above: str, parent: Node) -> Iterator[Node]:
        for path, sample in self._stated().items():
            prefix, _, name = path.rpartition("/")
            if name and prefix == above:
                kind = _VARIABLE_TYPES.get(path, Ids.PropertyType)
                read, members = partial(self._field, path), partial(self._members, path)
                feed = self.owner, "alarms"
                yield variable(parent, name, sample.type.value, read, feed, kind, namespace=0, children=members)

    def _field(self, path: str) -> Sample:
        """A tag on the active state sees no Quality field, so its own status says when the state is in doubt."""
        sample = self._stated()[path]
        if path not in ("ActiveState", "ActiveState/Id"):
            return sample
        return bad(self.quality) if ua.StatusCode(self.quality).is_bad() else sample._replace(status=self.quality)

    def _stated(self) -> dict[str, Sample]:
        if not self.fields:
            self.restate(now_ms())
        return self.fields
