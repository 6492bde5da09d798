import logging

import pytest

from tests.support.opcua import open_server


@pytest.fixture(autouse=True)
def no_internal_errors(caplog):
    """The server answers BadInternalError and carries on, so only its log shows such a fault."""
    yield
    records = caplog.get_records("call")
    assert not [r for r in records if r.name.startswith("gateway") and r.exc_info and r.levelno >= logging.ERROR]


@pytest.fixture
async def server(tmp_path):
    async with open_server(tmp_path) as running:
        yield running


@pytest.fixture
def site(server):
    return server.site


@pytest.fixture
async def client(server):
    async with server.client() as connected:
        yield connected
