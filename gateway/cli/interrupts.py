"""Ctrl-C and SIGTERM for a command that must leave the line in order."""

import asyncio
import signal
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any, TypeVar

from gateway.cli.commissioning import tell

T = TypeVar("T")


class Interrupts:
    """The first signal cancels the work, and none disturbs its cleaning up."""

    def __init__(self) -> None:
        self._deferred = False
        self._excuse: str | None = None

    def defer(self, excuse: str | None = None) -> None:
        """From now on, the work runs to its end."""
        self._deferred, self._excuse = True, excuse

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        """Raises KeyboardInterrupt if a signal ended it."""
        try:
            return asyncio.run(self._guard(work))
        except asyncio.CancelledError:
            raise KeyboardInterrupt from None

    async def _guard(self, work: Coroutine[Any, Any, T]) -> T:
        task = asyncio.create_task(work)
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if number != signal.SIGHUP or signal.getsignal(number) is not signal.SIG_IGN:  # as under nohup
                asyncio.get_running_loop().add_signal_handler(number, self._interrupt, task)
        return await task

    def _interrupt(self, task: asyncio.Task[T]) -> None:
        if not self._deferred:
            self.defer()
            task.cancel()
        elif self._excuse:
            with suppress(OSError):  # the terminal may be gone
                tell(self._excuse)
