"""Modbus RTU flow meters on OPC UA, MQTT and Sparkplug B."""

__version__ = "1.0.0"
