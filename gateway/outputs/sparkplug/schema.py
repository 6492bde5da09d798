"""The part of Sparkplug B's protobuf schema that this node uses, by the specification's field numbers."""

from enum import IntEnum
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory


class DataType(IntEnum):
    INT8 = 1
    INT16 = 2
    INT32 = 3
    INT64 = 4
    UINT8 = 5
    UINT16 = 6
    UINT32 = 7
    UINT64 = 8
    DOUBLE = 10
    BOOLEAN = 11
    STRING = 12


_VALUE_FIELDS = (
    ("int_value", "uint32"),
    ("long_value", "uint64"),
    ("float_value", "float"),
    ("double_value", "double"),
    ("boolean_value", "bool"),
    ("string_value", "string"),
)
_MESSAGES = {
    "PropertyValue": {1: ("type", "uint32"), **dict(enumerate(_VALUE_FIELDS, start=3))},
    "PropertySet": {1: ("keys", "string[]"), 2: ("values", "PropertyValue[]")},
    "Metric": {
        1: ("name", "string"),
        2: ("alias", "uint64"),
        3: ("timestamp", "uint64"),
        4: ("datatype", "uint32"),
        5: ("is_historical", "bool"),
        7: ("is_null", "bool"),
        9: ("properties", "PropertySet"),
        **dict(enumerate(_VALUE_FIELDS, start=10)),
    },
    "Payload": {1: ("timestamp", "uint64"), 2: ("metrics", "Metric[]"), 3: ("seq", "uint64")},
}


def _build() -> Any:
    kinds = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="sparkplug.proto", package="sparkplug", syntax="proto2")
    for message_name, fields in _MESSAGES.items():
        message = file.message_type.add(name=message_name)
        for number, (name, kind) in fields.items():
            label = kinds.LABEL_REPEATED if kind.endswith("[]") else kinds.LABEL_OPTIONAL
            field = message.field.add(name=name, number=number, label=label)
            if (element := kind.removesuffix("[]")) in _MESSAGES:
                field.type, field.type_name = kinds.TYPE_MESSAGE, f".sparkplug.{element}"
            else:
                field.type = getattr(kinds, f"TYPE_{element.upper()}")
            if (name, kind) in _VALUE_FIELDS:
                if not message.oneof_decl:
                    message.oneof_decl.add(name="value")
                field.oneof_index = 0
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("sparkplug.Payload"))


Payload = _build()
