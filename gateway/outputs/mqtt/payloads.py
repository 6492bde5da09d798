"""What goes into the messages."""

from pydantic_core import to_json

from gateway.model.points import Value

ONLINE = b"online"
OFFLINE = b"offline"


def encode(document: object) -> bytes:
    """Several times quicker than `json.dumps`."""
    return to_json(document, inf_nan_mode="null")


def bare(value: Value) -> bytes:
    """An empty text goes in quotes, since an empty message would clear its topic."""
    return value.encode() if isinstance(value, str) and value else encode(value)
