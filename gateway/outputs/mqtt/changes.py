"""Publishing on change: which values differ enough from those last published."""

from gateway.config.mqtt import OnChangeConfig
from gateway.model.points import Value
from gateway.model.reading import Reading
from gateway.model.units import exact


def heartbeat_due(config: OnChangeConfig, last: Reading, new: Reading) -> bool:
    """Goes by the readings' own times, so that a backlog is thinned as it would have been live."""
    return abs(new.timestamp - last.timestamp) >= config.heartbeat * 1000


def point_changed(config: OnChangeConfig, point: str, last: Reading, new: Reading) -> bool:
    if point not in last.values or last.quality_of(point) != new.quality_of(point):
        return True
    before, after = last.values[point], new.values[point]
    if before == after:
        return False
    deadband = config.deadband.get(f"{new.device}.{point}") or config.deadband.get(point)
    old, now = _number(before), _number(after)
    if deadband is None or old is None or now is None:
        return True
    return abs(exact(now) - exact(old)) > deadband.size * (abs(exact(old)) if deadband.relative else 1)


def reading_due(config: OnChangeConfig, last: Reading, new: Reading) -> bool:
    return heartbeat_due(config, last, new) or any(point_changed(config, point, last, new) for point in new.values)


def _number(value: Value) -> float | None:
    return None if isinstance(value, bool | str) else value
