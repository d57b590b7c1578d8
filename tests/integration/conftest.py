import pytest

from tests.support import Broker


@pytest.fixture(autouse=True)
def _without_reports(monkeypatch):
    """Drawing them would take longer than the loops."""
    monkeypatch.setenv("LAZYLOOP_REPORT", "0")


@pytest.fixture(params=["embedded", "mosquitto"])
def broker(request, tmp_path):
    with Broker(request.param, tmp_path) as running:
        yield running


@pytest.fixture
def mosquitto(tmp_path):
    with Broker("mosquitto", tmp_path) as running:
        yield running
