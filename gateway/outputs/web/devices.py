"""The routes that show meters: what each offers, and its latest values."""

from dataclasses import asdict
from typing import Any

from aiohttp import web

from gateway.model.points import DeviceInfo, Group, PointInfo
from gateway.model.quality import NOT_READ
from gateway.model.reading import Reading
from gateway.model.store import Device
from gateway.outputs.web.messages import CONTEXT, TRACKER, device_of, in_slices, json_array, reply, stream
from gateway.outputs.web.tracker import Tracker


async def show_all(request: web.Request) -> web.StreamResponse:
    tracker, devices = request.app[TRACKER], list(request.app[CONTEXT].store.devices.values())
    return await stream(request, in_slices(json_array(_summary(device, tracker) for device in devices)))


async def show(request: web.Request) -> web.Response:
    return reply(device_json(device_of(request), request.app[TRACKER]))


async def show_meta(request: web.Request) -> web.Response:
    return reply(meta_json(device_of(request).info))


def device_json(device: Device, tracker: Tracker) -> dict[str, Any]:
    return _summary(device, tracker) | {
        "settings": _reading_json(device.info, device.settings, settings=True),
        "counters": asdict(device.counters),
        "cycle_time": device.cycle_time,
        "write_budget": device.write_budget,
        "lifetime_writes": device.lifetime_writes,
    }


def meta_json(info: DeviceInfo) -> dict[str, Any]:
    return {
        "model": info.model,
        "vendor": info.vendor,
        "product": info.product,
        "poll_interval": info.poll_interval,
        "access": str(info.access),
        "points": {name: _point_json(point) for name, point in info.points.items()},
        "commands": {
            name: {"description": command.description, "access": str(command.access)}
            for name, command in info.commands.items()
        },
    }


def _summary(device: Device, tracker: Tracker) -> dict[str, Any]:
    info = device.info
    return _reading_json(info, device.reading, settings=False) | {
        "model": info.model,
        "bus": info.bus,
        "address": info.address,
        "online": device.online,
        "age": tracker.age(device),
    }


def _reading_json(info: DeviceInfo, reading: Reading | None, *, settings: bool) -> dict[str, Any]:
    if reading:
        return reading.to_json()
    names = [name for name, point in info.points.items() if (point.group is Group.SETTING) == settings]
    return {
        "device": info.name,
        "timestamp": None,
        "values": dict.fromkeys(names),
        "quality": dict.fromkeys(names, NOT_READ),
    }


def _point_json(point: PointInfo) -> dict[str, Any]:
    known = {
        "choices": list(point.choices.values()) or None,
        "minimum": point.minimum,
        "maximum": point.maximum,
        "step": point.step,
        "access": point.access and str(point.access),
        "counter": point.counter or None,
        "alarm": point.alarm,
    }
    return {
        "description": point.description,
        "group": point.group,
        "kind": point.kind,
        "unit": point.unit,
        "writable": point.writable,
        **{key: value for key, value in known.items() if value is not None},
    }
