"""The OPC UA server. This package gives meters their nodes; `stack` speaks the protocol."""

from gateway.outputs.opcua.service import serve

__all__ = ["serve"]
