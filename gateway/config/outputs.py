"""Checks of the output sections against each other, the meters and the disk."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gateway.config.buses import BusConfig
from gateway.config.findings import Findings
from gateway.config.listen import Listen
from gateway.config.mqtt import MqttConfig
from gateway.files.errors import nearest, shown
from gateway.model.access import Access

OUTPUTS = ("mqtt", "sparkplug", "opcua", "http")

_EVERY_ADDRESS = {"0.0.0.0", "::"}


def check_outputs(given: dict[str, Any], buses: Mapping[str, BusConfig], findings: Findings) -> None:
    """`given` is the valid part of the site file."""
    mqtt, sparkplug, opcua, http = (given.get(name) for name in OUTPUTS)
    for name in OUTPUTS:
        for key, value in given.get(name) or ():
            # Only a warning, since a file is often checked away from the machine that runs it.
            if isinstance(value, Path) and not os.access(value, os.R_OK):
                findings.warn((name, key), f"{key}: {value} is missing or unreadable here; {name} needs it to start")
    if opcua and http and _overlap(opcua.listen, http.listen):
        findings.error(("http", "listen"), f"opcua also listens on port {http.listen.port}; give each its own port")
    if (
        mqtt
        and sparkplug
        and mqtt.client_id
        and (mqtt.client_id, mqtt.address) == (sparkplug.client_id, sparkplug.address)
    ):
        findings.error(("sparkplug", "client_id"), "mqtt has this client_id too; give each its own")
    if not given.get("users"):
        if opcua and opcua.anonymous is Access.NONE:
            findings.warn(("opcua",), "no OPC UA client can log in; add users, or set anonymous: read")
        if http and http.anonymous_access is Access.NONE:
            findings.warn(("http",), "nobody can open the console; add users, or set anonymous: read")
    if mqtt:
        _check_references(mqtt, buses, findings)


def _overlap(first: Listen, second: Listen) -> bool:
    hosts = {first.host, second.host}
    return first.port == second.port and (len(hosts) == 1 or not hosts.isdisjoint(_EVERY_ADDRESS))


def _check_references(mqtt: MqttConfig, buses: Mapping[str, BusConfig], findings: Findings) -> None:
    devices = {name: device for bus in buses.values() for name, device in bus.devices.items()}
    document = findings.document
    if len(devices) < sum(len(document.keys(("buses", bus, "devices"))) for bus in document.keys(("buses",))):
        return  # a faulty meter's points are not known
    for name in mqtt.home_assistant.media if mqtt.home_assistant else ():
        if name not in devices:
            message = f"unknown device {shown(name)}; {nearest(name, devices)}"
            findings.error(("mqtt", "home_assistant", "media", name), message)
    for key in mqtt.on_change.deadband if mqtt.on_change else ():
        where = ("mqtt", "on_change", "deadband", key)
        name, _, point = key.rpartition(".")
        if name and name not in devices:
            findings.error(where, f"unknown device {shown(name)}; {nearest(name, devices)}")
            continue
        meant = [devices[name]] if name else devices.values()
        if point not in (points := {each: None for device in meant for each in device.profile.describe()}):
            findings.error(where, f"unknown point {shown(point)}; {nearest(point, points)}")
