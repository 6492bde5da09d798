import pytest

from tests.support.web import open_web


@pytest.fixture
async def web(tmp_path):
    """Anyone may read."""
    async with open_web(tmp_path, host_names=["box.example"]) as web:
        yield web


@pytest.fixture
async def locked(tmp_path):
    """Only users may read."""
    async with open_web(tmp_path, anonymous="none") as web:
        yield web
