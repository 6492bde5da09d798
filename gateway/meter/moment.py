"""A point in time that outlives a restart and ignores the wall clock, which can step."""

import time
from functools import cache
from pathlib import Path
from typing import NamedTuple


@cache
def _boot_id() -> str:
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return ""


class Moment(NamedTuple):
    boot: str
    uptime: float

    @classmethod
    def now(cls) -> "Moment":
        return cls(_boot_id(), time.clock_gettime(time.CLOCK_BOOTTIME))

    def since(self, earlier: "Moment") -> float:
        """The seconds that have certainly passed. Time with the machine switched off is not among them."""
        same_boot = self.boot == earlier.boot and self.uptime >= earlier.uptime
        return self.uptime - earlier.uptime if same_boot else self.uptime
