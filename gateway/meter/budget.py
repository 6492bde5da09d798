"""The token bucket that protects a meter's EEPROM."""

import math
from collections.abc import Callable

from gateway.config.site import DeviceConfig
from gateway.meter.moment import Moment
from gateway.model.store import Device
from gateway.model.writes import ErrorCode, WriteError
from gateway.storage import StateStore, StorageError

DAY = 86400


class Budget:
    def __init__(
        self, config: DeviceConfig, device: Device, state: StateStore, clock: Callable[[], Moment] = Moment.now
    ) -> None:
        self._config, self._device, self._state, self._clock = config, device, state, clock
        self._key = f"budget/{config.name}"
        saved = state.get(self._key) or {"tokens": config.budget_burst, "at": clock(), "registers": 0}
        device.write_budget = min(saved["tokens"], config.budget_burst)
        device.lifetime_writes = saved["registers"]
        self._at = Moment(*saved["at"])

    def refill(self) -> None:
        now, device = self._clock(), self._device
        earned = now.since(self._at) * self._config.budget_per_day / DAY
        self._at = now
        if device.write_budget < self._config.budget_burst:
            device.write_budget = min(self._config.budget_burst, device.write_budget + earned)
            self._state.save_later(self._key, self._record())

    def require_token(self) -> None:
        """Raises WriteError."""
        self.refill()
        if self._device.write_budget < 1:
            raise WriteError(ErrorCode.RATE_LIMITED, f"the write budget is spent; {self._outlook()}")

    async def take(self, registers: int) -> None:
        """Pays for a request before it is sent. Raises StorageError."""
        self._charge(1, registers)
        try:
            await self._state.flush()
        except StorageError:
            self._charge(-1, -registers)
            raise

    def _charge(self, tokens: int, registers: int) -> None:
        self._device.write_budget -= tokens
        self._device.lifetime_writes += registers
        self._state.save_later(self._key, self._record())

    def _record(self) -> dict[str, object]:
        return {"tokens": self._device.write_budget, "at": list(self._at), "registers": self._device.lifetime_writes}

    def _outlook(self) -> str:
        if not self._config.budget_per_day or not self._config.budget_burst:
            return "raise `write_budget` in the site file"
        minutes = math.ceil((1 - self._device.write_budget) * DAY / self._config.budget_per_day / 60)
        return f"wait {minutes} min, or raise `write_budget` in the site file"
