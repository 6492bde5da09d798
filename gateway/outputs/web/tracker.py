"""Which meters have changed, and when each was last heard, on a clock that never steps."""

import secrets
import time

from gateway.model.quality import NO_RESPONSE
from gateway.model.reading import now_ms
from gateway.model.store import Bus, Device, Listener, LiveStore


class Tracker(Listener):
    def __init__(self, store: LiveStore) -> None:
        self._store = store
        self._started = time.monotonic()
        self._roster = secrets.token_hex(8)  # replaced when meters or buses come or go
        self._revision = 0
        self._changed: dict[str, int] = {}
        self._heard: dict[str, float] = {}
        for device in store.devices.values():
            if device.reading and _has_answered(device):
                self._heard[device.info.name] = -max(0, now_ms() - device.reading.timestamp) / 1000

    def clock(self) -> float:
        return round(time.monotonic() - self._started, 3)

    def heard_at(self, device: Device) -> float | None:
        return self._heard.get(device.info.name)

    def age(self, device: Device) -> float | None:
        heard = self.heard_at(device)
        return None if heard is None else round(self.clock() - heard, 3)

    @property
    def cursor(self) -> str:
        return f"{self._roster}-{self._revision}"

    def changed_since(self, cursor: str) -> list[Device] | None:
        """None if the cursor is from another set of meters, so that its holder has to start afresh."""
        roster, _, revision = cursor.partition("-")
        if roster != self._roster or not revision.isdecimal() or len(revision) > 20:
            return None
        seen = int(revision)
        return [self._store.devices[name] for name, changed in self._changed.items() if changed > seen]

    def bus_added(self, bus: Bus) -> None:
        self._change_roster()

    def bus_removed(self, bus: Bus) -> None:
        self._change_roster()

    def device_added(self, device: Device) -> None:
        self._change_roster()

    def device_removed(self, device: Device) -> None:
        self._heard.pop(device.info.name, None)
        self._change_roster()

    def device_described(self, device: Device) -> None:
        self._note_change(device)

    def online_changed(self, device: Device) -> None:
        self._note_change(device)

    def reading_taken(self, device: Device) -> None:
        if _has_answered(device):
            self._heard[device.info.name] = self.clock()
        self._note_change(device)

    def _note_change(self, device: Device) -> None:
        self._revision += 1
        self._changed[device.info.name] = self._revision

    def _change_roster(self) -> None:
        self._roster = secrets.token_hex(8)
        self._changed.clear()


def _has_answered(device: Device) -> bool:
    """The reading that reports a lost meter is news, but not data."""
    return device.reading is not None and NO_RESPONSE not in device.reading.quality.values()
