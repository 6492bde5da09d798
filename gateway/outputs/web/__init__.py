"""The web console, the HTTP API and the Prometheus metrics."""

from gateway.outputs.web.server import serve

__all__ = ["serve"]
