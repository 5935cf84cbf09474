import pytest

from tests.support.broker import any_broker


@pytest.fixture(scope="session")
def broker():
    """Real Apache Kafka where it can be had, else librdkafka's mock. Never stop this one."""
    with any_broker() as running:
        yield running


@pytest.fixture
def real_broker(broker):
    if not broker.real:
        pytest.skip("needs real Apache Kafka, and only librdkafka's mock cluster is available")
    return broker
