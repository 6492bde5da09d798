import asyncio

import pytest

from gateway.outputs.opcua.stack import pacing


@pytest.mark.parametrize("loops", [1, 50])
async def test_a_turn_is_no_longer_for_many_loops_than_for_one(loops, monkeypatch):
    microseconds = 0
    monkeypatch.setattr(pacing, "perf_counter", lambda: microseconds / 1e6)

    async def work():
        nonlocal microseconds
        async for _ in pacing.paced(range(1000)):
            microseconds += 5

    tasks = [asyncio.create_task(work()) for _ in range(loops)]
    await asyncio.sleep(0)
    before = microseconds
    await asyncio.sleep(0)
    assert 1000 <= microseconds - before <= 1300
    await asyncio.gather(*tasks)
