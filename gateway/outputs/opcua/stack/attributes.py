"""Reading a node's attributes."""

import re
from collections.abc import Callable

from asyncua import ua

from gateway.model.access import Access
from gateway.model.reading import now_ms
from gateway.outputs.opcua.stack.codec import Encoded, encode_data_value
from gateway.outputs.opcua.stack.nodes import Node, Sample, bad, text
from gateway.outputs.opcua.stack.requests import Request, check_timestamps, operations
from gateway.outputs.opcua.stack.space import AddressSpace

Attribute, Class, Type = ua.AttributeIds, ua.NodeClass, ua.VariantType

_INDEX_RANGE = re.compile(r"([0-9]{1,10})(?::([0-9]{1,10}))?")
_ANY = ~0
_VARIABLES = Class.Variable | Class.VariableType
_TYPES = Class.ObjectType | Class.VariableType | Class.ReferenceType | Class.DataType


def _permits(node: Node, access: Access) -> bool:
    return node.access is not None and access >= node.access


def _access_level(node: Node, access: Access) -> Sample:
    writable = ua.AccessLevel.CurrentWrite.mask * _permits(node, access)
    history = ua.AccessLevel.HistoryRead.mask * node.historizing
    return Sample(ua.AccessLevel.CurrentRead.mask | writable | history, Type.Byte)


_DEFAULTS: dict[int, tuple[int, Callable[[Node, Access], Sample]]] = {
    Attribute.NodeId: (_ANY, lambda node, _: Sample(node.id, Type.NodeId)),
    Attribute.NodeClass: (_ANY, lambda node, _: Sample(node.node_class, Type.Int32)),
    Attribute.BrowseName: (_ANY, lambda node, _: Sample(node.name, Type.QualifiedName)),
    Attribute.DisplayName: (_ANY, lambda node, _: text(node.name.Name)),
    Attribute.Description: (_ANY, lambda node, _: text(node.description)),
    Attribute.WriteMask: (_ANY, lambda *_: Sample(0, Type.UInt32)),
    Attribute.UserWriteMask: (_ANY, lambda *_: Sample(0, Type.UInt32)),
    Attribute.IsAbstract: (_TYPES, lambda *_: Sample(False, Type.Boolean)),
    Attribute.EventNotifier: (Class.Object, lambda *_: Sample(0, Type.Byte)),
    Attribute.Value: (_VARIABLES, lambda node, _: node.read() if node.read else Sample(None)),
    Attribute.DataType: (_VARIABLES, lambda node, _: Sample(node.data_type, Type.NodeId)),
    Attribute.ValueRank: (_VARIABLES, lambda *_: Sample(ua.ValueRank.Scalar, Type.Int32)),
    Attribute.ArrayDimensions: (_VARIABLES, lambda *_: Sample(None)),
    Attribute.AccessLevel: (Class.Variable, lambda node, _: _access_level(node, Access.SERVICE)),
    Attribute.UserAccessLevel: (Class.Variable, _access_level),
    Attribute.MinimumSamplingInterval: (Class.Variable, lambda *_: Sample(0.0, Type.Double)),
    Attribute.Historizing: (Class.Variable, lambda node, _: Sample(node.historizing, Type.Boolean)),
    Attribute.Executable: (Class.Method, lambda node, _: Sample(node.access is not None, Type.Boolean)),
    Attribute.UserExecutable: (Class.Method, lambda node, access: Sample(_permits(node, access), Type.Boolean)),
}
"""The node classes that have each attribute, and its value where a node states none."""


def read_attribute(node: Node | None, attribute: int, access: Access = Access.NONE) -> Sample:
    if node is None:
        return bad(ua.StatusCodes.BadNodeIdUnknown)
    if attribute == Attribute.Value and node.read:
        return node.read()
    if stated := node.attributes.get(attribute):
        return stated
    if attribute in _DEFAULTS:
        classes, default = _DEFAULTS[attribute]
        if node.node_class & classes:
            return default(node, access)
    return bad(ua.StatusCodes.BadAttributeIdInvalid)


def read_part(node: Node | None, wanted: ua.ReadValueId, access: Access) -> Sample:
    """`read_attribute`, in the encoding and index range that the client names."""
    sample = read_attribute(node, wanted.AttributeId, access)
    if wanted.DataEncoding.Name and sample.value is not None:
        if sample.type != Type.ExtensionObject:
            return bad(ua.StatusCodes.BadDataEncodingInvalid)
        if wanted.DataEncoding.Name != "Default Binary":
            return bad(ua.StatusCodes.BadDataEncodingUnsupported)
    return _slice(sample, wanted.IndexRange) if wanted.IndexRange else sample


def _slice(sample: Sample, index_range: str) -> Sample:
    match = _INDEX_RANGE.fullmatch(index_range)
    if not match or (match[2] and int(match[2]) <= int(match[1])):
        return bad(ua.StatusCodes.BadIndexRangeInvalid)
    if sample.value is None:
        return sample
    first, last = int(match[1]), int(match[2] or match[1])
    if not isinstance(sample.value, list | str | bytes) or first >= len(sample.value):
        return bad(ua.StatusCodes.BadIndexRangeNoData)
    return sample._replace(value=sample.value[first : last + 1])


async def read(space: AddressSpace, request: Request, parameters: ua.ReadParameters) -> ua.ReadResponse:
    if parameters.MaxAge < 0:
        raise ua.UaStatusCodeError(ua.StatusCodes.BadMaxAgeInvalid)
    timestamps, now = check_timestamps(parameters.TimestampsToReturn), now_ms()
    access = request.session.access
    return ua.ReadResponse(
        Results=[
            Encoded(encode_data_value(read_part(space.find(wanted.NodeId), wanted, access), timestamps, now))
            async for wanted in operations(parameters.NodesToRead)
        ]
    )
