"""Long loops that share the event loop with the bus masters."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from time import perf_counter
from typing import TypeVar

T = TypeVar("T")

_TURN_SECONDS = 0.001


async def paced(items: Iterable[T]) -> AsyncIterator[T]:
    """Gives way to other tasks after each millisecond spent on `items`."""
    turn_ends = perf_counter() + _TURN_SECONDS
    for item in items:
        yield item
        if perf_counter() > turn_ends:
            await asyncio.sleep(0)
            turn_ends = perf_counter() + _TURN_SECONDS
