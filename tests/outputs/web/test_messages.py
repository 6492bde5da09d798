import asyncio

from gateway.outputs.web import messages


async def test_other_tasks_run_between_slices(monkeypatch):
    monkeypatch.setattr(messages, "TIME_SLICE", -1)
    events = []

    def pieces():
        for piece in "abc":
            events.append(piece)
            asyncio.get_running_loop().call_soon(events.append, "-")
            yield piece

    assert "".join([text async for text in messages.in_slices(pieces())]) == "abc"
    assert "".join(events) == "a-b-c-"
