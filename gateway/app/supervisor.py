"""Tasks that must neither stay dead nor die unnoticed."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from gateway.model.store import LiveStore
from gateway.outputs.context import OutputError

logger = logging.getLogger(__name__)

RESTART_DELAY = 5.0
RECOVERED_AFTER = 10.0


class Supervisor:
    def __init__(self, store: LiveStore) -> None:
        self._store = store
        self._tasks: dict[str, asyncio.Task[None]] = {}

    def start(self, name: str, work: Callable[[], Awaitable[None]]) -> None:
        """`work` runs until it is cancelled. If it ends, there is an alarm and it starts again."""
        self._tasks[name] = asyncio.create_task(self._keep_running(name, work), name=name)

    async def stop(self, *names: str) -> None:
        tasks = [self._tasks.pop(name) for name in names if name in self._tasks]
        for task in tasks:
            task.cancel()
        if tasks:
            await asyncio.wait(tasks)

    async def _keep_running(self, name: str, work: Callable[[], Awaitable[None]]) -> None:
        loop, this = asyncio.get_running_loop(), asyncio.current_task()
        try:
            while self._tasks.get(name) is this:  # its farewell may have turned a cancellation into an error
                recovery = loop.call_later(RECOVERED_AFTER, self._store.clear_alarm, name)
                try:
                    await work()
                    message = f"{name} ended unasked"
                except OutputError as error:
                    message = f"{name}: {error}"
                except Exception as error:
                    message = f"internal error in {name}: {error!r}"
                    if self._store.alarms.get(name) != message:
                        logger.exception("%s failed", name)
                finally:
                    recovery.cancel()
                if self._tasks.get(name) is this:
                    self._store.raise_alarm(name, message)
                    await asyncio.sleep(RESTART_DELAY)
        finally:
            self._store.alarms.pop(name, None)
