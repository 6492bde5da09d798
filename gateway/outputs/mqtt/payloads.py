"""What goes into the messages."""

import json

from gateway.model.points import Value

ONLINE = b"online"
OFFLINE = b"offline"

_ENCODER = json.JSONEncoder(ensure_ascii=False, allow_nan=False, check_circular=False, separators=(",", ":"))


def encode(document: object) -> bytes:
    # A request's id may hold half a surrogate pair, which UTF-8 cannot carry. Its backslash form is its JSON escape.
    return _ENCODER.encode(document).encode(errors="backslashreplace")


def bare(value: Value) -> bytes:
    return value.encode() if isinstance(value, str) and value else encode(value)
