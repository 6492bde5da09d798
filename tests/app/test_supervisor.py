import asyncio

from gateway.app import supervisor
from gateway.model.store import LiveStore
from tests.support.tools import eventually


async def test_a_task_that_dies_raises_an_alarm_and_runs_again(monkeypatch, caplog):
    monkeypatch.setattr(supervisor, "RESTART_DELAY", 0)
    monkeypatch.setattr(supervisor, "RECOVERED_AFTER", 0.01)
    store, alarms_at_start = LiveStore(), []

    async def work():
        alarms_at_start.append(dict(store.alarms))
        if len(alarms_at_start) < 3:
            raise KeyError("bug")
        await asyncio.Event().wait()

    tasks = supervisor.Supervisor(store)
    tasks.start("output", work)
    await eventually(lambda: len(alarms_at_start) == 3 and not store.alarms)
    await tasks.stop("output")
    assert alarms_at_start[1] == {"output": "internal error in output: KeyError('bug')"}
    assert caplog.text.count("Traceback") == 1


async def test_a_task_that_fails_while_it_stops_stays_stopped():
    started = asyncio.Event()

    async def work():
        started.set()
        try:
            await asyncio.Event().wait()
        finally:
            raise OSError("farewell")

    tasks = supervisor.Supervisor(store := LiveStore())
    tasks.start("output", work)
    await started.wait()
    await tasks.stop("output")
    assert not store.alarms
