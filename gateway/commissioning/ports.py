"""The machine's serial ports, by names that survive a reboot and a replug."""

from dataclasses import dataclass
from pathlib import Path

from serial.tools.list_ports import comports

STABLE_FOLDERS = (Path("/dev/serial/by-id"), Path("/dev/serial/by-path"))


@dataclass(frozen=True, slots=True)
class SerialPort:
    port: str
    device: str
    description: str


def list_ports() -> list[SerialPort]:
    ports = (
        SerialPort(
            stable_name(each.device), each.device, "" if each.description in ("n/a", each.name) else each.description
        )
        for each in comports()
    )
    return sorted(ports, key=lambda each: each.port)


def stable_name(port: str, folders: tuple[Path, ...] = STABLE_FOLDERS) -> str:
    """The kernel numbers adapters in the order in which it meets them. A link that the user chose is kept."""
    links = (link for folder in folders for link in sorted(folder.glob("*")))
    return next((str(link) for link in links if link.resolve() == Path(port)), port)
