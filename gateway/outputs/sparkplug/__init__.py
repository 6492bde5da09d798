"""A Sparkplug B 3.0 edge node, with a Sparkplug device for each meter."""

from gateway.outputs.sparkplug.output import serve

__all__ = ["serve"]
