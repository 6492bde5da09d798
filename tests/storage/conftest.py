import pytest

from gateway.storage import audit, cursor, ledger, state


@pytest.fixture(autouse=True)
def quick_upkeep(monkeypatch):
    monkeypatch.setattr(ledger, "SYNC_INTERVAL", 0.02)
    for module in (audit, cursor, state):
        monkeypatch.setattr(module, "RETRY_INTERVAL", 0.02)
