"""Readiness and watchdog messages to systemd. Without its NOTIFY_SOCKET, nothing is sent."""

import asyncio
import os
import socket
import time
from contextlib import suppress


def notify(message: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as manager, suppress(OSError):
            manager.sendto(message.encode(), "\0" + address[1:] if address.startswith("@") else address)


def notify_reloading() -> None:
    notify(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")


async def feed_watchdog() -> None:
    """From the event loop, so that a loop that hangs gets the service restarted."""
    limit = os.environ.get("WATCHDOG_USEC", "")
    while limit.isdecimal() and int(limit):
        notify("WATCHDOG=1")
        await asyncio.sleep(int(limit) / 3e6)
    await asyncio.Event().wait()
