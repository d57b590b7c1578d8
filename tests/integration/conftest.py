import pytest

from tests.support import Broker


@pytest.fixture(params=["embedded", "mosquitto"])
def broker(request, tmp_path):
    with Broker(request.param, tmp_path) as running:
        yield running


@pytest.fixture
def mosquitto(tmp_path):
    with Broker("mosquitto", tmp_path) as running:
        yield running
