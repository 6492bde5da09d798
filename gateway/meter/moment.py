"""A point in time that outlives a restart and ignores the wall clock, which can step."""

import time
from typing import NamedTuple

from gateway.storage.journal import boot_id


class Moment(NamedTuple):
    boot: str
    uptime: float

    @classmethod
    def now(cls) -> "Moment":
        return cls(boot_id().decode(), time.clock_gettime(time.CLOCK_BOOTTIME))

    def since(self, earlier: "Moment") -> float:
        """The seconds that have certainly passed. Time with the machine switched off is not among them."""
        same_boot = self.boot == earlier.boot and self.uptime >= earlier.uptime
        return self.uptime - earlier.uptime if same_boot else self.uptime
