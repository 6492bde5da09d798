"""Who may do what."""

from dataclasses import dataclass
from enum import IntEnum


class Access(IntEnum):
    NONE = 0
    READ = 1
    CONFIGURE = 2  # settings
    SERVICE = 3  # line settings, and commands that lose data or disturb the measurement

    def __str__(self) -> str:
        return self.name.lower()


@dataclass(frozen=True, slots=True)
class Caller:
    """The origin of a request, as the audit trail shows it."""

    channel: str  # mqtt, sparkplug, opcua, http or cli
    user: str | None
    access: Access
