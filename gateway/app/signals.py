"""The signals that stop and reload the service."""

import asyncio
import signal
from typing import Self

_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)


class Signals:
    """Use as a context manager. SIGHUPs that come together are one reload, and a stop goes before any reload."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._arrived = asyncio.Event()
        self._stop = False

    def __enter__(self) -> Self:
        """Not through `add_signal_handler`, whose removal puts the deadly defaults back."""
        for number in _SIGNALS:
            signal.signal(number, lambda number, _: self._loop.call_soon_threadsafe(self._note, number))
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)
        return self

    def __exit__(self, *exception: object) -> None:
        """A repeated signal must not spoil the clean exit."""
        for number in _SIGNALS:
            signal.signal(number, signal.SIG_IGN)

    async def next_is_reload(self) -> bool:
        """Waits for a signal."""
        await self._arrived.wait()
        self._arrived.clear()
        return not self._stop

    def _note(self, number: int) -> None:
        self._stop |= number != signal.SIGHUP
        self._arrived.set()
