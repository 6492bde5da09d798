"""Metrics to and from bytes."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from google.protobuf.message import DecodeError

from gateway.model.points import Value
from gateway.model.reading import now_ms
from gateway.model.writes import MAX_REQUEST_BYTES
from gateway.outputs.sparkplug.schema import DataType, Payload

_SIGNED_BITS = {DataType.INT8: 8, DataType.INT16: 16, DataType.INT32: 32}
_UNSIGNED = (DataType.UINT8, DataType.UINT16, DataType.UINT32, DataType.UINT64)
_PROPERTY_TYPES = {
    bool: (DataType.BOOLEAN, "boolean_value"),
    int: (DataType.INT32, "int_value"),
    float: (DataType.DOUBLE, "double_value"),
    str: (DataType.STRING, "string_value"),
}

Properties = Mapping[str, bool | int | float | str]


class Metric(NamedTuple):
    datatype: DataType
    value: Value
    timestamp: int
    name: str | None = None
    alias: int | None = None
    properties: Properties | None = None


class Command(NamedTuple):
    """A metric that a host sent."""

    name: str | None
    alias: int | None
    value: Value


def encode(metrics: Iterable[Metric], seq: int | None, *, historical: bool = False) -> bytes:
    payload = Payload(timestamp=now_ms(), seq=seq)
    for metric in metrics:
        # The specification would rather see no datatype outside births, but widespread decoders need it.
        encoded = payload.metrics.add(
            name=metric.name,
            alias=metric.alias,
            timestamp=metric.timestamp,
            datatype=metric.datatype,
            is_historical=historical or None,
        )
        _set_value(encoded, metric.datatype, metric.value)
        for key, value in (metric.properties or {}).items():
            datatype, field = _PROPERTY_TYPES[type(value)]
            encoded.properties.keys.append(key)
            encoded.properties.values.add(type=datatype, **{field: value})
    return bytes(payload.SerializeToString())


def _set_value(metric: Any, datatype: DataType, value: Value) -> None:
    if value is None:
        metric.is_null = True
    elif datatype is DataType.DOUBLE:
        metric.double_value = value
    elif datatype is DataType.INT64:
        metric.long_value = int(value) % 2**64  # two's complement in an unsigned field
    elif datatype is DataType.BOOLEAN:
        metric.boolean_value = value
    else:
        metric.string_value = value


def decode(data: bytes) -> list[Command]:
    """Raises ValueError."""
    if len(data) > MAX_REQUEST_BYTES:
        raise ValueError(f"the payload is larger than {MAX_REQUEST_BYTES} bytes")
    try:
        metrics = Payload.FromString(data).metrics
    except DecodeError:
        raise ValueError("not a Sparkplug B payload") from None
    commands = [
        Command(metric.name or None, metric.alias if metric.HasField("alias") else None, _value(metric))
        for metric in metrics
    ]
    if any(isinstance(part, bytes) for command in commands for part in command):
        raise ValueError("a name or a text is not UTF-8")
    return commands


def _value(metric: Any) -> Value:
    field = metric.WhichOneof("value")
    if field is None or metric.is_null:
        return None
    value: Value = getattr(metric, field)
    if type(value) is int and metric.datatype not in _UNSIGNED:
        bits = 32 if field == "int_value" else 64
        # Hosts differ in whether they extend the sign of a short integer to the whole field.
        if (short := _SIGNED_BITS.get(metric.datatype)) and value < 1 << short:
            bits = min(bits, short)
        return value - (1 << bits) if value >> (bits - 1) else value
    return value
