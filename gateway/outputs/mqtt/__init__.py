"""Plain MQTT: readings, settings and requests as JSON."""

from gateway.outputs.mqtt.output import serve

__all__ = ["serve"]
